"""How a real rig differs from its calibration. The sizes are those of a D435i as it leaves the factory.

Each error is drawn between half its size and its whole size, with a random sign, so that no seed is a lucky one.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import interp1d
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array, ImuSamples
from plumb_vio.simulation.scenario import Scenario, Seed

_FOCAL_LENGTH = 0.005  # relative, and like the next two the same in both cameras
_PRINCIPAL_POINT_PX = 1.5
_RADIAL_DISTORTION = 0.003  # k1
_STEREO_ROTATION_DEG = 0.06  # about each axis
_BASELINE = 0.003  # relative
_MOUNT_ROTATION_DEG = 0.5  # of the cameras on the IMU, about each axis
_MOUNT_TRANSLATION_M = 0.002
_TIME_OFFSET_S = 0.006

_READOUT_S = 0.016
_JITTER_SIGMA_S = 0.001

_GYRO_SCALE = 0.005
_GYRO_CROSS_AXIS = 0.002
_ACCEL_SCALE = 0.02  # every axis reads too little
_ACCEL_CROSS_AXIS = 0.008
_ACCEL_BIAS_M_S2 = 0.15
_SLOW_ACCEL_HZ = 63.0


def draw_errors(generator: np.random.Generator, size: float, count: int) -> Array:
    """Errors of between half of `size` and all of it, each with a random sign."""
    return size * generator.uniform(0.5, 1.0, count) * generator.choice([-1.0, 1.0], count)


def true_rig(rig: Rig, scenario: Scenario) -> Rig:
    """The rig that takes the images, where `rig` is what its calibration says."""
    rig = replace(rig, time_shift_s=scenario.time_shift_s)
    if scale := scenario.size_of("shutter"):
        cameras = tuple(replace(camera, readout_s=abs(scale) * _READOUT_S) for camera in rig.cameras)
        rig = replace(rig, cameras=cameras)
    if scale := scenario.size_of("calibration"):
        rig = _miscalibrated(rig, scale, scenario.generator(Seed.CALIBRATION))
    return rig


def stamp_jitter_ns(scenario: Scenario, count: int) -> Array:
    """How late each frame is stamped. The stamps stay in order."""
    sigma_s = abs(scenario.size_of("jitter")) * _JITTER_SIGMA_S
    limit_s = 0.4 / scenario.frame_rate_hz
    jitter_s = np.clip(scenario.generator(Seed.JITTER).normal(0.0, sigma_s, count), -limit_s, limit_s)
    return np.round(1e9 * jitter_s).astype(np.int64)


def imu_errors(scenario: Scenario) -> tuple[Array, Array, Array]:
    """The matrices that multiply the gyro's and the accelerometer's readings, and the latter's added bias."""
    scale = scenario.size_of("imu-scale")
    generator = scenario.generator(Seed.IMU_SCALE)
    gyro = draw_errors(generator, _GYRO_CROSS_AXIS, 9).reshape(3, 3)
    np.fill_diagonal(gyro, draw_errors(generator, _GYRO_SCALE, 3))
    accel = draw_errors(generator, _ACCEL_CROSS_AXIS, 9).reshape(3, 3)
    np.fill_diagonal(accel, -abs(draw_errors(generator, _ACCEL_SCALE, 3)))
    bias = draw_errors(generator, _ACCEL_BIAS_M_S2, 3)
    return np.eye(3) + scale * gyro, np.eye(3) + scale * accel, scale * bias


def flawed_imu(imu: ImuSamples, scenario: Scenario) -> ImuSamples:
    if scenario.size_of("imu-scale"):
        gyro_matrix, accel_matrix, accel_bias = imu_errors(scenario)
        imu = replace(imu, gyro=imu.gyro @ gyro_matrix.T, accel=imu.accel @ accel_matrix.T + accel_bias)
    if scenario.size_of("slow-accel"):
        imu = replace(imu, accel=_sampled_slowly(imu))
    return imu


def _miscalibrated(rig: Rig, scale: float, generator: np.random.Generator) -> Rig:
    def errors(size: float, count: int = 1) -> Array:
        return draw_errors(generator, scale * size, count)

    def rotation(size_deg: float) -> Array:
        return Rotation.from_rotvec(errors(size_deg, 3), degrees=True).as_matrix()

    zoom = 1.0 + errors(_FOCAL_LENGTH).item()
    du, dv = errors(_PRINCIPAL_POINT_PX, 2).tolist()
    dk1 = errors(_RADIAL_DISTORTION).item()

    def true_camera(camera: Camera) -> Camera:
        fx, fy, cx, cy = camera.intrinsics
        k1, *others = camera.distortion
        return replace(camera, intrinsics=(zoom * fx, zoom * fy, cx + du, cy + dv), distortion=(k1 + dk1, *others))

    body_T_left = rig.body_T_cameras[0] @ pose(rotation(_MOUNT_ROTATION_DEG), errors(_MOUNT_TRANSLATION_M, 3))
    left_T_right = np.linalg.inv(rig.right_T_left) @ pose(rotation(_STEREO_ROTATION_DEG), np.zeros(3))
    left_T_right[:3, 3] *= 1.0 + errors(_BASELINE).item()
    return replace(
        rig,
        cameras=tuple(map(true_camera, rig.cameras)),
        body_T_cameras=(body_T_left, body_T_left @ left_T_right)[: len(rig.cameras)],
        time_shift_s=rig.time_shift_s + errors(_TIME_OFFSET_S).item(),
    )


def _sampled_slowly(imu: ImuSamples) -> Array:
    """Each slow sample is the mean over the period before it. The driver interpolates them to the gyro's stamps."""
    times_s = (imu.stamps_ns - imu.stamps_ns[0]) * 1e-9
    integral = interp1d(times_s, cumulative_trapezoid(imu.accel, times_s, axis=0, initial=0.0), axis=0)
    slow_times_s = np.arange(0.0, times_s[-1], 1.0 / _SLOW_ACCEL_HZ)
    means = np.diff(integral(slow_times_s), axis=0) * _SLOW_ACCEL_HZ
    return np.column_stack([np.interp(times_s, slow_times_s[1:], axis) for axis in means.T])
