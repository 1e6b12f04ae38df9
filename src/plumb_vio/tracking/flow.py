"""Pyramidal Lucas-Kanade flow of small square patches, blind to gain and offset."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.pyramid import Pyramid
from plumb_vio.tracking.simd import LANES, shifted_row, slanted_row

SIDE = LANES
AREA = SIDE * SIDE
_DAMPING = 0.02  # keeps a patch that shows only an edge from sliding along it


@kernel
def scratch() -> Array:
    """Working memory for `follow`."""
    return np.empty((5, AREA), np.float32)


@kernel
def sample(image: Array, x: float, y: float, out: Array, row: int) -> None:
    """Interpolate the patch centred on (x, y) into a row of `out`, repeating the image's border."""
    height, width = image.shape
    x, y = x - 0.5 * (SIDE - 1), y - 0.5 * (SIDE - 1)
    if 0.0 <= x < width - SIDE and 0.0 <= y < height - SIDE:
        left, top = int(x), int(y)
        for i in range(SIDE):
            shifted_row(image, out, row * AREA + i * SIDE, left, top + i, np.float32(x - left), np.float32(y - top))
    else:
        for i in range(SIDE):
            slanted_row(image, out, row * AREA + i * SIDE, np.float32(x), np.float32(y + i), 1.0, 0.0)


@kernel
def centre(patches: Array, row: int) -> float:
    """Take the mean out of a patch, and return its norm."""
    mean, energy = np.float32(0.0), np.float32(1e-3)
    for i in range(AREA):
        mean += patches[row, i]
    mean /= np.float32(AREA)
    for i in range(AREA):
        patches[row, i] -= mean
        energy += patches[row, i] * patches[row, i]
    return np.sqrt(energy)


@kernel
def dot(patches: Array, first: int, second: int) -> float:
    total = np.float32(0.0)
    for i in range(AREA):
        total += patches[first, i] * patches[second, i]
    return float(total)


@kernel
def follow(
    source: Pyramid, target: Pyramid, x: float, y: float, u: float, v: float, top: int, work: Array
) -> tuple[float, float]:
    """Where the source's pixel (x, y) is in the target, searching from (u, v) on levels `top` down to 1."""
    for level in range(top, 0, -1):
        scale = 0.5**level
        image, sx, sy = source[level], x * scale, y * scale
        # The patch and its gradient come from four samples half a pixel away, diagonally.
        sample(image, sx - 0.5, sy - 0.5, work, 0)
        sample(image, sx + 0.5, sy - 0.5, work, 1)
        sample(image, sx - 0.5, sy + 0.5, work, 2)
        sample(image, sx + 0.5, sy + 0.5, work, 3)
        for i in range(AREA):
            down, up = work[3, i] - work[0, i], work[1, i] - work[2, i]
            work[1, i], work[2, i] = np.float32(0.5) * (down + up), np.float32(0.5) * (down - up)
        sample(image, sx, sy, work, 0)
        norm, xx, yy = centre(work, 0), centre(work, 1) ** 2, centre(work, 2) ** 2
        xy, tx, ty = dot(work, 1, 2), dot(work, 0, 1), dot(work, 0, 2)
        damping = _DAMPING * (xx + yy) + 1.0
        xx, yy = xx + damping, yy + damping
        determinant = xx * yy - xy * xy
        for _ in range(8):
            sample(target[level], u * scale, v * scale, work, 4)
            gain = norm / centre(work, 4)
            ex, ey = tx - gain * dot(work, 4, 1), ty - gain * dot(work, 4, 2)
            du, dv = (yy * ex - xy * ey) / determinant, (xx * ey - xy * ex) / determinant
            length = np.sqrt(du * du + dv * dv)
            stride = min(1.0, 2.0 / (length + 1e-9)) / scale
            u, v = u + du * stride, v + dv * stride
            if length < (0.05 if level == 1 else 0.15):
                break
    return u, v
