"""Affine alignment to the patch where a track began, which keeps the track from creeping.

An anchor is a *basis* (the patch, and its six steepest-descent images with gain and offset projected out) and a
*solver* (the inverse of their damped normal matrix). A *warp* is (u, v, a00, a01, a10, a11): the patch's centre in
the image, and its shape. A *fit* is the centre's covariance (uu, uv, vv) and the patch's unexplained share.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.records import Array
from plumb_vio.tracking.simd import LANES, slanted_row

SIDE = 2 * LANES
RADIUS = (SIDE - 1) / 2
AREA = SIDE * SIDE
_SHAPE_STIFFNESS = 1.0e4  # (grey levels / change of shape a frame) squared: holds what the patch cannot tell
_BORDER = 3.0  # how near to the image's edge a centre may come, in pixels


@kernel
def sample(image: Array, warp: Array, x0: float, y0: float, out: Array) -> None:
    """Interpolate the warped patch, shifted by (x0, y0) in its own axes."""
    u, v, du, dv = warp[0], warp[1], np.float32(warp[2]), np.float32(warp[4])
    a00, a01, a10, a11 = warp[2], warp[3], warp[4], warp[5]
    for at in range(0, AREA, LANES):
        x, y = x0 + at % SIDE - RADIUS, y0 + at // SIDE - RADIUS
        slanted_row(image, out, at, np.float32(u + a00 * x + a01 * y), np.float32(v + a10 * x + a11 * y), du, dv)


@kernel
def _dot(a: Array, b: Array) -> float:
    total = np.float32(0.0)
    for i in range(AREA):
        total += a[i] * b[i]
    return float(total)


@kernel
def _remove_mean(patch: Array) -> None:
    mean = np.float32(0.0)
    for i in range(AREA):
        mean += patch[i]
    for i in range(AREA):
        patch[i] -= mean / np.float32(AREA)


@kernel
def plant(image: Array, slots: Array, warps: Array, bases: Array, solvers: Array) -> None:
    """Take new anchors at the centres of these slots' warps."""
    other = np.empty(AREA, np.float32)
    for slot in slots:
        warp, basis, solver = warps[slot], bases[slot], solvers[slot]
        warp[2], warp[3], warp[4], warp[5] = 1.0, 0.0, 0.0, 1.0
        sample(image, warp, 0.0, 0.0, basis[6])
        for axis in range(2):
            sample(image, warp, 0.5 * (1 - axis), 0.5 * axis, basis[axis])
            sample(image, warp, -0.5 * (1 - axis), -0.5 * axis, other)
            for i in range(AREA):
                basis[axis, i] -= other[i]
                basis[2 + 2 * axis, i] = basis[axis, i] * (i % SIDE - RADIUS)
                basis[3 + 2 * axis, i] = basis[axis, i] * (i // SIDE - RADIUS)
        _remove_mean(basis[6])
        energy = _dot(basis[6], basis[6]) + 1e-6
        for k in range(6):
            _remove_mean(basis[k])
            share = np.float32(_dot(basis[k], basis[6]) / energy)
            for i in range(AREA):
                basis[k, i] -= share * basis[6, i]
            for j in range(k + 1):
                solver[k, j] = solver[j, k] = _dot(basis[k], basis[j])
            solver[k, k] += _SHAPE_STIFFNESS if k >= 2 else 1e-3
        invert_definite(solver)


@kernel
def align(image: Array, basis: Array, solver: Array, warp: Array, fit: Array, patch: Array, work: Array) -> bool:
    """Refine `warp` by inverse composition and fill `fit`. `patch` and `work` (3, 6) are working memory."""
    energy = _dot(basis[6], basis[6]) + 1e-6
    pull, step, total = work[0], work[1], work[2]
    for k in range(6):
        total[k] = 0.0
    for iteration in range(8):
        if not (_BORDER < warp[0] < image.shape[1] - 1 - _BORDER and _BORDER < warp[1] < image.shape[0] - 1 - _BORDER):
            return False
        sample(image, warp, 0.0, 0.0, patch)
        _remove_mean(patch)
        gain = _dot(patch, basis[6]) / energy
        if not gain > 0.05:
            return False
        for k in range(6):
            pull[k] = _dot(patch, basis[k]) / gain + (_SHAPE_STIFFNESS * total[k] if k >= 2 else 0.0)
        explained = 0.0
        for k in range(6):
            step[k] = 0.0
            for j in range(6):
                step[k] -= solver[k, j] * pull[j]
            total[k] += step[k]
            explained -= step[k] * pull[k]
        for row in range(2):
            a, b = warp[2 + 2 * row], warp[3 + 2 * row]
            warp[row] += a * step[0] + b * step[1]
            warp[2 + 2 * row] += a * step[2] + b * step[4]
            warp[3 + 2 * row] += a * step[3] + b * step[5]
        if step[0] ** 2 + step[1] ** 2 < (0.05 if iteration < 4 else 0.2) ** 2:
            unexplained = max(_dot(patch, patch) / gain**2 - energy - explained, 0.0)
            _describe(solver, warp, unexplained / AREA, fit)
            fit[3] = unexplained / energy
            return True
    return False


@kernel
def _describe(solver: Array, warp: Array, variance: float, fit: Array) -> None:
    for index, (i, j) in enumerate(((2, 2), (2, 4), (4, 4))):
        first = warp[i] * solver[0, 0] + warp[i + 1] * solver[1, 0]
        second = warp[i] * solver[0, 1] + warp[i + 1] * solver[1, 1]
        fit[index] = variance * (first * warp[j] + second * warp[j + 1])
