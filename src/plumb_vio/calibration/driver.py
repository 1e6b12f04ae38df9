"""The calibration that a camera driver publishes, from CameraInfo and TF.

Messages are taken by their fields alone, so that those of rclpy and of both bag generations all serve.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import Fields
from plumb_vio.calibration.formats.camera_info import pinhole_of
from plumb_vio.calibration.partial import Calibration, rectified_right_T_left
from plumb_vio.calibration.presets import D435I, D435I_BODY_T_COLOUR
from plumb_vio.geometry.quaternions import rotation_of
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array


def calibration_from_driver(
    infos: Sequence[Any],
    transforms: Iterable[Any] = (),
    imu_frame: str = "",
    image_frames: Sequence[str] = (),
    realsense: bool = False,
    rectified: bool = False,
    colour: bool = False,
) -> Calibration:
    """`infos` are CameraInfo messages, left first, and `transforms` are TransformStamped ones.

    `image_frames` are the images' own frame ids: the right CameraInfo of a rectified pair names the left frame.
    `rectified` says that the images have been rectified with these very infos. A `realsense` has the D435i's IMU,
    and its left image is of the first infrared camera, or else of the `colour` one.
    """
    nominal = Calibration(body_T_left=D435I_BODY_T_COLOUR if colour else D435I.body_T_left, imu=D435I.imu)
    nominal = nominal.said_by("the D435i's nominal values")
    calibration = nominal if realsense else Calibration()
    if not infos or not all(_matrix(info, "k").any() for info in infos):  # zeros mark an uncalibrated camera
        return calibration
    transforms = list(transforms)
    frames = list(image_frames) or [info.header.frame_id for info in infos]
    rectifications = [_rectification(info) for info in infos]  # rectified_T_raw
    body_T_left = look_up(transforms, imu_frame, frames[0]) if imu_frame != frames[0] else None
    if body_T_left is not None and rectified:
        body_T_left = body_T_left @ rectifications[0].T
    right_T_left = None
    if len(infos) > 1:
        fx, _, _, minus_fx_baseline = _matrix(infos[1], "p").reshape(3, 4)[0]
        if fx and minus_fx_baseline:
            right_T_left = rectified_right_T_left(-minus_fx_baseline / fx)
            right_T_left = right_T_left if rectified else rectifications[1].T @ right_T_left @ rectifications[0]
        else:
            right_T_left = look_up(transforms, frames[1], frames[0])
    cameras = tuple(camera_of(info, rectified) for info in infos)
    from_tf = Calibration(body_T_left=body_T_left).said_by("the driver's /tf_static")
    from_infos = Calibration(cameras=cameras, right_T_left=right_T_left).said_by("the driver's CameraInfo")
    return from_infos.over(from_tf).over(calibration)


def look_up(transforms: Iterable[Any], target: str, source: str) -> Array | None:
    """target_T_source through any chain of TransformStamped messages, or None where there is none."""
    links: dict[str, list[tuple[str, Array]]] = {}
    for stamped in transforms:
        t = stamped.transform.translation
        q = stamped.transform.rotation
        numbers = np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
        if not (np.abs(numbers) < 1e6).all() or np.linalg.norm(numbers[3:]) < 0.5:
            continue
        parent = stamped.header.frame_id.lstrip("/")
        child = stamped.child_frame_id.lstrip("/")
        parent_T_child = pose(rotation_of(numbers[3:]), numbers[:3])
        links.setdefault(parent, []).append((child, parent_T_child))
        links.setdefault(child, []).append((parent, np.linalg.inv(parent_T_child)))
    reached = {target.lstrip("/"): np.eye(4)}
    queue = list(reached)
    for frame in queue:
        for neighbour, frame_T_neighbour in links.get(frame, ()):
            if neighbour not in reached:
                reached[neighbour] = reached[frame] @ frame_T_neighbour
                queue.append(neighbour)
    return reached.get(source.lstrip("/"))


def _matrix(info: Any, name: str) -> Array:
    """ROS 1 spells these fields in capitals."""
    return np.asarray(getattr(info, name if hasattr(info, name) else name.upper()), dtype=np.float64)


def _fields(info: Any, values: dict[str, Any]) -> Fields:
    return Fields(values, f"The CameraInfo of {info.header.frame_id!r}")


def _rectification(info: Any) -> Array:
    rotation = _matrix(info, "r")
    return pose(_fields(info, {"R": rotation.tolist()}).rotation("R") if rotation.any() else np.eye(3), np.zeros(3))


def camera_of(info: Any, rectified: bool) -> Camera:
    rectified = rectified and bool(_matrix(info, "p").any())
    intrinsics = pinhole_of(_matrix(info, "p" if rectified else "k").reshape(3, -1))
    coefficients = _matrix(info, "d")
    is_ideal = rectified or not (coefficients.any() or info.distortion_model.lower().startswith(("equi", "kannala")))
    values = {
        "resolution": [info.width, info.height],
        "intrinsics": intrinsics,
        "distortion_model": "none" if is_ideal else info.distortion_model,
        "D": coefficients.tolist(),
    }
    return _fields(info, values).camera("D")
