"""Binary descriptors of 256 bits, stored as four words, for corners and for lines.

A corner's is a binarized histogram of gradients after SIFT (Lowe 2004), turned to the intensity centroid as in ORB
(Rublee et al. 2011). A line's is the line band descriptor, LBD (Zhang and Koch 2013).

Saved maps hold descriptors. A change to what they mean needs a new version of the map's format beside the present one.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from plumb_vio.calibration.camera import Camera
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines import descriptor
from plumb_vio.tracking.lines.fitting import LineImage
from plumb_vio.tracking.lines.table import new_lines
from plumb_vio.tracking.points.affine import AREA, RADIUS, SIDE, sample

WORDS = 4
BITS = 256
PITCH_RAD = 0.005  # between the samples of a corner's patch, so that cameras of any resolution agree

_OFFSETS = np.arange(SIDE) - RADIUS
_WINDOW = np.maximum(1.0 - (_OFFSETS[:, None] ** 2 + _OFFSETS**2) / 8.0**2, 0.0).ravel()
_LEVERS = np.array([np.tile(_OFFSETS, SIDE) * _WINDOW, np.repeat(_OFFSETS, SIDE) * _WINDOW], np.float32)
_SHARES = np.maximum(1.0 - np.abs(np.arange(8) - np.linspace(0.7, 6.3, 4)[:, None]) / 1.9, 0.0)
_POOL = np.einsum("ay,bx->abyx", _SHARES, _SHARES).reshape(16, 64).astype(np.float32)


def of_corners(pyramid: list[Array], camera: Camera, pixels: Array, zoom: float = 1.0, stretch: float = 1.0) -> Array:
    """Histograms of the gradient in 4x4 cells and 8 directions, in a patch that is turned to its brighter side.

    Each of the 128 sums gives two bits: whether it is in the upper half, and in the upper quarter, of them all.
    The patch is `zoom` times the usual size, and `stretch` times as wide as it is high.
    """
    pitch_px = PITCH_RAD * zoom * camera.focal_px
    level = int(np.clip(np.log2(pitch_px) + 0.25, 0, len(pyramid) - 1))
    fine = _histograms(
        pyramid[level], np.ascontiguousarray(pixels, np.float64) / 2**level, pitch_px / 2**level, stretch
    )
    sums = (_POOL @ fine).reshape(-1, 128)
    levels = np.sort(sums, axis=1)[:, [63, 95], None]
    return np.packbits((sums[:, None] > levels).reshape(-1, BITS), axis=1).view("<u8")


def of_lines(pyramid: list[Array], camera: Camera, rays: Array) -> Array:
    """The line band descriptors of (n, 2, 2) segments."""
    lines = new_lines(rays)
    descriptor.describe(LineImage(pyramid[0], pyramid[1], pyramid[2], pyramid[0], camera.lens), lines)
    return np.ascontiguousarray(lines["descriptor"]).view("<u8")


@kernel
def _histograms(image: Array, pixels: Array, pitch: float, stretch: float) -> Array:
    """(n, 64, 8): for each square of 2x2 samples, its gradients split between the two nearest directions."""
    out = np.zeros((len(pixels), 64, 8), np.float32)
    patch = np.empty(AREA, np.float32)
    warp = np.empty(6)
    for n in range(len(pixels)):
        warp[0] = pixels[n, 0]
        warp[1] = pixels[n, 1]
        warp[2] = pitch * stretch
        warp[3] = 0.0
        warp[4] = 0.0
        warp[5] = pitch
        sample(image, warp, 0.0, 0.0, patch)
        right = down = np.float32(0.0)
        for i in range(AREA):
            right += _LEVERS[0, i] * patch[i]
            down += _LEVERS[1, i] * patch[i]
        angle = np.arctan2(down, right)
        warp[2] = pitch * np.cos(angle)
        warp[4] = pitch * np.sin(angle)
        warp[3] = -warp[4]
        warp[5] = warp[2]
        warp[2] *= stretch
        warp[3] *= stretch
        sample(image, warp, 0.0, 0.0, patch)
        for y in range(1, SIDE - 1):
            for x in range(1, SIDE - 1):
                at = np.uint64(SIDE * y + x)
                cell = np.uint64(y // 2 * 8 + x // 2)
                gx = patch[at + np.uint64(1)] - patch[at - np.uint64(1)]
                gy = patch[at + np.uint64(SIDE)] - patch[at - np.uint64(SIDE)]
                left = np.int64(gx < 0)
                up = np.int64(gy < 0)
                steep = np.int64(abs(gy) > abs(gx))
                out[n, cell, np.uint64(left + steep * (2 + up - left))] += abs(abs(gx) - abs(gy))
                out[n, cell, np.uint64(4 + left + 2 * up)] += np.float32(1.414) * min(abs(gx), abs(gy))
    return out


@intrinsic
def _count_ones(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


_ones: Any = _count_ones  # callers do not pass an intrinsic's first parameter, which a type checker cannot know


@kernel
def distance(descriptors: Array, i: int, others: Array, j: int) -> int:
    """The number of bits in which a row of one (n, 4) array differs from a row of another."""
    a = np.uint64(i)
    b = np.uint64(j)
    total = 0
    for word in range(WORDS):
        total += _ones(descriptors[a, word] ^ others[b, word])
    return total
