"""ROS's camera_info files, such as the `ost.yaml`, `left.yaml` and `right.yaml` that its calibrator saves.

A file describes both the raw and the rectified image. Of a pair, the right one has the baseline in its projection
matrix, as -fx times the baseline. OpenCV's calibration sample writes the same keys, without the rectification.
"""

from collections.abc import Sequence

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import MAX_LEVER_ARM_M, Fields
from plumb_vio.calibration.formats.file import CalibrationFile, ImageFacts
from plumb_vio.calibration.partial import Calibration, rectified_right_T_left
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array


def is_camera_info(file: CalibrationFile) -> bool:
    return "camera_matrix" in file.fields


def read_camera_infos(files: Sequence[CalibrationFile]) -> Calibration:
    """One camera, or a pair in either order."""
    infos = sorted((file.fields for file in files), key=_is_right)
    if len(infos) > 1 and [_is_right(info) for info in infos] != [False, True]:
        raise InputError(
            f"{', '.join(info.origin for info in infos[:4])} are not one stereo pair, whose right camera has the "
            "baseline in its projection_matrix. Give --calibration only the file of the camera that you use."
        )
    return camera_info_pair(infos, files[0].images).said_by(" and ".join(info.origin for info in infos))


def camera_info_pair(infos: Sequence[Fields], images: ImageFacts) -> Calibration:
    """The left camera's keys, and the right one's if there is one."""
    cameras = tuple(_camera(info, images.is_rectified and "projection_matrix" in info) for info in infos)
    if len(infos) == 1:
        return Calibration(cameras)
    projection = _projection(infos[1])
    if not abs(projection[0, 3]) < MAX_LEVER_ARM_M * projection[0, 0]:
        raise infos[1].wrong(
            "projection_matrix", "a 3x4 matrix whose fourth number is -fx times the baseline in metres"
        )
    right_T_left = rectified_right_T_left(-projection[0, 3] / projection[0, 0])
    if not images.is_rectified:
        left, right = (pose(info.rotation("rectification_matrix"), np.zeros(3)) for info in infos)  # rectified_T_raw
        right_T_left = right.T @ right_T_left @ left
    return Calibration(cameras, right_T_left=right_T_left)


def pinhole_of(matrix: Array) -> list[float]:
    """fx, fy, cx, cy of a camera or projection matrix."""
    return [matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2]]


def _is_right(info: Fields) -> bool:
    return "projection_matrix" in info and bool(_projection(info)[0, 3])


def _projection(info: Fields) -> Array:
    return info.numbers("projection_matrix", (12,), "a 3x4 matrix").reshape(3, 4)


def _camera(info: Fields, is_rectified: bool) -> Camera:
    size = info.each("image_width", "image_height")
    if is_rectified:
        return info.camera_from(size, pinhole_of(_projection(info)))
    matrix = info.numbers("camera_matrix", (9,), "a 3x3 matrix").reshape(3, 3)
    model = info.text("distortion_model", "equidistant" if info.values.get("fisheye_model") else "radtan")
    coefficients = info.numbers("distortion_coefficients", range(15), "a list of up to 14 numbers")
    return info.camera_from(size, pinhole_of(matrix), model, coefficients.tolist())
