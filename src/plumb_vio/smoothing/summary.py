"""The window as the other stages see it."""

import numpy as np

from plumb_vio.geometry.planes import plane_equations
from plumb_vio.records import Array, Keyframe
from plumb_vio.smoothing.landmarks import Landmarks
from plumb_vio.smoothing.scene import View
from plumb_vio.smoothing.variables import EXTRINSIC, SHIFT
from plumb_vio.smoothing.window import Window

MOST_DEPTH_ERROR = 0.15  # relative; a landmark that is known less well is not passed on


def summarize(window: Window, revised: list[View], is_new_view: bool, resets: int, rebuilds: int) -> Keyframe:
    scene, points, lines = window.scene, window.scene.points, window.scene.lines
    cameras = scene.mounts().cameras(window.values)
    inverse_depths = points.marks["params"][:, 2]
    known = np.flatnonzero(points.marks["sigma"] < MOST_DEPTH_ERROR * inverse_depths)
    positions = points.homogeneous(known, cameras[points.marks["host"][known]])
    placed = np.flatnonzero(lines.marks["placed"])
    ends = lines.ends(placed, cameras[lines.marks["host"][placed]])
    ranges_squared = ((ends - cameras[lines.last_views[placed], None, :3, 3]) ** 2).sum(axis=2).mean(axis=1)
    estimates = window.marginalizer.past | window.values
    return Keyframe(
        stamp_ns=scene.views[-1].stamp_ns,
        world_T_camera=cameras[-1],
        is_new_view=is_new_view,
        point_ids=points.marks["id"][known],
        points=positions[:, :3] / positions[:, 3:],
        point_sigmas_m=points.marks["sigma"][known] / inverse_depths[known] ** 2,
        point_rays=_newest_data(points, len(cameras) - 1)[known, :2],
        revised_stamps_ns=np.array([view.stamp_ns for view in revised], np.int64),
        revised_world_T_body=np.array([estimates[view.pose] for view in revised]),
        body_T_camera=window.values[EXTRINSIC],
        time_shift_s=float(window.values[SHIFT][0]),
        resets=resets,
        prior_rebuilds=rebuilds,
        line_ids=lines.marks["id"][placed],
        lines=ends,
        line_sigmas_m=lines.marks["sigma"][placed] * ranges_squared,
        line_rays=_newest_data(lines, len(cameras) - 1)[placed, :4].reshape(-1, 2, 2),
        plane_ids=np.array(window.planes.ids, np.int64),
        planes=plane_equations(np.array([window.values[key] for key in scene.planes]).reshape(-1, 4, 4)),
        twist=scene.views[-1].twist,
    )


def _newest_data(kind: Landmarks, view: int) -> Array:
    data, seen = np.full((len(kind.marks), 6), np.nan), kind.seen_in(view)
    data[kind.owners[seen]] = kind.sights["data"][seen]
    return data
