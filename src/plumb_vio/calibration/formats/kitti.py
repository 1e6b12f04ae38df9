"""KITTI's calibrations: `calib.txt` of the odometry benchmark, and `calib_cam_to_cam.txt` of the raw recordings.

Every transform maps points into the camera: from camera 0, from the lidar, and before that from the IMU. Cameras 0 and
1 are grey, and 2 and 3 have colour.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.formats.camera_info import pinhole_of
from plumb_vio.calibration.formats.file import CalibrationFile
from plumb_vio.calibration.partial import Calibration
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

_IMU_CHAIN = ("calib_velo_to_cam.txt", "calib_imu_to_velo.txt")


def is_kitti(file: CalibrationFile) -> bool:
    return any(words[0] in ("P0:", "P_rect_00:") for words in file.lines)


def read_kitti(file: CalibrationFile) -> Calibration:
    keys = _keys(file)
    numbers = (2, 3) if file.images.is_kitti_colour else (0, 1)
    if "P0" in keys:
        views = [_rectified(keys, f"P{n}", file.image_size()) for n in numbers if f"P{n}" in keys or n == numbers[0]]
    else:
        views = [_raw_view(file, keys, number) for number in numbers]
    cameras, cameras_T_first = zip(*views, strict=True)
    calibration = Calibration(cameras)
    if len(views) > 1:
        calibration = replace(calibration, right_T_left=cameras_T_first[1] @ np.linalg.inv(cameras_T_first[0]))
    if "P0" not in keys and all(file.sibling(name).is_file() for name in _IMU_CHAIN):
        first_T_lidar, lidar_T_imu = (_transform(_keys(file.beside(name)), "R", "T") for name in _IMU_CHAIN)
        body_T_left = np.linalg.inv(cameras_T_first[0] @ first_T_lidar @ lidar_T_imu)
        origin = " and ".join(str(file.sibling(name)) for name in _IMU_CHAIN)
        calibration = replace(calibration, body_T_left=body_T_left, origins={"body_T_left": origin})
    return calibration.said_by(file.path)


def left_T_first_camera(file: CalibrationFile) -> Array:
    """Of the odometry benchmark, whose truth is camera 0's."""
    return _rectified(_keys(file), "P2" if file.images.is_kitti_colour else "P0", file.image_size())[1]


def _keys(file: CalibrationFile) -> Fields:
    return Fields({words[0].removesuffix(":"): words[1:] for words in file.lines}, str(file.path))


def _raw_view(file: CalibrationFile, keys: Fields, number: int) -> tuple[Camera, Array]:
    """The size of the images tells the `extract` recordings, which are not rectified, from the `sync` ones."""
    raw_size = keys.numbers(f"S_0{number}", (2,), "the width and height").tolist()
    rectified_size = keys.numbers(f"S_rect_0{number}", (2,), "the width and height").tolist()
    if file.images.size and file.image_size() == raw_size != rectified_size:
        matrix = keys.numbers(f"K_0{number}", (9,), "a 3x3 matrix").reshape(3, 3)
        coefficients = keys.numbers(f"D_0{number}", (5,), "k1 k2 p1 p2 k3").tolist()
        camera = keys.camera_from(raw_size, pinhole_of(matrix), "radtan", coefficients)
        return camera, _transform(keys, f"R_0{number}", f"T_0{number}")
    camera, camera_T_rectified = _rectified(keys, f"P_rect_0{number}", rectified_size)
    return camera, camera_T_rectified @ pose(keys.rotation("R_rect_00"), np.zeros(3))


def _rectified(keys: Fields, key: str, size: list[int]) -> tuple[Camera, Array]:
    """A projection matrix is K [I | t], where t moves points from the rectified camera 0 into this one."""
    projection = keys.numbers(key, (12,), "a 3x4 matrix").reshape(3, 4)
    camera = keys.camera_from(size, pinhole_of(projection))
    fx, fy, cx, cy = camera.intrinsics
    translation = np.linalg.solve([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]], projection[:, 3])
    return camera, keys.rigid(key, np.c_[np.eye(3), translation])


def _transform(keys: Fields, rotation: str, translation: str) -> Array:
    return keys.rigid(translation, np.c_[keys.rotation(rotation), keys.numbers(translation, (3,), "three numbers")])
