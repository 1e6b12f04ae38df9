"""Basalt's calibration JSON.

`T_imu_cam` is each camera's pose in the IMU's frame, and t_imu = t_camera + `cam_time_offset_ns`.
"""

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.formats.file import CalibrationFile
from plumb_vio.calibration.partial import Calibration, further_cameras
from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.geometry.quaternions import rotation_of
from plumb_vio.records import Array

_MODELS = {  # our name for each of Basalt's, and its coefficients in our order
    "pinhole": ("radtan", ()),
    "pinhole-radtan8": ("radtan", ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
    "kb4": ("equidistant", ("k1", "k2", "k3", "k4")),
    "ds": ("double_sphere", ("xi", "alpha")),
    "eucm": ("eucm", ("alpha", "beta")),
    "ucm": ("eucm", ("alpha",)),  # with beta = 1
    "fov": ("fov", ("w",)),
}
_NOISE_KEYS = ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std")


def is_basalt(file: CalibrationFile) -> bool:
    root = file.fields.values.get("value0")
    return isinstance(root, dict) and "T_imu_cam" in root


def read_basalt(file: CalibrationFile) -> Calibration:
    root = file.fields.section("value0")
    lenses = root.sections("intrinsics")
    mounts = root.sections("T_imu_cam")
    sizes = root.numbers("resolution", (2 * len(lenses),), "a [width, height] for each camera").reshape(-1, 2)
    if len(mounts) != len(lenses):
        raise root.wrong("T_imu_cam", "a list with a pose for each camera")
    has_shift = "cam_time_offset_ns" in root
    calibration = Calibration(
        cameras=tuple(_camera(lens, size) for lens, size in zip(lenses[:2], sizes, strict=False)),
        imu=_noise(root),
        time_shift_s=root.each("cam_time_offset_ns")[0] / 1e9 if has_shift else None,
        not_used=further_cameras(file.path, len(lenses)),
    )
    return calibration.mounted([_pose(mount) for mount in mounts[:2]]).said_by(file.path)


def _camera(lens: Fields, size: Array) -> Camera:
    if lens.text("camera_type") not in _MODELS:
        raise lens.wrong("camera_type", f"one of {', '.join(_MODELS)}")
    model, names = _MODELS[lens.text("camera_type")]
    numbers = lens.section("intrinsics")
    coefficients = numbers.each(*names) + ([1.0] if lens.text("camera_type") == "ucm" else [])
    return lens.camera_from(size.tolist(), numbers.each("fx", "fy", "cx", "cy"), model, coefficients)


def _pose(mount: Fields) -> Array:
    quaternion = mount.each("qx", "qy", "qz", "qw")
    if abs(np.linalg.norm(quaternion) - 1.0) > 0.02:
        raise mount.wrong("qw", "part of a quaternion of length 1")
    return mount.rigid("the pose", np.c_[rotation_of(np.array(quaternion)), mount.each("px", "py", "pz")])


def _noise(root: Fields) -> ImuNoise | None:
    """Basalt has a continuous-time density for each axis, and zeros where only the cameras were calibrated."""
    if not all(key in root for key in _NOISE_KEYS):
        return None
    largest = {key: float(root.numbers(key, (1, 3), "three densities").max()) for key in _NOISE_KEYS}
    if not any(largest.values()):
        return None
    rate = {"imu_update_rate": root.values.get("imu_update_rate") or None}
    return Fields(largest | rate, root.origin).imu_noise("imu_update_rate", _NOISE_KEYS)
