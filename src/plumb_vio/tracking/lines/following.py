"""Following lines from one frame to the next."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines.fitting import View, extend, fit
from plumb_vio.tracking.lines.sampling import direction
from plumb_vio.tracking.lines.search import WINDOW, find_candidates
from plumb_vio.tracking.lines.table import NAMELESS

_RETRIES = 3  # frames for which a missed line is still searched for
_POINTS = 12  # edge points a line: enough to hold on to it
_MIN_LEAD = 0.05  # of the best edge's cost over the next one's
_MAX_JERK_PX = 2.0  # a line whose ends change their drift more unequally than this has caught on another edge


@kernel
def _turned(new_R_old: Array, x: float, y: float) -> tuple[float, float]:
    """A ray after the turn; NaN once it is beside or behind the camera."""
    z = new_R_old[2, 0] * x + new_R_old[2, 1] * y + new_R_old[2, 2]
    if z * z < 0.01 * (1.0 + x * x + y * y) or z < 0.0:
        return np.nan, np.nan
    return (
        (new_R_old[0, 0] * x + new_R_old[0, 1] * y + new_R_old[0, 2]) / z,
        (new_R_old[1, 0] * x + new_R_old[1, 1] * y + new_R_old[1, 2]) / z,
    )


@kernel
def _local_flow(moves: Array, x: float, y: float) -> tuple[float, float]:
    """The mean of the points' moves, given as rows (x, y, dx, dy), in which those near a ray count most."""
    total, dx, dy = 0.3, 0.0, 0.0
    for i in range(len(moves)):
        weight = 1.0 / (0.02 + (moves[i, 0] - x) ** 2 + (moves[i, 1] - y) ** 2) ** 2
        total, dx, dy = total + weight, dx + weight * moves[i, 2], dy + weight * moves[i, 3]
    return dx / total, dy / total


@kernel
def _predict(lines: Array, new_R_old: Array, flow: Array, windows: Array) -> Array:
    """Move the lines to where they are expected and say how far to search. Returns the (n, 2) drifts assumed.

    Beyond the camera's turn a line is expected to drift across itself as it last did, and otherwise as nearby points.
    """
    moves, count = np.empty((len(flow), 4)), 0
    for i in range(len(flow)):
        x, y = _turned(new_R_old, flow[i, 0, 0], flow[i, 0, 1])
        if np.isfinite(x + flow[i, 1, 0]):
            moves[count, 0], moves[count, 1] = x, y
            moves[count, 2], moves[count, 3] = flow[i, 1, 0] - x, flow[i, 1, 1] - y
            count += 1
    drifts = np.zeros((len(lines), 2))
    for index in range(len(lines)):
        line, window, ends = lines[index], windows[index], lines[index]["ends"]
        for end in range(2):
            ends[end, 0], ends[end, 1] = _turned(new_R_old, ends[end, 0], ends[end, 1])
        dx, dy, _ = direction(ends)
        fx, fy = _local_flow(moves[:count], 0.5 * (ends[0, 0] + ends[1, 0]), 0.5 * (ends[0, 1] + ends[1, 1]))
        along, across = fx * dx + fy * dy, fy * dx - fx * dy
        knows_drift = line["missed"] <= _RETRIES and np.isfinite(line["drift"][0])
        for end in range(2):
            drifts[index, end] = line["drift"][end] if knows_drift else across
            ends[end, 0] += along * dx - drifts[index, end] * dy
            ends[end, 1] += along * dy + drifts[index, end] * dx
        other = (across - 0.5 * (drifts[index, 0] + drifts[index, 1])) / line["ray_per_px"] if count >= 5 else 0.0
        reach = 12.0 if knows_drift else 24.0
        window["low"], window["high"] = min(-reach, other - 6.0), max(reach, other + 6.0)
        window["tilt"] = 4.0 + min(0.02 * line["length_px"], 8.0) * (1.0 if knows_drift else 2.0)
        window["other"], window["sigma"] = other, 0.2 * reach * (1.0 + 0.5 * line["missed"])
    return drifts


@kernel
def _note_drifts(lines: Array, predicted: Array, assumed: Array) -> None:
    """Correct the drifts that were assumed by how far the predicted ends lie from the fitted lines."""
    for index in range(len(lines)):
        line, ends = lines[index], lines[index]["ends"]
        dx, dy, _ = direction(ends)
        spin = line["drift"][1] - line["drift"][0]
        for end in range(2):
            error = (ends[0, 1] - predicted[index, end, 1]) * dx - (ends[0, 0] - predicted[index, end, 0]) * dy
            line["drift"][end] = assumed[index, end] + error / (1.0 + line["missed"])
        jerk_px = abs(line["drift"][1] - line["drift"][0] - spin) / line["ray_per_px"]
        if jerk_px > _MAX_JERK_PX + line["blur_px"]:
            line["id"] = NAMELESS
        line["missed"] = 0


def follow(view: View, lines: Array, new_R_old: Array, flow: Array) -> None:
    """Bring the lines into this frame. One that is not found, or could be either of two edges, is only predicted."""
    windows = np.empty(len(lines), WINDOW)
    drifts = _predict(lines, new_R_old, flow, windows)
    rows = np.flatnonzero(lines["missed"] <= _RETRIES)
    ends, costs = find_candidates(view, lines.take(rows), windows.take(rows))
    clear = costs[:, 0] + _MIN_LEAD < costs[:, 1]
    rows = rows[clear]
    moved = lines.take(rows)
    moved["ends"] = ends[clear, 0]
    found = fit(view, moved, _POINTS)
    rows, moved = rows[found], moved.compress(found)
    _note_drifts(moved, lines["ends"][rows], drifts[rows])
    extend(view, moved)
    lines["missed"] += 1
    lines.put(rows, moved)
