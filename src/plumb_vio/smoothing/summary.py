"""The window as the other stages see it."""

import numpy as np

from plumb_vio.records import Keyframe
from plumb_vio.smoothing.variables import EXTRINSIC, POSE, SHIFT
from plumb_vio.smoothing.window import Window

MOST_DEPTH_ERROR = 0.15  # relative; a landmark that is known less well is not passed on


def summarize(window: Window, stamps_ns: dict[int, int], is_new_view: bool, resets: int, rebuilds: int) -> Keyframe:
    """`stamps_ns` holds the stamps of the published keyframes by number."""
    scene, points = window.scene, window.scene.points
    cameras = scene.mounts().cameras(window.values)
    inverse_depths = points.marks["params"][:, 2]
    known = np.flatnonzero(points.marks["sigma"] < MOST_DEPTH_ERROR * inverse_depths)
    positions = points.homogeneous(known, cameras[points.marks["host"][known]])
    rays = np.full((len(points.marks), 2), np.nan)
    seen = points.seen_in(len(cameras) - 1)
    rays[points.owners[seen]] = points.sights["data"][seen, :2]
    estimates = window.marginalizer.past | window.values
    revised = [number for number in stamps_ns if (POSE, number) in estimates]
    return Keyframe(
        stamp_ns=scene.views[-1].stamp_ns,
        world_T_camera=cameras[-1],
        is_new_view=is_new_view,
        point_ids=points.marks["id"][known],
        points=positions[:, :3] / positions[:, 3:],
        point_sigmas_m=points.marks["sigma"][known] / inverse_depths[known] ** 2,
        point_rays=rays[known],
        revised_stamps_ns=np.array([stamps_ns[number] for number in revised], np.int64),
        revised_world_T_body=np.array([estimates[POSE, number] for number in revised]),
        body_T_camera=window.values[EXTRINSIC],
        time_shift_s=float(window.values[SHIFT][0]),
        resets=resets,
        prior_rebuilds=rebuilds,
    )
