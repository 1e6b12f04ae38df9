"""Sub-pixel line fitting: edge points (Canny, 1986; Steger, 1998, for stripes) and Tukey's reweighted least squares.

An edge point is the peak of the gradient across the line. That is the middle of any symmetric blur, whatever the
exposure. Blur pushes the two edges of a thin stripe apart but leaves its middle in place, so there the peak of the
curvature stands in for that of the gradient. The points are fitted in rays, where a line is straight under every lens.
"""

from typing import Any, NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines.sampling import LinePoint, direction, project_line

MIN_LENGTH_PX = 24.0
_MIN_CONTRAST = 2.0  # grey levels
_FAINT = 10.0  # below this contrast an edge is measured in a smaller image, which has less noise
_SPACING_PX = 5.0  # the least distance between edge points
_MIN_POINTS = 5
_SIGMA_FLOOR_PX = 0.12
_REACH = 8  # samples on each side of the line

# Columns of the table of edge points. Offsets are in pixels at the scale of the line's middle.
_PLACE, _OFFSET, _CONTRAST, _BEFORE, _AFTER, _WEIGHT = range(6)
_COLUMNS = _WEIGHT + 1


class LineImage(NamedTuple):
    """One camera's image, as the kernels take it."""

    full: Array
    half: Array
    quarter: Array
    mask: Array  # 0 where no edge may be measured
    lens: Array


@kernel
def _pitch_px(line: Any) -> int:
    """The pixel size of the pyramid level to measure an edge in: larger for a blurred or a faint one."""
    if line["blur_px"] < 1.5 and line["contrast"] >= _FAINT:
        return 1
    return 2 if line["blur_px"] < 2.5 else 4


@kernel
def _read_slopes(image: Array, u: int, v: int, du: int, dv: int, su: int, sv: int, stripe: int, slopes: Array) -> None:
    """The smoothed gradient along steps (du, dv) through a pixel, summed with that at (su, sv) to either side."""
    right = image.shape[1] - 1 - abs(su)
    bottom = image.shape[0] - 1 - abs(sv)
    a = b = c = d = e = f = 0.0
    for k in range(2 * _REACH + 1):
        x, y = min(max(u + (k - _REACH) * du, abs(su)), right), min(max(v + (k - _REACH) * dv, abs(sv)), bottom)
        g = float(
            np.int64(image[np.uint64(y), np.uint64(x)])
            + np.int64(image[np.uint64(y + sv), np.uint64(x + su)])
            + np.int64(image[np.uint64(y - sv), np.uint64(x - su)])
        )
        if stripe == 0:  # both are scaled so that a sharp feature peaks at about its own height
            slopes[max(k - 3, 0)] = (f - b + 2.0 * (e - c)) / 9.0
        else:
            slopes[max(k - 3, 0)] = stripe * (4.0 * d + c + e - 2.0 * (b + f) - a - g) / 12.0
        a = b
        b = c
        c = d
        d = e
        e = f
        f = g


@kernel
def _edge_point(
    image: Array, mask: Array, place: LinePoint, pitch: int, stripe: int, slopes: Array, point: Array
) -> bool:
    """Find the brightening edge nearest to a place on the line. Its offset is given in rays.

    Whole pixels are read, down the column or along the row that crosses the line most squarely.
    """
    u, v, tu, tv, _, ray_per_px = place
    flat = abs(tu) >= abs(tv)
    margin_u, margin_v = (3, 3 * pitch + 1) if flat else (3 * pitch + 1, 3)
    inside = margin_u <= u < mask.shape[1] - 1 - margin_u and margin_v <= v < mask.shape[0] - 1 - margin_v
    if not inside or mask[int(v), int(u)] == 0:
        return False
    column = int(u / pitch + 0.5)
    row = int(v / pitch + 0.5)
    diagonal = 0 if min(abs(tu), abs(tv)) < 0.45 else (1 if tu * tv > 0.0 else -1)
    du, dv = (0, 1 if tu > 0.0 else -1) if flat else (-1 if tv > 0.0 else 1, 0)
    _read_slopes(image, column, row, du, dv, 1 if flat else diagonal, diagonal if flat else 1, stripe, slopes)
    peak = -1
    best = 0.0
    for k in range(_REACH - 2, _REACH + 3):
        score = slopes[k] / (1.0 + 0.15 * (k - _REACH) ** 2)
        if score > best and slopes[k] >= slopes[k - 1] and slopes[k] > slopes[k + 1]:
            peak = k
            best = score
    if peak < 0:
        return False
    # The peak is nearly Gaussian. A parabola through its square roots is drawn far less to the pixel grid.
    before = np.sqrt(max(slopes[peak - 1], 0.0))
    at = np.sqrt(slopes[peak])
    after = np.sqrt(max(slopes[peak + 1], 0.0))
    shift = 0.5 * (after - before) / (2.0 * at - before - after)
    side = 1 if shift > 0.0 else -1
    steps = peak - _REACH + shift
    point[_OFFSET] = ((pitch * (row + steps * dv) - v) * tu - (pitch * (column + steps * du) - u) * tv) * ray_per_px
    point[_CONTRAST] = (at + 0.25 * shift * (after - before)) ** 2
    point[_BEFORE] = slopes[peak - 2] + abs(shift) * (slopes[peak - 2 + side] - slopes[peak - 2])
    point[_AFTER] = slopes[peak + 2] + abs(shift) * (slopes[peak + 2 + side] - slopes[peak + 2])
    return True


