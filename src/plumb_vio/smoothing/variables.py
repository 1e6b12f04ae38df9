"""The smoother's variables, and steps between their values.

| kind | value | step |
|---|---|---|
| pose | world_T_body | rotation then translation, in its own axes, as in GTSAM |
| motion | velocity in the world, accelerometer bias, gyro bias | added |
| jitter | seconds by which a keyframe was exposed later than its stamp says | added |
| plane | a plane's frame | see `geometry.planes` |
| wheel scales | the true speed and yaw rate over the wheels' | added |
| wheel mount | body_T_base | as a pose |
| extrinsic | body_T_camera of the left camera | as a pose |
| time offset | t_imu - t_camera in seconds | added |
| intrinsics | the correction of `calibration/intrinsics.py` | added |
| IMU axes | the errors of scale and axis of the accelerometer and the gyro: `State.imu_axes`, flat | added |
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from plumb_vio.calibration import intrinsics
from plumb_vio.geometry.planes import FREEDOMS, plane_differences
from plumb_vio.geometry.rotations import differences, skew, steps
from plumb_vio.records import Array, State


class Kind:
    """The kinds of variable. They are plain strings, because an enum is slow to hash."""

    POSE = "pose"
    MOTION = "motion"
    JITTER = "jitter"
    PLANE = "plane"
    WHEEL_SCALES = "wheel scales"
    WHEEL_MOUNT = "wheel mount"
    EXTRINSIC = "extrinsic"
    TIME_OFFSET = "time offset"
    INTRINSICS = "intrinsics"
    IMU_AXES = "axes"


class Key(NamedTuple):
    kind: str
    number: int = 0  # keyframes and planes are numbered as they enter the window


Values = dict[Key, Array]  # the arrays are never changed in place, so a copy of the dict is a snapshot

WHEEL_SCALES = Key(Kind.WHEEL_SCALES)
WHEEL_MOUNT = Key(Kind.WHEEL_MOUNT)
EXTRINSIC = Key(Kind.EXTRINSIC)
TIME_OFFSET = Key(Kind.TIME_OFFSET)
INTRINSICS = Key(Kind.INTRINSICS)
IMU_AXES = Key(Kind.IMU_AXES)
CAMERA_CALIBRATION = (EXTRINSIC, TIME_OFFSET)
CALIBRATION = (*CAMERA_CALIBRATION, INTRINSICS, IMU_AXES)
SIZES = {
    Kind.POSE: 6,
    Kind.MOTION: 9,
    Kind.JITTER: 1,
    Kind.PLANE: 3,
    Kind.WHEEL_SCALES: 2,
    Kind.WHEEL_MOUNT: 6,
    Kind.EXTRINSIC: 6,
    Kind.TIME_OFFSET: 1,
    Kind.INTRINSICS: intrinsics.SIZE,
    Kind.IMU_AXES: 18,
}

# The parts of a pose's step, and of a twist.
ANGULAR = slice(0, 3)
LINEAR = slice(3, 6)


class Motion:
    """The parts of a motion variable."""

    VELOCITY = slice(0, 3)
    ACCEL_BIAS = slice(3, 6)
    GYRO_BIAS = slice(6, 9)
    BIASES = slice(3, 9)


def pose_key(number: int) -> Key:
    return Key(Kind.POSE, number)


def motion_key(number: int) -> Key:
    return Key(Kind.MOTION, number)


def motion_of(state: State) -> Array:
    return np.concatenate((state.velocity, state.accel_bias, state.gyro_bias))


def twist_of(state: State) -> Array:
    """The body's angular and linear velocity, in its own axes."""
    return np.concatenate((state.angular_velocity, state.velocity @ state.world_T_body[:3, :3]))


def adjoint(a_T_b: Array) -> Array:
    """Turns a pose's step in the axes of b into the same step in those of a."""
    out = np.zeros((6, 6))
    out[ANGULAR, ANGULAR] = a_T_b[:3, :3]
    out[LINEAR, LINEAR] = a_T_b[:3, :3]
    out[LINEAR, ANGULAR] = skew(a_T_b[:3, 3].copy()) @ a_T_b[:3, :3]
    return out


def newest(keys: Iterable[Key], kind: str) -> Key | None:
    """The key of this kind that entered the window last."""
    return max((key for key in keys if key.kind == kind), key=attrgetter("number"), default=None)


def size(keys: Iterable[Key]) -> int:
    return sum(SIZES[key.kind] for key in keys)


def blocks(keys: Iterable[Key]) -> dict[Key, slice]:
    """Where each key's part lies in a step of all of them."""
    found = {}
    start = 0
    for key in keys:
        found[key] = slice(start, start + SIZES[key.kind])
        start += SIZES[key.kind]
    return found


def local(keys: Sequence[Key], origin: Values, values: Values) -> Array:
    """The step that leads from `origin` to `values`."""
    parts = [np.zeros(0)]
    for kind, run in groupby(keys, attrgetter("kind")):
        group = list(run)
        start = np.array([origin[key] for key in group])
        end = np.array([values[key] for key in group])
        if kind == Kind.PLANE:
            parts.append(plane_differences(start, end).ravel())
        elif kind in _POSES:
            parts.append(differences(start, end).ravel())
        else:
            parts.append((end - start).ravel())
    return np.concatenate(parts)


def retract(keys: Sequence[Key], values: Values, step: Array) -> Values:
    """The values of these keys after a step."""
    moved: Values = {}
    offset = 0
    for kind, run in groupby(keys, attrgetter("kind")):
        group = list(run)
        start = np.array([values[key] for key in group])
        part = step[offset : offset + len(group) * SIZES[kind]].reshape(len(group), -1)
        offset += part.size
        if kind == Kind.PLANE:
            end = start @ steps(part @ _PLANE_TO_POSE_STEP)
        elif kind in _POSES:
            end = start @ steps(part)
        else:
            end = start + part
        moved.update(zip(group, end, strict=True))
    return moved


_POSES = (Kind.POSE, Kind.WHEEL_MOUNT, Kind.EXTRINSIC)
_PLANE_TO_POSE_STEP = np.eye(6)[FREEDOMS]
