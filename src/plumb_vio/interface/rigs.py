"""Rigs for `Estimator`: from calibration files, or from plain numbers."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import NOISE_KEYS, Fields
from plumb_vio.calibration.partial import Calibration, rectified_right_T_left
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.interface.arguments import PathName, as_cameras, as_numbers, as_path


def load_rig(
    *sources: PathName, cameras: Literal["stereo", "rgbd", "mono"] | None = None, imu: bool | None = None
) -> Rig:
    """The rig that these files, folders or presets describe. Later ones win, as with `--calibration`.

    By default it has every camera that they know, and an IMU if they say where it sits.
    """
    if not sources:
        raise InputError("load_rig needs a calibration file, a folder or a preset, such as load_rig('euroc').")
    calibration = load_calibration([as_path(source, "A source of load_rig") for source in sources])
    has_imu = calibration.body_T_left is not None if imu is None else imu
    return calibration.rig(as_cameras(cameras), has_imu)


def make_rig(
    resolution: ArrayLike,
    intrinsics: ArrayLike,
    *,
    distortion: ArrayLike | None = None,
    distortion_model: str = "radtan",
    baseline_m: float | None = None,
    right_T_left: ArrayLike | None = None,
    right_intrinsics: ArrayLike | None = None,
    right_distortion: ArrayLike | None = None,
    depth: bool = False,
    imu_T_camera: ArrayLike | None = None,
    time_shift_s: float = 0.0,
    imu_noise: ArrayLike | None = None,
) -> Rig:
    """A rig from plain numbers, which are checked as those of a file are.

    `resolution` is (width, height). `intrinsics` is (fx, fy, cx, cy) in pixels, or the 3x3 camera matrix.
    A stereo pair has `baseline_m` if it is rectified, or else the 4x4 `right_T_left`. Its right lens is the left one
    unless it is given. An IMU has `imu_T_camera`, the 4x4 pose of the left camera in the IMU's frame, and
    t_imu = t_camera + `time_shift_s`. `imu_noise` is four densities: gyro, accelerometer, and their random walks.
    """
    if baseline_m is not None and right_T_left is not None:
        raise InputError("make_rig takes baseline_m or right_T_left, but was given both. Leave one out.")
    given = _fields(
        baseline_m=baseline_m, right_T_left=right_T_left, imu_T_camera=imu_T_camera, time_shift_s=time_shift_s
    )
    stereo = given.transform("right_T_left") if "right_T_left" in given else None
    if "baseline_m" in given:
        length_m = given.number("baseline_m", 0.0, 10.0, "the distance between the cameras in metres, up to 10")
        stereo = rectified_right_T_left(length_m)
    cameras = [_camera(resolution, intrinsics, distortion_model, distortion)]
    if stereo is not None:
        intrinsics = intrinsics if right_intrinsics is None else right_intrinsics
        distortion = distortion if right_distortion is None else right_distortion
        cameras.append(_camera(resolution, intrinsics, distortion_model, distortion))
    elif right_intrinsics is not None or right_distortion is not None:
        raise InputError("make_rig was given a right lens, but not where it sits. Add baseline_m or right_T_left.")
    noise = None
    if imu_noise is not None:
        densities = _fields(imu_noise=imu_noise).numbers("imu_noise", (4,), "gyro, accelerometer and their two walks")
        noise = _fields(**dict(zip(NOISE_KEYS.values(), densities, strict=True))).imu_noise("rate_hz")
    has_imu = "imu_T_camera" in given
    if not has_imu and (noise or time_shift_s):
        raise InputError("make_rig was given an IMU's noise or time shift, but not where it sits. Add imu_T_camera.")
    calibration = Calibration(
        cameras=tuple(cameras),
        body_T_left=given.transform("imu_T_camera") if has_imu else None,
        right_T_left=stereo,
        imu=noise,
        time_shift_s=given.time_shift("time_shift_s"),
    )
    return calibration.said_by("make_rig").with_one_view().rig("stereo" if len(cameras) > 1 else None, has_imu, depth)


def _camera(resolution: ArrayLike, intrinsics: ArrayLike, model: str, distortion: ArrayLike | None) -> Camera:
    numbers = as_numbers(intrinsics, "intrinsics", "fx, fy, cx, cy, or the 3x3 camera matrix")
    if numbers.shape == (3, 3):
        numbers = np.array([numbers[0, 0], numbers[1, 1], numbers[0, 2], numbers[1, 2]])
    fields = _fields(
        resolution=resolution, intrinsics=numbers, distortion=(0.0,) * 4 if distortion is None else distortion
    )
    return Fields(fields.values | {"distortion_model": model}, fields.origin).camera("distortion")


def _fields(**arguments: Any) -> Fields:
    given = {name: value for name, value in arguments.items() if value is not None}
    return Fields({name: as_numbers(value, name, "numbers").tolist() for name, value in given.items()}, "make_rig")
