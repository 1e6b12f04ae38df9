"""Rigs known by name."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.partial import TYPICAL_IMU, Calibration
from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.geometry.rotations import pose

# The VI-Sensor, as calibrated for all EuRoC MAV sequences (Burri et al. 2016).
_EUROC_BODY_T_LEFT = np.array(
    [
        [0.0148655429818, -0.999880929698, 0.00414029679422, -0.0216401454975],
        [0.999557249008, 0.0149672133247, 0.025715529948, -0.064676986768],
        [-0.0257744366974, 0.00375618835797, 0.999660727178, 0.00981073058949],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
_EUROC_BODY_T_RIGHT = np.array(
    [
        [0.0125552670891, -0.999755099723, 0.0182237714554, -0.0198435579556],
        [0.999598781151, 0.0130119051815, 0.0251588363115, 0.0453689425024],
        [-0.0253898008918, 0.0179005838253, 0.999517347078, 0.00786212447038],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
EUROC_IMU = ImuNoise(gyro_density=1.6968e-4, accel_density=2e-3, gyro_walk=1.9393e-5, accel_walk=3e-3)
EUROC = Calibration(
    cameras=(
        Camera(
            752,
            480,
            (458.654, 457.296, 367.215, 248.375),
            "radtan",
            (-0.28340811, 0.07395907, 0.00019359, 1.76187114e-05),
        ),
        Camera(
            752,
            480,
            (457.587, 456.134, 379.999, 255.238),
            "radtan",
            (-0.28368365, 0.07451284, -0.00010473, -3.555907e-05),
        ),
    ),
    body_T_left=_EUROC_BODY_T_LEFT,
    right_T_left=np.linalg.inv(_EUROC_BODY_T_RIGHT) @ _EUROC_BODY_T_LEFT,
    imu=EUROC_IMU,
    image_topics=("/cam0/image_raw", "/cam1/image_raw"),
    imu_topic="/imu0",
).said_by("the preset euroc")

# The D435i's infrared pair at 848x480, as designed. Each unit's CameraInfo and TF are better.
D435I = Calibration(
    cameras=(Camera(848, 480, (424.0, 424.0, 423.5, 239.5)),) * 2,
    body_T_left=pose(np.eye(3), np.array([-0.00552, 0.0051, 0.01174])),
    right_T_left=pose(np.eye(3), np.array([-0.05, 0.0, 0.0])),
    imu=TYPICAL_IMU,
).said_by("the preset d435i (nominal values)")

D435I_BODY_T_COLOUR = pose(np.eye(3), np.array([-0.02052, 0.0051, 0.01174]))  # 15 mm beside the left imager

# The colour cameras of the three Kinects in the TUM RGB-D benchmark (Sturm et al. 2012).
_TUM_CAMERAS = (
    Camera(640, 480, (517.3, 516.5, 318.6, 255.3), "radtan", (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)),
    Camera(640, 480, (520.9, 521.0, 325.1, 249.7), "radtan", (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)),
    Camera(640, 480, (535.4, 539.2, 320.1, 247.6)),
)
_KINECT_READOUT_S = 0.026  # of the colour camera; on fr1/rpy it halves the error that 15 or 33 ms leave

PRESETS = {"euroc": EUROC, "d435i": D435I} | {
    f"tum-fr{number}": Calibration(cameras=(replace(camera, readout_s=_KINECT_READOUT_S),)).said_by(
        f"the preset tum-fr{number}"
    )
    for number, camera in enumerate(_TUM_CAMERAS, 1)
}