@kernel
def _solve(points: Array) -> tuple[float, float, float]:
    """The weighted fit of offset = middle + tilt * place, and the scatter of the points about it."""
    w = wx = wy = wxx = wxy = wyy = 0.0
    for i in range(len(points)):
        weight = points[i, _WEIGHT]
        x = points[i, _PLACE]
        y = points[i, _OFFSET]
        w += weight
        wx += weight * x
        wy += weight * y
        wxx += weight * x * x
        wxy += weight * x * y
        wyy += weight * y * y
    tilt = (w * wxy - wx * wy) / (w * wxx - wx * wx)
    middle = (wy - tilt * wx) / w
    variance = (wyy - middle * wy - tilt * wxy) / w * len(points) / max(len(points) - 2, 1)
    return middle, tilt, np.sqrt(max(variance, 0.0))


@kernel
def _fit_robustly(points: Array, contrast: float, pitch: int) -> tuple[float, float, float]:
    """Reweighted least squares with a shrinking gate. Points that are off the edge are left with no weight."""
    middle = tilt = scatter = 0.0
    gate = 4.0 * pitch
    for _ in range(5):
        for i in range(len(points)):
            error = (points[i, _OFFSET] - middle - tilt * points[i, _PLACE]) / gate
            strength = min(points[i, _CONTRAST] / contrast, 1.0)
            points[i, _WEIGHT] = (strength * (1.0 - error * error)) ** 2 if abs(error) < 1 and strength > 0.3 else 0.0
        middle, tilt, scatter = _solve(points)
        gate = max(0.55 * gate, min(4.0 * scatter, 1.2 * pitch), 0.5)
    return middle, tilt, scatter


@kernel
def _best_run(points: Array) -> tuple[int, int]:
    """The stretch in which points on the edge most outnumber those off it."""
    best = score = 0.0
    start = first = last = 0
    for i in range(len(points)):
        if score <= 0.0:
            score = 0.0
            start = i
        score += 1.0 if points[i, _WEIGHT] > 0.0 else -1.2
        if score > best:
            best = score
            first = start
            last = i + 1
    return first, last


@kernel
def _sag(points: Array, middle: float, tilt: float) -> float:
    """How far a parabola through the points bows from its chord."""
    centre = 0.5 * (points[-1, _PLACE] + points[0, _PLACE])
    half = 0.5 * (points[-1, _PLACE] - points[0, _PLACE])
    w = wq = wqq = wqe = 0.0
    for i in range(len(points)):
        weight = points[i, _WEIGHT]
        q = ((points[i, _PLACE] - centre) / half) ** 2
        w = w + weight
        wq = wq + weight * q
        wqq = wqq + weight * q * q
        wqe += weight * q * (points[i, _OFFSET] - middle - tilt * points[i, _PLACE])
    return abs(wqe / (wqq - wq * wq / w))


@kernel
def _measure_quality(line: Any, points: Array, length_px: float, scatter: float, sag: float, pitch: int) -> bool:
    """Set the line's contrast, blur and uncertainty from its edge points; false if they are too few or too faint."""
    count = contrast = before = after = 0.0
    for i in range(len(points)):
        if points[i, _WEIGHT] > 0.0:
            count = count + 1.0
            contrast = contrast + points[i, _CONTRAST]
            before = before + points[i, _BEFORE]
            after = after + points[i, _AFTER]
    if count < _MIN_POINTS or contrast < _MIN_CONTRAST * count:
        return False
    # The gradient's fall two samples from its peak gives its spread, less that of the filter and the pyramid.
    fall = min(0.5 * (before + after) / contrast, 0.8)
    spread = 0.5 + (1.85 + 2.1 * max(fall, -0.5)) ** 2 if line["stripe"] else -2.0 / np.log(max(fall, 0.05))
    line["blur_px"] = np.sqrt(max((spread - 1.0) * pitch**2 - (pitch**2 - 1.0) / 3.0, 0.1))
    line["contrast"] = contrast / count
    # A lopsided gradient betrays a second edge nearby, which pushes the peak aside.
    crowding = pitch * abs(after - before) / contrast
    line["sigma_px"] = np.sqrt(
        _SIGMA_FLOOR_PX**2
        + 6.0 * scatter**2 / min(count, length_px / (4.0 * pitch))
        + (0.5 * sag) ** 2
        + ((0.04 + 0.3 / line["contrast"]) * line["blur_px"]) ** 2
        + (0.7 * crowding) ** 2
    )
    return True


