"""Compiles or loads the dense mapper's kernels before the first depth image."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Array, Correction, Frame, Keyframe, State
from plumb_vio.settings import Settings


def warm_up(rig: Rig, settings: Settings) -> None:
    """Show a mapper a wall, and move it. Without a dense map, nothing is even imported."""
    if not (rig.has_depth and settings.dense.enabled):
        return
    from plumb_vio.mapping.dense.mapper import DenseMapper

    shape, zero, moved = (rig.cameras[0].height, rig.cameras[0].width), np.zeros(3), np.eye(4)
    moved[0, 3] = 1.0
    mapper = DenseMapper(rig, settings)
    for stamp_ns in (0, 10**9):
        frame = Frame(stamp_ns, np.zeros(shape, np.uint8), depth=np.full(shape, 0.4, np.float32))
        state = State(stamp_ns, np.eye(4), zero, zero, zero, zero, np.eye(15))
        mapper.add(frame, state, bare_keyframe(stamp_ns, np.eye(4), np.eye(4)))
    mapper.correct(Correction(np.zeros(1, np.int64), moved[None]))
    mapper.occupancy().grid()


def bare_keyframe(stamp_ns: int, world_T_body: Array, body_T_camera: Array) -> Keyframe:
    """One with a pose and no landmarks, which is all that the dense map needs."""
    points = np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0), np.zeros((0, 2))
    revised = np.array([stamp_ns]), world_T_body[None]
    return Keyframe(stamp_ns, world_T_body @ body_T_camera, True, *points, *revised, body_T_camera, 0.0)
