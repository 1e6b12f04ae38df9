"""The smoother's unknowns, and steps between their values.

| kind | value | step |
|---|---|---|
| pose | world_T_body | rotation then translation, in its own axes, as in GTSAM |
| motion | velocity in the world, accel bias, gyro bias | added |
| extrinsic | body_T_camera of the left camera | as a pose |
| shift | camera-IMU time offset in seconds | added |
| axes | the errors of scale and axis of the accelerometer and the gyro: `State.imu_axes`, flat | added |
| plane | a plane's frame | see `geometry.planes` |
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from plumb_vio.geometry.planes import FREEDOMS, plane_differences
from plumb_vio.geometry.rotations import differences, steps
from plumb_vio.records import Array

Key = tuple[str, int]
Values = dict[Key, Array]  # the arrays are never changed in place, so a copy of the dict is a snapshot

POSE, MOTION, PLANE = "pose", "motion", "plane"
EXTRINSIC: Key = ("extrinsic", 0)
SHIFT: Key = ("shift", 0)
AXES: Key = ("axes", 0)
CALIBRATION = (EXTRINSIC, SHIFT)  # the cameras'
REFINED = (*CALIBRATION, AXES)
SIZES = {POSE: 6, MOTION: 9, PLANE: 3, EXTRINSIC[0]: 6, SHIFT[0]: 1, AXES[0]: 18}


def size(keys: Iterable[Key]) -> int:
    return sum(SIZES[kind] for kind, _ in keys)


def local(keys: Sequence[Key], origin: Values, values: Values) -> Array:
    """The step that leads from `origin` to `values`."""
    parts = [np.zeros(0)]
    for kind, run in groupby(keys, itemgetter(0)):
        group = list(run)
        start, end = np.array([origin[key] for key in group]), np.array([values[key] for key in group])
        if kind == PLANE:
            parts.append(plane_differences(start, end).ravel())
        else:
            parts.append((differences(start, end) if start.ndim == 3 else end - start).ravel())
    return np.concatenate(parts)


def retract(keys: Sequence[Key], values: Values, step: Array) -> Values:
    """The values of these keys after a step."""
    moved: Values = {}
    offset = 0
    for kind, run in groupby(keys, itemgetter(0)):
        group = list(run)
        start = np.array([values[key] for key in group])
        part = step[offset : offset + len(group) * SIZES[kind]].reshape(len(group), -1)
        offset += part.size
        if kind == PLANE:
            part = part @ np.eye(6)[FREEDOMS]
        moved.update(zip(group, start @ steps(part) if start.ndim == 3 else start + part, strict=True))
    return moved
