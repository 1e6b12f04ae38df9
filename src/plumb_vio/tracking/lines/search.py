"""Finding a known line again near its predicted place, by its offset at the midpoint and its angle."""

from typing import Any

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines.fitting import LineImage
from plumb_vio.tracking.lines.sampling import direction, project_line, sample_strip
from plumb_vio.tracking.lines.table import PROFILE_REACH

CANDIDATES = 3
_ROWS = 8
_COST, _OFFSET, _TILT = range(3)  # the columns of a table of candidates
_MAX_PROFILE_DISTANCE = 0.35

# Where to look for a line, in pixels along its normal. Offsets near zero and near `second_guess` are favoured.
WINDOW = np.dtype([(name, np.float64) for name in ("low", "high", "tilt", "second_guess", "sigma")])


@kernel
def measure_profiles(images: LineImage, lines: Array) -> None:
    """Note each line's mean brightness across it."""
    strip = np.empty((_ROWS, 2 * PROFILE_REACH + 1), np.float32)
    places = np.empty(_ROWS)
    for index in range(len(lines)):
        rows = sample_strip(images.half, images.lens, lines[index]["ends"], -float(PROFILE_REACH), strip, places)
        for k in range(strip.shape[1]):
            total = 0.0
            for row in range(rows):
                total += strip[row, k]
            lines[index]["profile"][k] = total / max(rows, 1)


@kernel
def profile_distance(profile: Array, other: Array) -> float:
    """How much two profiles differ, as a share of their own variation. A change of exposure counts for little."""
    mean = other_mean = 1.0
    for k in range(len(profile)):
        mean += profile[k] / len(profile)
        other_mean += other[k] / len(profile)
    gain = mean / other_mean
    difference = 0.0
    variation = 4.0
    for k in range(len(profile)):
        weight = 1.0 - 0.15 * abs(k - PROFILE_REACH)
        a = profile[k] - mean + 1.0
        b = gain * (other[k] - other_mean + 1.0)
        difference += weight * (a - b) ** 2
        variation += weight * 0.5 * (a * a + b * b)
    return difference / variation + 0.5 * np.log(gain) ** 2


@kernel
def _sum_tilted(strip: Array, places: Array, margin: int, means: Array) -> None:
    """The strip's mean row for every tilt of the line: row t of `means` has tilt t - 2 * margin."""
    share = np.float32(1.0 / len(places))
    for t in range(means.shape[0]):
        mean = means[t]
        for k in range(len(mean)):
            mean[k] = 0.0
        for row in range(len(places)):
            shifted = strip[row, int(margin + 0.5 + (t - 2 * margin) * places[row]) :]
            for k in range(len(mean)):
                mean[k] += share * shifted[k]


@kernel
def _slope(means: Array, t: int, k: int, stripe: int) -> float:
    """What peaks at an edge, or at the middle of a stripe."""
    if stripe == 0:
        return means[t, k + 1] - means[t, k - 1]
    return stripe * (means[t, k] - 0.5 * (means[t, k - 2] + means[t, k + 2]))


@kernel
def _rank_edges(line: Any, window: Any, means: Array, first: int, best: Array) -> None:
    """Keep the (cost, offset, tilt) of the brightening edges that are most like the line, the best first."""
    slopes = np.zeros(means.shape[1])
    tilts = np.zeros(means.shape[1])
    profile = np.zeros(2 * PROFILE_REACH + 1)
    stripe = line["stripe"]
    for t in range(means.shape[0]):
        turn = abs(t - means.shape[0] // 2)  # handicapped, since on a blurred edge every tilt is as steep
        for k in range(PROFILE_REACH, means.shape[1] - PROFILE_REACH):
            slope = (1.0 - 0.005 * turn) * _slope(means, t, k, stripe) - 0.06 * turn
            if slope > slopes[k]:
                slopes[k] = slope
                tilts[k] = t
    for k in range(PROFILE_REACH + 1, means.shape[1] - PROFILE_REACH - 1):
        if slopes[k] < 1.0 or slopes[k] < slopes[k - 1] or slopes[k] <= slopes[k + 1]:
            continue
        t = int(tilts[k])
        before = _slope(means, t, k - 1, stripe)
        after = _slope(means, t, k + 1, stripe)
        at = _slope(means, t, k, stripe)
        peak = k + min(max(0.5 * (after - before) / max(2.0 * at - before - after, 1e-3), -0.5), 0.5)
        for j in range(len(profile)):
            column = int(peak) + j - PROFILE_REACH
            profile[j] = means[t, column] + (peak - int(peak)) * (means[t, column + 1] - means[t, column])
        cost = profile_distance(line["profile"], profile)
        if cost > _MAX_PROFILE_DISTANCE:
            continue
        offset = 2.0 * (first + peak)
        tilt = 2.0 * (tilts[k] - means.shape[0] // 2)
        mahalanobis = (min(abs(offset), abs(offset - window["second_guess"])) ** 2 + 0.25 * tilt**2) / window[
            "sigma"
        ] ** 2
        cost += 0.1 * np.log(1.0 + mahalanobis)
        for rank in range(CANDIDATES):
            if cost < best[rank, _COST]:
                best[rank, _COST], cost = cost, best[rank, _COST]
                best[rank, _OFFSET], offset = offset, best[rank, _OFFSET]
                best[rank, _TILT], tilt = tilt, best[rank, _TILT]


@kernel
def find_candidates(images: LineImage, lines: Array, windows: Array) -> tuple[Array, Array]:
    """For each line the edges it could be: (n, CANDIDATES, 2, 2) ends, and rising costs that are infinite for none."""
    found = np.zeros((len(lines), CANDIDATES, 2, 2))
    costs = np.zeros((len(lines), CANDIDATES))
    places = np.empty(_ROWS)
    best = np.zeros((CANDIDATES, 3))
    for index in range(len(lines)):
        line = lines[index]
        window = windows[index]
        ends = lines[index]["ends"]
        for rank in range(CANDIDATES):
            best[rank, _COST] = np.inf
        if 0.0 <= window["high"] - window["low"] < 1e4:
            margin = int(window["tilt"] / 4.0 + 0.5)
            first = int(np.floor(window["low"] / 2.0)) - PROFILE_REACH - 1
            width = int(np.ceil(window["high"] / 2.0)) + PROFILE_REACH + 2 - first
            strip = np.empty((_ROWS, width + 2 * margin), np.float32)
            rows = sample_strip(images.half, images.lens, ends, float(first - margin), strip, places)
            if rows >= 3:
                means = np.empty((4 * margin + 1, width), np.float32)
                _sum_tilted(strip, places[:rows], margin, means)
                _rank_edges(line, window, means, first, best)
        dx, dy, _ = direction(ends)
        ray_per_px = project_line(images.lens, ends, 0.5).ray_per_px
        for rank in range(CANDIDATES):
            costs[index, rank] = best[rank, _COST]
            for end in range(2):
                offset = (best[rank, _OFFSET] + (end - 0.5) * best[rank, _TILT]) * ray_per_px
                found[index, rank, end, 0] = ends[end, 0] - offset * dy
                found[index, rank, end, 1] = ends[end, 1] + offset * dx
    return found, costs
