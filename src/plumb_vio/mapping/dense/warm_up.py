"""Compiles or loads the dense mapper's kernels before the first depth image."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.pictures import draw
from plumb_vio.records import Array, Correction, Frame, Keyframe, State
from plumb_vio.settings import Settings


def warm_up(rig: Rig, settings: Settings) -> None:
    """Show a mapper a wall, and move it."""
    if not settings.dense.runs_on(rig):
        return
    shape = (rig.cameras[0].height, rig.cameras[0].width)
    moved = np.eye(4)
    moved[0, 3] = 1.0
    mapper = DenseMapper(rig.rgbd(), Settings(dense=settings.dense))
    wall = Frame(0, np.zeros(shape, np.uint8), depth=np.full(shape, 0.4, "f4"))
    for stamp_ns in (0, 10**9):
        show(mapper, wall, stamp_ns, np.eye(4), is_keyframe=True)
    mapper.correct(Correction(np.zeros(1, np.int64), moved[None]))
    mapper.occupancy().grid()
    surface = mapper.surface()
    draw(surface, surface.vertices[:, :2], surface.vertices[:, 2], (1, 1))


def show(mapper: DenseMapper, frame: Frame, stamp_ns: int, world_T_camera: Array, is_keyframe: bool) -> None:
    """Map a frame at a known pose, with no smoother."""
    state, keyframe = estimates(stamp_ns, world_T_camera)
    mapper.add(frame, state, keyframe if is_keyframe else None)


def estimates(stamp_ns: int, world_T_camera: Array) -> tuple[State, Keyframe]:
    """Of a body that is the camera, at rest and without landmarks."""
    zero = np.zeros(3)
    no_points = (np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0), np.zeros((0, 2)))
    revised = np.array([stamp_ns]), world_T_camera[None]
    return (
        State(stamp_ns, world_T_camera, zero, zero, zero, zero, np.eye(15)),
        Keyframe(stamp_ns, world_T_camera, True, *no_points, *revised, np.eye(4), 0.0),
    )
