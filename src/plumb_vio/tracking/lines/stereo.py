"""Stereo matching of lines: a search over each one's epipolar range in the right image, with no second detection."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines import descriptor
from plumb_vio.tracking.lines.fitting import LineImage, fit
from plumb_vio.tracking.lines.sampling import direction
from plumb_vio.tracking.lines.search import CANDIDATES, WINDOW, find_candidates

_USUAL_INVERSE_DEPTH = 1 / 3.0  # 1/m
_MAX_INVERSE_DEPTH = 1 / 0.4
_CALIBRATION_ERROR_PX = 2.0  # for errors of calibration
_MIN_CROSSING = 0.2  # the sine of the least angle to the epipolar direction at which a line has a depth
_MAX_HAMMING_SHARE = 0.25
_MIN_COST_MARGIN = 0.06
_POINTS = 40


@kernel
def _transfer(right_T_left: Array, ray: Array, inverse_depth: float) -> tuple[float, float, float, float]:
    """A left ray's place in the right camera, and its derivative by the inverse depth."""
    t = right_T_left
    x = t[0, 0] * ray[0] + t[0, 1] * ray[1] + t[0, 2] + inverse_depth * t[0, 3]
    y = t[1, 0] * ray[0] + t[1, 1] * ray[1] + t[1, 2] + inverse_depth * t[1, 3]
    z = t[2, 0] * ray[0] + t[2, 1] * ray[1] + t[2, 2] + inverse_depth * t[2, 3]
    if z <= 0.0:
        z = np.nan
    return x / z, y / z, (t[0, 3] - t[2, 3] * x / z) / z, (t[1, 3] - t[2, 3] * y / z) / z


@kernel
def _predict(lines: Array, right_T_left: Array, windows: Array) -> Array:
    """Move the lines into the right camera at their last depth. Returns the (n, 2, 2) epipolar steps of their ends."""
    steps = np.empty((len(lines), 2, 2))
    for index in range(len(lines)):
        line = lines[index]
        window = windows[index]
        ends = lines[index]["ends"]
        known = np.isfinite(line["inverse_depth"])
        guess = line["inverse_depth"] if known else _USUAL_INVERSE_DEPTH
        for end in range(2):
            ends[end, 0], ends[end, 1], steps[index, end, 0], steps[index, end, 1] = _transfer(
                right_T_left, ends[end], guess
            )
        dx, dy, _ = direction(ends)
        rate = (steps[index, 0, 1] * dx - steps[index, 0, 0] * dy) / line["ray_per_px"]
        far = -guess * rate
        near = ((2.0 * guess + 0.2 if known else _MAX_INVERSE_DEPTH) - guess) * rate
        window["low"] = min(far, near) - _CALIBRATION_ERROR_PX
        window["high"] = max(far, near) + _CALIBRATION_ERROR_PX
        window["tilt"] = 4.0 + min(0.12 * line["length_px"], 0.7 * abs(rate), 36.0)
        window["second_guess"] = 0.0
        window["sigma"] = _CALIBRATION_ERROR_PX + abs(rate) * (0.15 * guess if known else 0.7)
        line["inverse_depth"] = guess
    return steps


@kernel
def _slide_to_epipolar(lines: Array, expected: Array, steps: Array) -> Array:
    """Slide each candidate's ends to where the left ends must be, and set its depth. Returns which are possible."""
    possible = np.ones(len(lines), np.bool_)
    for index in range(len(lines)):
        line = lines[index]
        ends = lines[index]["ends"]
        dx, dy, _ = direction(ends)
        guess = line["inverse_depth"]
        line["inverse_depth"] = 0.0
        for end in range(2):
            sx, sy = steps[index, end, 0], steps[index, end, 1]
            rate = sy * dx - sx * dy
            if rate * rate < _MIN_CROSSING**2 * (sx * sx + sy * sy):
                line["inverse_depth"] = np.nan
                continue
            x, y = expected[index, end, 0], expected[index, end, 1]
            change = ((ends[end, 1] - y) * dx - (ends[end, 0] - x) * dy) / rate
            ends[end, 0], ends[end, 1] = x + change * sx, y + change * sy
            line["inverse_depth"] += 0.5 * max(guess + change, 0.0)
            if (guess + change) * abs(rate) < -1.5 * _CALIBRATION_ERROR_PX * line["ray_per_px"]:
                possible[index] = False
    return possible


def match(right: LineImage, lines: Array, right_T_left: Array) -> tuple[Array, Array]:
    """The rows of the described lines that have one clear match, and those matches as lines of the right camera."""
    expected = lines.copy()
    windows = np.empty(len(lines), WINDOW)
    steps = _predict(expected, right_T_left, windows)
    ends, costs = find_candidates(right, expected, windows)
    rows, ranks = np.nonzero(costs < costs[:, :1] + 0.2)
    candidates = expected.take(rows)
    candidates["ends"] = ends[rows, ranks]
    good = _slide_to_epipolar(candidates, expected["ends"][rows], steps[rows])
    descriptor.describe(right, candidates)
    bits = descriptor.distances(candidates["descriptor"], lines["descriptor"][rows])

    totals = np.full(costs.shape, np.inf)
    places = np.zeros(costs.shape, np.int64)
    totals[rows, ranks] = np.where(good & (bits < _MAX_HAMMING_SHARE), costs[rows, ranks] + bits, np.inf)
    places[rows, ranks] = np.arange(len(rows))
    beaten = (totals > totals.min(axis=1, keepdims=True) + _MIN_COST_MARGIN).sum(axis=1)
    rows = np.flatnonzero(beaten == CANDIDATES - 1)
    matches = candidates.take(places[rows, totals[rows].argmin(axis=1)])
    found = fit(right, matches, _POINTS // 4) & fit(right, matches, _POINTS)
    found &= matches["length_px"] > 0.4 * lines["length_px"][rows]
    return rows[found], matches.compress(found)
