"""Frame-to-frame tracking of lines, by a search across each as in moving edges (Bouthemy, 1989)."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines.fitting import LineImage, extend, fit
from plumb_vio.tracking.lines.sampling import direction
from plumb_vio.tracking.lines.search import WINDOW, find_candidates
from plumb_vio.tracking.lines.table import NO_ID

_RETRIES = 3  # frames for which a missed line is still searched for
_POINTS = 12  # edge points a line: enough to hold on to it
_MIN_COST_MARGIN = 0.05  # of the best edge's cost over the next one's
_MAX_JERK_PX = 2.0  # a line whose ends change their parallax more unequally than this has caught on another edge


@kernel
def _rotated(new_R_old: Array, x: float, y: float) -> tuple[float, float]:
    """A ray after the rotation; NaN once it is beside or behind the camera."""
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
    total = 0.3
    dx = 0.0
    dy = 0.0
    for i in range(len(moves)):
        weight = 1.0 / (0.02 + (moves[i, 0] - x) ** 2 + (moves[i, 1] - y) ** 2) ** 2
        total = total + weight
        dx = dx + weight * moves[i, 2]
        dy = dy + weight * moves[i, 3]
    return dx / total, dy / total


@kernel
def _predict(lines: Array, new_R_old: Array, flow: Array, windows: Array) -> Array:
    """Move the lines to where they are expected and say how far to search. Returns the (n, 2) parallax assumed.

    Beyond the camera's rotation a line is expected to move across itself as it last did, or else as nearby points do.
    """
    moves = np.empty((len(flow), 4))
    count = 0
    for i in range(len(flow)):
        x, y = _rotated(new_R_old, flow[i, 0, 0], flow[i, 0, 1])
        if np.isfinite(x + flow[i, 1, 0]):
            moves[count, 0], moves[count, 1] = x, y
            moves[count, 2] = flow[i, 1, 0] - x
            moves[count, 3] = flow[i, 1, 1] - y
            count += 1
    parallaxes = np.zeros((len(lines), 2))
    for index in range(len(lines)):
        line = lines[index]
        window = windows[index]
        ends = lines[index]["ends"]
        for end in range(2):
            ends[end, 0], ends[end, 1] = _rotated(new_R_old, ends[end, 0], ends[end, 1])
        dx, dy, _ = direction(ends)
        fx, fy = _local_flow(moves[:count], 0.5 * (ends[0, 0] + ends[1, 0]), 0.5 * (ends[0, 1] + ends[1, 1]))
        along = fx * dx + fy * dy
        across = fy * dx - fx * dy
        knows_parallax = line["missed"] <= _RETRIES and np.isfinite(line["parallax"][0])
        for end in range(2):
            parallaxes[index, end] = line["parallax"][end] if knows_parallax else across
            ends[end, 0] += along * dx - parallaxes[index, end] * dy
            ends[end, 1] += along * dy + parallaxes[index, end] * dx
        other = (
            (across - 0.5 * (parallaxes[index, 0] + parallaxes[index, 1])) / line["ray_per_px"] if count >= 5 else 0.0
        )
        reach = 12.0 if knows_parallax else 24.0
        window["low"] = min(-reach, other - 6.0)
        window["high"] = max(reach, other + 6.0)
        window["tilt"] = 4.0 + min(0.02 * line["length_px"], 8.0) * (1.0 if knows_parallax else 2.0)
        window["second_guess"] = other
        window["sigma"] = 0.2 * reach * (1.0 + 0.5 * line["missed"])
    return parallaxes


@kernel
def _update_parallax(lines: Array, predicted: Array, assumed: Array) -> None:
    """Correct the parallax that were assumed by how far the predicted ends lie from the fitted lines."""
    for index in range(len(lines)):
        line = lines[index]
        ends = lines[index]["ends"]
        dx, dy, _ = direction(ends)
        last_rotation = line["parallax"][1] - line["parallax"][0]
        for end in range(2):
            error = (ends[0, 1] - predicted[index, end, 1]) * dx - (ends[0, 0] - predicted[index, end, 0]) * dy
            line["parallax"][end] = assumed[index, end] + error / (1.0 + line["missed"])
        jerk_px = abs(line["parallax"][1] - line["parallax"][0] - last_rotation) / line["ray_per_px"]
        if jerk_px > _MAX_JERK_PX + line["blur_px"]:
            line["id"] = NO_ID
        line["missed"] = 0


def track_lines(images: LineImage, lines: Array, new_R_old: Array, flow: Array) -> None:
    """Bring the lines into this frame. One that is not found, or could be either of two edges, is only predicted."""
    windows = np.empty(len(lines), WINDOW)
    parallaxes = _predict(lines, new_R_old, flow, windows)
    rows = np.flatnonzero(lines["missed"] <= _RETRIES)
    ends, costs = find_candidates(images, lines.take(rows), windows.take(rows))
    clear = costs[:, 0] + _MIN_COST_MARGIN < costs[:, 1]
    rows = rows[clear]
    moved = lines.take(rows)
    moved["ends"] = ends[clear, 0]
    found = fit(images, moved, _POINTS)
    rows = rows[found]
    moved = moved.compress(found)
    _update_parallax(moved, lines["ends"][rows], parallaxes[rows])
    extend(images, moved)
    lines["missed"] += 1
    lines.put(rows, moved)