@kernel
def _move_ends(ends: Array, first: float, last: float, middle: float, tilt: float) -> None:
    """Cut the segment to the places `first` and `last`, and move it across by middle + tilt * place."""
    dx, dy, length = direction(ends)
    x, y = 0.5 * (ends[0, 0] + ends[1, 0]), 0.5 * (ends[0, 1] + ends[1, 1])
    for end, place in enumerate((first, last)):
        offset = middle + tilt * place
        ends[end, 0], ends[end, 1] = x + place * length * dx - offset * dy, y + place * length * dy + offset * dx


@kernel
def fit(images: LineImage, lines: Array, most_points: int) -> Array:
    """Move each line onto the edge within two pixels or so of it, and cut it to the straight stretch of that edge.

    Returns which lines have such an edge; the others are left where they were.
    """
    found = np.zeros(len(lines), np.bool_)
    table = np.empty((most_points, _COLUMNS))
    slopes = np.empty(2 * _REACH + 1)
    for index in range(len(lines)):
        line = lines[index]
        ends = line["ends"]
        pitch = _pitch_px(line)
        stripe = line["stripe"]
        image = images.full if pitch == 1 else (images.half if pitch == 2 else images.quarter)
        _, _, _, _, length_px, ray_per_px = project_line(images.lens, ends, 0.5)
        if not _SPACING_PX < length_px < 1e5:
            continue
        count = min(max(int(length_px / _SPACING_PX) + 1, _MIN_POINTS + 1), most_points)
        contrast = seen = 0.0
        for i in range(count):
            table[i, _PLACE] = i / (count - 1) - 0.5
            here = project_line(images.lens, ends, i / (count - 1))
            if _edge_point(image, images.mask, here, pitch, stripe, slopes, table[i]):
                table[i, _OFFSET] /= ray_per_px
                contrast = contrast + table[i, _CONTRAST]
                seen = seen + 1.0
            else:
                table[i, _OFFSET] = table[i, _CONTRAST] = 0.0
        if seen < _MIN_POINTS:
            continue
        _fit_robustly(table[:count], contrast / seen, pitch)
        first, last = _best_run(table[:count])
        if last - first < _MIN_POINTS:
            continue
        points = table[first:last]
        middle, tilt, scatter = _solve(points)
        sag = _sag(points, middle, tilt)
        start = points[0, _PLACE]
        stop = points[-1, _PLACE]
        length_px *= stop - start
        straight = sag < 0.25 + 0.001 * length_px + 6.0 * scatter / np.sqrt(len(points))
        if straight and length_px >= MIN_LENGTH_PX and _measure_quality(line, points, length_px, scatter, sag, pitch):
            _move_ends(ends, start, stop, middle * ray_per_px, tilt * ray_per_px)
            line["length_px"] = length_px
            line["ray_per_px"] = ray_per_px
            found[index] = True
    return found


@kernel
def extend(images: LineImage, lines: Array) -> None:
    """Lengthen fitted lines for as long as the edge goes straight on, by at most their own length at each end."""
    point = np.empty(_COLUMNS)
    slopes = np.empty(2 * _REACH + 1)
    for index in range(len(lines)):
        line = lines[index]
        ends = line["ends"]
        pitch = _pitch_px(line)
        stripe = line["stripe"]
        image = images.full if pitch == 1 else (images.half if pitch == 2 else images.quarter)
        gate = (0.2 * pitch + 1.5 * line["sigma_px"]) * line["ray_per_px"]
        first = -0.5
        last = 0.5
        for sign in (-1.0, 1.0):
            place = 0.5 * sign
            misses = 0
            here = project_line(images.lens, ends, place + 0.5)
            while misses < 5 and abs(place) < 1.5:
                place += sign * max(_SPACING_PX / here.length_px, 0.002)
                here = project_line(images.lens, ends, place + 0.5)
                if (
                    _edge_point(image, images.mask, here, pitch, stripe, slopes, point)
                    and abs(point[_OFFSET]) < gate * (0.5 + abs(place))
                    and 0.4 < point[_CONTRAST] / line["contrast"] < 2.5
                ):
                    misses = max(misses - 1, 0)
                    if misses == 0:  # a gap is crossed only once twice its length of edge has followed
                        first = min(first, place)
                        last = max(last, place)
                else:
                    misses += 2
        _move_ends(ends, first, last, 0.0, 0.0)
        line["length_px"] *= last - first
