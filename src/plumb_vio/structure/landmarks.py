"""The points and segments seen so far, thinned so that they grow with the space and not with time."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.transforms import moved
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.structure.grid import cell_keys, matches
from plumb_vio.structure.shapes import Landmarks

_POINT_CELL_M = 0.08
_SAME_LINE_M = 0.06
_POINT = np.dtype([("position", float, 3), ("sigma_m", float), ("stamp_ns", np.int64)])


def well_known(keyframe: Keyframe, max_sigma_m: float) -> tuple[Array, Array]:
    """Masks of the points and of the lines that are well enough known."""
    return (
        (keyframe.point_sigmas_m <= max_sigma_m) & np.isfinite(keyframe.points).all(axis=1),
        (keyframe.line_sigmas_m <= max_sigma_m)
        & (np.linalg.norm(keyframe.lines[:, 1] - keyframe.lines[:, 0], axis=1) > 0.01)
        & np.isfinite(keyframe.lines).all(axis=(1, 2)),
    )


class LandmarkMap:
    """Takes each landmark as it leaves the window, when its estimate is final."""

    def __init__(self, max_sigma_m: float) -> None:
        self._max_sigma_m = max_sigma_m
        self._window: Keyframe | None = None
        self._points = [np.zeros(0, _POINT)]  # batches after the first are not yet thinned
        self._lines = np.zeros((0, 2, 3))
        self._line_stamps_ns = np.zeros(0, np.int64)

    def add(self, keyframe: Keyframe) -> None:
        last = self._window
        self._window = keyframe
        if last is None:
            return
        points, lines = well_known(last, self._max_sigma_m)
        points[matches(last.point_ids, keyframe.point_ids)[0]] = False
        lines[matches(last.line_ids, keyframe.line_ids)[0]] = False
        batch = np.empty(np.count_nonzero(points), _POINT)
        batch["position"] = last.points[points]
        batch["sigma_m"] = last.point_sigmas_m[points]
        batch["stamp_ns"] = last.stamp_ns
        self._points.append(batch)
        if len(self._points) > 100:
            self._points = [_best_in_each_cell(self._points)]
        known = len(self._lines)
        self._lines = np.concatenate([self._lines, last.lines[lines]])
        self._line_stamps_ns = np.append(self._line_stamps_ns, np.full(len(self._lines) - known, last.stamp_ns))
        self.thin_lines(known)

    def move(self, moves: Correction) -> None:
        points = np.concatenate(self._points)
        points["position"] = moved(moves.at(points["stamp_ns"]), points["position"])
        self._points = [_best_in_each_cell([points])]
        self._lines = moved(moves.at(self._line_stamps_ns)[:, None], self._lines)

    def thin_lines(self, first: int = 0) -> None:
        """Keep the longest of the segments that coincide. Those before `first` are known to be distinct."""
        keep = _distinct(self._lines, first)
        self._lines = self._lines[keep]
        self._line_stamps_ns = self._line_stamps_ns[keep]

    def landmarks(self) -> Landmarks:
        if self._window is None:
            return Landmarks(np.zeros((0, 3)), self._lines)
        points, lines = well_known(self._window, self._max_sigma_m)
        segments = np.concatenate([self._lines, self._window.lines[lines]])
        return Landmarks(
            np.concatenate([_best_in_each_cell(self._points)["position"], self._window.points[points]]),
            segments[_distinct(segments, len(self._lines))],
        )


def _best_in_each_cell(batches: list[Array]) -> Array:
    points = np.concatenate(batches)
    points = points[np.argsort(points["sigma_m"], kind="stable")]
    return points[np.unique(cell_keys(points["position"], _POINT_CELL_M), return_index=True)[1]]


@kernel
def _distinct(lines: Array, first_new: int) -> Array:
    keep = np.ones(len(lines), np.bool_)
    for i in range(first_new, len(lines)):
        for j in range(i):
            if keep[j] and _lies_along(lines, i, j):
                keep[i] = False
                break
            if keep[j] and _lies_along(lines, j, i):
                keep[j] = False
    return keep


@kernel
def _lies_along(lines: Array, i: int, j: int) -> bool:
    """Whether segment i is on segment j, overhanging it by a quarter at most."""
    dx, dy, dz = lines[j, 1, 0] - lines[j, 0, 0], lines[j, 1, 1] - lines[j, 0, 1], lines[j, 1, 2] - lines[j, 0, 2]
    for end in range(2):
        x, y, z = (
            lines[i, end, 0] - lines[j, 0, 0],
            lines[i, end, 1] - lines[j, 0, 1],
            lines[i, end, 2] - lines[j, 0, 2],
        )
        dot = x * dx + y * dy + z * dz
        along = dot / (dx * dx + dy * dy + dz * dz)
        if abs(along - 0.5) > 0.75 or x * x + y * y + z * z - along * dot > _SAME_LINE_M**2:
            return False
    return True
