"""The window as the other stages see it: a `Keyframe` record."""

from typing import Any

import numpy as np

from plumb_vio.geometry.planes import plane_equations
from plumb_vio.records import Array, Keyframe
from plumb_vio.smoothing.landmarks.layout import DATA_SIZE, END_RAYS, RAY
from plumb_vio.smoothing.landmarks.lines import Lines
from plumb_vio.smoothing.landmarks.points import Points
from plumb_vio.smoothing.landmarks.table import LandmarkTable
from plumb_vio.smoothing.scene import WindowKeyframe
from plumb_vio.smoothing.variables import EXTRINSIC, TIME_OFFSET
from plumb_vio.smoothing.window import Window

MOST_DEPTH_ERROR = 0.15  # relative; a landmark that is known less well is not passed on


class Summarizer:
    def __init__(self) -> None:
        self._published: list[WindowKeyframe] = []  # those whose poses may still be revised
        self._resets = 0
        self._earlier_rebuilds = 0

    def close(self, window: Window) -> None:
        """This window has been given up."""
        self._published = []
        self._resets += 1
        self._earlier_rebuilds += window.marginalizer.rebuilds

    def summarize(self, window: Window, unfitted_world_T_body: Array | None) -> Keyframe:
        scene = window.scene
        newest = scene.keyframes[-1]
        is_new_view = newest.is_new_view or not self._published
        self._published = [keyframe for keyframe in self._published if _is_revised(keyframe, window)] + [newest]
        estimates = window.marginalizer.past | window.values
        cameras = scene.left_cameras(window.values)
        return Keyframe(
            stamp_ns=newest.stamp_ns,
            world_T_camera=cameras[-1],
            is_new_view=is_new_view,
            revised_stamps_ns=np.array([keyframe.stamp_ns for keyframe in self._published], np.int64),
            revised_world_T_body=np.array([estimates[keyframe.pose] for keyframe in self._published]),
            body_T_camera=window.values[EXTRINSIC],
            time_shift_s=float(window.values[TIME_OFFSET][0]),
            resets=self._resets,
            prior_rebuilds=self._earlier_rebuilds + window.marginalizer.rebuilds,
            plane_ids=np.array(scene.planes.ids, np.int64),
            planes=plane_equations(scene.planes.frames(window.values)),
            unfitted_world_T_body=unfitted_world_T_body,
            intrinsics=window.calibration.found_intrinsics(window.values),
            twist=newest.twist,
            **_point_fields(scene.points, cameras),
            **_line_fields(scene.lines, cameras),
        )


def _is_revised(keyframe: WindowKeyframe, window: Window) -> bool:
    """One that left without its observations is only dead reckoning to the delayed graph, so it is not."""
    return keyframe.pose in window.values or (keyframe.is_new_view and keyframe.pose in window.marginalizer.past)


def _point_fields(points: Points, cameras: Array) -> dict[str, Any]:
    sigmas = points.landmarks["sigma"]
    known = np.flatnonzero(sigmas < MOST_DEPTH_ERROR * points.inverse_depths)
    homogeneous = points.homogeneous(known, cameras[points.landmarks["host"][known]])
    return {
        "point_ids": points.landmarks["id"][known],
        "points": homogeneous[:, :3] / homogeneous[:, 3:],
        "point_sigmas_m": sigmas[known] / points.inverse_depths[known] ** 2,
        "point_rays": _data_in(points, len(cameras) - 1)[known, RAY],
    }


def _line_fields(lines: Lines, cameras: Array) -> dict[str, Any]:
    known = np.flatnonzero(lines.landmarks["is_triangulated"])
    ends = lines.ends(known, cameras[lines.landmarks["host"][known]])
    ranges_squared = ((ends - cameras[lines.last_keyframes[known], None, :3, 3]) ** 2).sum(axis=2).mean(axis=1)
    return {
        "line_ids": lines.landmarks["id"][known],
        "lines": ends,
        "line_sigmas_m": lines.landmarks["sigma"][known] * ranges_squared,
        "line_rays": _data_in(lines, len(cameras) - 1)[known, END_RAYS].reshape(-1, 2, 2),
    }


def _data_in(table: LandmarkTable, keyframe: int) -> Array:
    """Each landmark's observation in a keyframe's left camera, or NaN."""
    data = np.full((len(table), DATA_SIZE), np.nan)
    seen = table.seen_in(keyframe)
    data[table.owners[seen]] = table.observations["data"][seen]
    return data
