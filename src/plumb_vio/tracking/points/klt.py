"""KLT: pyramidal Lucas-Kanade optical flow of small square patches, invariant to gain and offset.

See Lucas and Kanade, 1981, and Bouguet, "Pyramidal implementation of the Lucas Kanade feature tracker", 2000.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.pyramid import Pyramid
from plumb_vio.tracking.simd import LANES, shifted_row, slanted_row

SIDE = LANES
AREA = SIDE * SIDE
ROUND_TRIP_PX = 1.5  # the forward-backward check: a patch that is tracked there and back must return this near
SOURCE, GRADIENT_X, GRADIENT_Y, _SPARE, TARGET = range(5)  # the rows of `new_patches`
_DAMPING = 0.02  # keeps a patch that shows only an edge from sliding along it
_ITERATIONS = 8
_LONGEST_STEP = 2.0  # pixels of the level


@kernel
def new_patches() -> Array:
    """Working memory for `track`."""
    return np.empty((TARGET + 1, AREA), np.float32)


@kernel
def sample(image: Array, x: float, y: float, patches: Array, row: int) -> None:
    """Interpolate the patch centred on (x, y) into a row of `patches`, repeating the image's border."""
    height, width = image.shape
    x, y = x - 0.5 * (SIDE - 1), y - 0.5 * (SIDE - 1)
    if 0.0 <= x < width - SIDE and 0.0 <= y < height - SIDE:
        left, top = int(x), int(y)
        for i in range(SIDE):
            shifted_row(image, patches, row * AREA + i * SIDE, left, top + i, np.float32(x - left), np.float32(y - top))
    else:
        for i in range(SIDE):
            slanted_row(image, patches, row * AREA + i * SIDE, np.float32(x), np.float32(y + i), 1.0, 0.0)


@kernel
def remove_mean(patches: Array, row: int) -> float:
    """Take the mean out of a patch, and return its norm."""
    mean = np.float32(0.0)
    for i in range(AREA):
        mean += patches[row, i]
    mean /= np.float32(AREA)
    energy = np.float32(1e-3)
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
def correlation(image: Array, x: float, y: float, patches: Array) -> float:
    """The product of the source patch, whose mean is zero, with the normalized patch centred on (x, y)."""
    sample(image, x, y, patches, TARGET)
    total = energy = product = np.float32(0.0)
    for i in range(AREA):
        value = patches[TARGET, i] - patches[TARGET, 0]  # which keeps the sums small enough for single precision
        total += value
        energy += value * value
        product += value * patches[SOURCE, i]
    return product / np.sqrt(max(energy - total * total / AREA, 1e-3))  # type: ignore[call-overload]


@kernel
def _sample_gradients(image: Array, x: float, y: float, patches: Array) -> None:
    """From four samples half a pixel away, diagonally. The other rows serve as working memory."""
    sample(image, x - 0.5, y - 0.5, patches, SOURCE)
    sample(image, x + 0.5, y - 0.5, patches, GRADIENT_X)
    sample(image, x - 0.5, y + 0.5, patches, GRADIENT_Y)
    sample(image, x + 0.5, y + 0.5, patches, _SPARE)
    for i in range(AREA):
        downwards = patches[_SPARE, i] - patches[SOURCE, i]
        upwards = patches[GRADIENT_X, i] - patches[GRADIENT_Y, i]
        patches[GRADIENT_X, i] = np.float32(0.5) * (downwards + upwards)
        patches[GRADIENT_Y, i] = np.float32(0.5) * (downwards - upwards)


@kernel
def track(
    source: Pyramid, target: Pyramid, x: float, y: float, u: float, v: float, top_level: int, patches: Array
) -> tuple[float, float]:
    """Where the source's pixel (x, y) is in the target, searching from (u, v) on levels `top_level` down to 1."""
    for level in range(top_level, 0, -1):
        scale = 0.5**level
        _sample_gradients(source[level], x * scale, y * scale, patches)
        sample(source[level], x * scale, y * scale, patches, SOURCE)
        norm = remove_mean(patches, SOURCE)
        xx = remove_mean(patches, GRADIENT_X) ** 2
        yy = remove_mean(patches, GRADIENT_Y) ** 2
        xy = dot(patches, GRADIENT_X, GRADIENT_Y)
        source_x, source_y = dot(patches, SOURCE, GRADIENT_X), dot(patches, SOURCE, GRADIENT_Y)
        damping = _DAMPING * (xx + yy) + 1.0
        xx, yy = xx + damping, yy + damping
        determinant = xx * yy - xy * xy
        for _ in range(_ITERATIONS):
            sample(target[level], u * scale, v * scale, patches, TARGET)
            gain = norm / remove_mean(patches, TARGET)
            error_x = source_x - gain * dot(patches, TARGET, GRADIENT_X)
            error_y = source_y - gain * dot(patches, TARGET, GRADIENT_Y)
            du = (yy * error_x - xy * error_y) / determinant
            dv = (xx * error_y - xy * error_x) / determinant
            length = np.sqrt(du * du + dv * dv)
            stride = min(1.0, _LONGEST_STEP / (length + 1e-9)) / scale
            u, v = u + du * stride, v + dv * stride
            if length < (0.05 if level == 1 else 0.15):
                break
    return u, v
