"""Compiles or loads the mesh detector's kernels before the first keyframe."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Keyframe
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector


def warm_up(rig: Rig, settings: Settings) -> None:
    """Show a detector a wall with one edge on it."""
    points = np.insert(np.random.default_rng(0).uniform(-1.0, 1.0, (40, 2)), 0, 2.0, axis=1)
    lines = points[None, :2].copy()
    pose = np.eye(4)[[2, 0, 1, 3]]
    keyframe = Keyframe(
        stamp_ns=0,
        world_T_camera=pose,
        is_new_view=True,
        point_ids=np.arange(len(points)),
        points=points,
        point_sigmas_m=np.zeros(len(points)),
        point_rays=points[:, 1:] / 2.0,
        revised_stamps_ns=np.zeros(1, np.int64),
        revised_world_T_body=pose[None],
        body_T_camera=np.eye(4),
        time_shift_s=0.0,
        lines=lines,
        line_sigmas_m=np.zeros(1),
        line_rays=lines[:, :, 1:] / 2.0,
    )
    detector = MeshDetector(rig, settings.model_copy(update={"map": Settings().map}))
    for view in range(6):
        detector.add(replace(keyframe, line_ids=np.array([view])))
