"""Data association of lines: duplicates, fragments, and lines that come back after a loss."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines import descriptor
from plumb_vio.tracking.lines.sampling import direction
from plumb_vio.tracking.lines.search import profile_distance
from plumb_vio.tracking.lines.table import NO_ID

_TOUCHING_PX = 6.0
_STRIPE_SIDE_PX = 3.5
_MAX_HAMMING_SHARE = 0.2  # the share of descriptor bits in which a line may differ from its former self
_MAX_CHANGE = 0.28  # in a line's profile, from one keyframe to the next
_DEPTH_JUMP = 0.3
_MAX_CHANGE_WITH_JUMP = 0.05


@kernel
def _relation(ends: Array, other: Array) -> tuple[float, float, float, float]:
    """Seen from `ends`: the other's greatest distance across, where it starts and stops along, and our own length."""
    dx, dy, length = direction(ends)
    ax, ay = other[0, 0] - ends[0, 0], other[0, 1] - ends[0, 1]
    bx, by = other[1, 0] - ends[0, 0], other[1, 1] - ends[0, 1]
    return max(abs(ay * dx - ax * dy), abs(by * dx - bx * dy)), ax * dx + ay * dy, bx * dx + by * dy, length


@kernel
def merge(lines: Array) -> Array:
    """Of seen lines on one edge the first takes in the others. Returns which lines remain.

    A stripe and its own edge are one measurement too: the first stays, unless the other is much more precise.
    """
    keep = np.ones(len(lines), np.bool_)
    for i in range(len(lines)):
        if lines[i]["missed"] > 0 or not keep[i]:
            continue
        ends = lines[i]["ends"]
        pixel = lines[i]["ray_per_px"]
        for j in range(i + 1, len(lines)):
            if lines[j]["missed"] > 0 or not (keep[i] and keep[j]):
                continue
            other = lines[j]["ends"]
            first = 0
            apart, start, stop, length = _relation(ends, other)
            if (lines[i]["stripe"] or lines[j]["stripe"]) and stop < start:
                start, stop = stop, start
                first = 1
            if not (start < stop and start < length + _TOUCHING_PX * pixel and stop > -_TOUCHING_PX * pixel):
                continue
            apart = min(apart, _relation(other, ends)[0])
            if lines[i]["stripe"] != lines[j]["stripe"]:
                if apart < _STRIPE_SIDE_PX * pixel and start < 0.5 * length < stop:
                    keep[i if lines[j]["sigma_px"] < 0.6 * lines[i]["sigma_px"] else j] = False
            elif apart < (0.8 + 0.6 * lines[i]["blur_px"]) * pixel:
                keep[j] = False
                for axis in range(2):
                    ends[0, axis] = other[first, axis] if start < 0.0 else ends[0, axis]
                    ends[1, axis] = other[1 - first, axis] if stop > length else ends[1, axis]
    return keep


@kernel
def lie_on(segments: Array, lines: Array, across_px: float, inset_px: float) -> Array:
    """Which (n, 2, 2) segments are within `across_px` of a line, brighten the same way, and stay clear of its ends."""
    covered = np.zeros(len(segments), np.bool_)
    for j in range(len(lines)):
        ends = lines[j]["ends"]
        pixel = lines[j]["ray_per_px"]
        for i in range(len(segments)):
            apart, start, stop, length = _relation(ends, segments[i])
            if apart < across_px * pixel and inset_px * pixel <= start <= stop <= length - inset_px * pixel:
                covered[i] = True
    return covered


@kernel
def _possible_matches(lost: Array, detected: Array) -> Array:
    """Which lost lines (rows) are expected near which detected ones, at a like angle and with a like profile."""
    possible = np.zeros((len(lost), len(detected)), np.bool_)
    for i in range(len(lost)):
        ends = lost[i]["ends"]
        dx, dy, length = direction(ends)
        reach = min(8.0 + 2.0 * lost[i]["missed"], 30.0) * lost[i]["ray_per_px"]
        for j in range(len(detected)):
            other = detected[j]["ends"]
            ox, oy, other_length = direction(other)
            _, start, stop, _ = _relation(ends, other)
            start = max(start, 0.0)
            stop = min(stop, length)
            if dx * ox + dy * oy > 0.99 and stop - start > 0.4 * min(length, other_length):
                x, y = ends[0, 0] + 0.5 * (start + stop) * dx, ends[0, 1] + 0.5 * (start + stop) * dy
                near = abs((y - other[0, 1]) * ox - (x - other[0, 0]) * oy) < reach
                possible[i, j] = near and profile_distance(lost[i]["profile"], detected[j]["profile"]) < 0.12
    return possible


@kernel
def drop_switched_ids(lines: Array, inverse_depths: Array) -> None:
    """Take the id from lines that have changed too much since the last keyframe, in appearance or in stereo depth.

    Where one edge passes behind another, a track can change over to it with no jump at all.
    """
    for index in range(len(lines)):
        line = lines[index]
        jump = abs(np.log((inverse_depths[index] + 0.1) / (line["inverse_depth"] + 0.1)))
        change = profile_distance(line["keyframe_profile"], line["profile"])
        if change > (_MAX_CHANGE_WITH_JUMP if jump > _DEPTH_JUMP else _MAX_CHANGE):
            line["id"] = NO_ID
        line["inverse_depth"] = inverse_depths[index]


def reidentify(lines: Array, detected: Array) -> tuple[Array, Array]:
    """The rows of lost lines, and of the detected lines that they are. An ambiguous match is no match."""
    possible = _possible_matches(lines, detected)
    alone = (possible.sum(axis=0) == 1) & (possible.sum(axis=1) == 1)[:, None]
    old, new = np.nonzero(possible & alone & (lines["missed"] > 0)[:, None])
    alike = descriptor.distances(lines["descriptor"][old], detected["descriptor"][new]) < _MAX_HAMMING_SHARE
    return old[alike], new[alike]
