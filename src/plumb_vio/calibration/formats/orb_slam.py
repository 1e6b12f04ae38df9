"""The settings of ORB-SLAM3, in the forms of before and after its version 1.0, and of ORB-SLAM2.

`IMU.T_b_c1` (earlier `Tbc`) is the left camera's pose in the IMU's frame, and `Stereo.T_c1_c2` (earlier `Tlr`) is the
right camera's pose in the left one's. There is no time shift.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import MAX_LEVER_ARM_M, Fields
from plumb_vio.calibration.formats.camera_info import camera_info_pair
from plumb_vio.calibration.formats.file import CalibrationFile
from plumb_vio.calibration.partial import Calibration, rectified_right_T_left

_NOISE_KEYS = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")


def is_orb_slam(file: CalibrationFile) -> bool:
    return "Camera1.fx" in file.fields or "Camera.fx" in file.fields


def read_orb_slam(file: CalibrationFile) -> Calibration:
    settings = file.fields
    calibration = _cameras(file)
    if key := settings.first_of("RGBD.DepthMapFactor", "DepthMapFactor"):
        units_per_m = settings.number(key, 0.0, 1e6, "the depth image's units to a metre")
        calibration = replace(calibration, depth_unit_m=None if units_per_m == 1.0 else 1.0 / units_per_m)
    if key := settings.first_of("IMU.T_b_c1", "Tbc"):
        body_T_left = settings.transform(key)
        if "LEFT.R" in settings and file.images.is_rectified:
            body_T_left[:3, :3] = body_T_left[:3, :3] @ settings.rotation("LEFT.R").T
        calibration = replace(calibration, body_T_left=body_T_left)
    if settings.first_of(*_NOISE_KEYS):
        calibration = replace(calibration, imu=settings.imu_noise("IMU.Frequency", _NOISE_KEYS))
    return calibration.said_by(settings.origin)


def _cameras(file: CalibrationFile) -> Calibration:
    settings = file.fields
    if "LEFT.K" in settings:  # `Camera.fx` is then of images that ORB-SLAM's examples rectify themselves
        return camera_info_pair([_as_camera_info(settings, side) for side in ("LEFT", "RIGHT")], file.images)
    left = _camera(file, "Camera1" if "Camera1.fx" in settings else "Camera")
    if key := settings.first_of("Stereo.T_c1_c2", "Tlr"):
        return Calibration((left, _camera(file, "Camera2")), right_T_left=np.linalg.inv(settings.transform(key)))
    is_rgbd = settings.first_of("RGBD.DepthMapFactor", "DepthMapFactor")  # its baseline is made up
    if is_rgbd or any(left.distortion) or not settings.first_of("Stereo.b", "Camera.bf"):
        return Calibration((left,))
    if "Stereo.b" in settings:
        baseline_m = settings.number("Stereo.b", 0.0, MAX_LEVER_ARM_M, "the baseline in metres")
    else:
        fx = left.intrinsics[0]
        baseline_m = settings.number("Camera.bf", 0.0, MAX_LEVER_ARM_M * fx, "the baseline in metres times fx") / fx
    return Calibration((left, left), right_T_left=rectified_right_T_left(baseline_m))


def _camera(file: CalibrationFile, prefix: str) -> Camera:
    settings = file.fields
    kind = settings.text("Camera.type", "PinHole").lower()
    if kind not in ("pinhole", "rectified", "kannalabrandt8"):
        raise settings.wrong("Camera.type", "PinHole, Rectified or KannalaBrandt8")
    names = ["k1", "k2", "k3", "k4"] if kind == "kannalabrandt8" else []
    if kind == "pinhole" and f"{prefix}.k1" in settings:
        names = ["k1", "k2", "p1", "p2", "k3"] if f"{prefix}.k3" in settings else ["k1", "k2", "p1", "p2"]
    has_size = settings.first_of("Camera.width", "Camera.height")
    return settings.camera_from(
        settings.each("Camera.width", "Camera.height") if has_size else file.image_size(),
        settings.each(*(f"{prefix}.{name}" for name in ("fx", "fy", "cx", "cy"))),
        "equidistant" if kind == "kannalabrandt8" else "radtan",
        settings.each(*(f"{prefix}.{name}" for name in names)),
    )


def _as_camera_info(settings: Fields, side: str) -> Fields:
    keys = {
        "image_width": "width",
        "image_height": "height",
        "camera_matrix": "K",
        "distortion_coefficients": "D",
        "rectification_matrix": "R",
        "projection_matrix": "P",
    }
    values = {name: settings.values.get(f"{side}.{key}") for name, key in keys.items()}
    return Fields(values, f"{settings.origin}, {side}")
