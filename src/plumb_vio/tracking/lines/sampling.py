"""Reading a distorted image along a line that is straight in rays."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.lenses import project
from plumb_vio.compiled import kernel
from plumb_vio.records import Array

_KNOT = 8  # samples between exact projections in a strip


class LinePoint(NamedTuple):
    """A place on a line, in the image."""

    u: float
    v: float
    tangent_u: float
    tangent_v: float
    length_px: float  # of the whole line, at the scale of this place
    ray_per_px: float  # across the line


@kernel
def brightness(image: Array, u: float, v: float) -> float:
    """Bilinear interpolation; the border is repeated outwards."""
    u = min(u, image.shape[1] - 1.001) if u > 0.0 else 0.0
    v = min(v, image.shape[0] - 1.001) if v > 0.0 else 0.0
    column, row = np.uint32(u), np.uint32(v)  # unsigned indices need no test for wrapping
    one = np.uint32(1)
    right = u - column
    down = v - row
    top = (1.0 - right) * image[row, column] + right * image[row, column + one]
    bottom = (1.0 - right) * image[row + one, column] + right * image[row + one, column + one]
    return top + down * (bottom - top)


@kernel
def direction(ends: Array) -> tuple[float, float, float]:
    """A segment's unit direction and length."""
    dx, dy = ends[1, 0] - ends[0, 0], ends[1, 1] - ends[0, 1]
    length = np.sqrt(dx * dx + dy * dy)
    return dx / length, dy / length, length


@kernel
def project_line(lens: Array, ends: Array, along: float) -> LinePoint:
    """The line in the image, at the fraction `along` of its length."""
    dx, dy, length = direction(ends)
    u, v, ux, uy, vx, vy = project(lens, ends[0, 0] + along * length * dx, ends[0, 1] + along * length * dy)
    du = ux * dx + uy * dy
    dv = vx * dx + vy * dy
    determinant = ux * vy - uy * vx
    speed = np.sqrt(du * du + dv * dv)
    if not determinant > 0.0:  # outside its field of view a lens model folds back into the image
        u = np.nan
    return LinePoint(u, v, du / speed, dv / speed, speed * length, speed / determinant)


@kernel
def sample_strip(half: Array, lens: Array, ends: Array, first: float, strip: Array, places: Array) -> int:
    """Fill `strip` with rows across the line from the half-size image, and return how many are in view.

    The rows are spread along the line, at `places` from -0.5 to 0.5. Column k lies `first + k` half-size pixels along
    the normal. The pitch is even in rays, so that every straight line nearby is straight in the strip too.
    """
    dx, dy, length = direction(ends)
    pitch = 2.0 * project_line(lens, ends, 0.5).ray_per_px
    rows = 0
    for i in range(strip.shape[0]):
        along = (i + 0.5) / strip.shape[0]
        u, v, _, _, _, _ = project_line(lens, ends, along)
        if not (0.0 <= u < 2 * half.shape[1] and 0.0 <= v < 2 * half.shape[0]):
            continue
        x, y = ends[0, 0] + along * length * dx, ends[0, 1] + along * length * dy
        u, v, _, _, _, _ = project(lens, x - first * pitch * dy, y + first * pitch * dx)
        for knot in range(0, strip.shape[1], _KNOT):
            reach = (first + knot + _KNOT) * pitch
            next_u, next_v, _, _, _, _ = project(lens, x - reach * dy, y + reach * dx)
            du, dv = (next_u - u) / _KNOT, (next_v - v) / _KNOT
            for k in range(min(_KNOT, strip.shape[1] - knot)):
                strip[rows, knot + k] = brightness(half, 0.5 * (u + k * du), 0.5 * (v + k * dv))
            u, v = next_u, next_v
        places[rows] = along - 0.5
        rows += 1
    return rows
