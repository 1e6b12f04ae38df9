"""Evenly spread Shi-Tomasi corners (Shi and Tomasi, "Good features to track", 1994)."""

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

_CELL = 4  # each such square of the half-size image offers its best corner
_THINNING_PX = 16
_WIDE_SPACING = 1.25  # times the usual: at this, the whole image has room for fewer corners than the budget
_MARGIN = 5
_MIN_EIGENVALUE_RATIO = 0.08  # least ratio of the structure tensor's eigenvalues: below it the spot is an edge
_ABOVE_NOISE = 3.0
_MIN_SPACING_PX = 12.0


def candidates(half: Array) -> Array:
    """Pixels of the full image, strongest first, of the corners that stand out of the half-size image's noise."""
    found, scores, weakest = _best_in_cells(half)
    # The flattest tenth of the image shows how strong a corner noise alone can make.
    textured = weakest[weakest > 0]
    noise = np.partition(textured, len(textured) // 10)[len(textured) // 10] if len(textured) else 0.0
    keep = np.flatnonzero(scores > min(max(_ABOVE_NOISE * 4.0 * noise, 0.3), 8.0))
    return 2.0 * found[keep[np.argsort(-scores[keep], kind="stable")]]


@kernel
def first_in_cells(candidates: Array, width: int, height: int) -> Array:
    """Which candidates are the first in their square of `_THINNING_PX`. The others could hardly be chosen."""
    is_taken = np.zeros((height // _THINNING_PX + 1, width // _THINNING_PX + 1), np.bool_)
    is_first = np.zeros(len(candidates), np.bool_)
    for n in range(len(candidates)):
        row, column = int(candidates[n, 1]) // _THINNING_PX, int(candidates[n, 0]) // _THINNING_PX
        is_first[n] = not is_taken[row, column]
        is_taken[row, column] = True
    return is_first


def choose(image: Array, candidates: Array, taken: Array, budget: int) -> Array:
    """Sub-pixel corners that fill the gaps between the taken pixels, up to `budget` in all."""
    spacing = max(0.7 * np.sqrt(image.size / budget), _MIN_SPACING_PX)
    chosen = _spread(candidates, np.ascontiguousarray(taken), budget, spacing).astype(np.float32)
    if len(chosen):
        cv2.cornerSubPix(image, chosen, (3, 3), (-1, -1), (cv2.TERM_CRITERIA_COUNT, 2, 0.0))
    return chosen


@kernel
def _best_in_cells(image: Array) -> tuple[Array, Array, Array]:
    """For each cell its best pixel, that pixel's smaller eigenvalue (0 on an edge), and the cell's lowest one."""
    height, width = image.shape
    columns = width // _CELL + 1
    cells = (height // _CELL + 1) * columns
    found = np.zeros((cells, 2))
    scores = np.zeros(cells)
    weakest = np.zeros(cells)
    products = np.zeros((5, 3, width), np.float32)
    sums = np.zeros((3, width), np.float32)
    eigen = np.zeros((3, width), np.float32)
    largest = np.zeros((3, width), np.float32)
    half = np.float32(0.5)
    for y in range(1, height - 1):
        above = image[y - 1]
        here = image[y]
        below = image[y + 1]
        ring = products[y % 5]
        for x in range(width - 2):
            gx = half * (np.float32(here[x + 2]) - np.float32(here[x]))
            gy = half * (np.float32(below[x + 1]) - np.float32(above[x + 1]))
            ring[0, x + 1], ring[1, x + 1], ring[2, x + 1] = gx * gx, gx * gy, gy * gy
        for k in range(3):
            for x in range(width):
                upper = products[0, k, x] + products[1, k, x] + products[2, k, x]
                sums[k, x] = (upper + products[3, k, x] + products[4, k, x]) * np.float32(0.04)
        small, large = eigen[y % 3], largest[y % 3]  # of row y - 2
        for x in range(width - 4):
            xx = sums[0, x] + sums[0, x + 1] + sums[0, x + 2] + sums[0, x + 3] + sums[0, x + 4]
            xy = sums[1, x] + sums[1, x + 1] + sums[1, x + 2] + sums[1, x + 3] + sums[1, x + 4]
            yy = sums[2, x] + sums[2, x + 1] + sums[2, x + 2] + sums[2, x + 3] + sums[2, x + 4]
            root = np.sqrt(half * half * (xx - yy) * (xx - yy) + xy * xy)
            small[x + 2] = half * (xx + yy) - root
            large[x + 2] = half * (xx + yy) + root
        row = y - 3
        if _MARGIN <= row < height - _MARGIN:
            before = eigen[(y + 1) % 3]
            middle = eigen[(y + 2) % 3]
            large = largest[(y + 2) % 3]
            for x in range(_MARGIN, width - _MARGIN):
                score = middle[x]
                peak = (score > middle[x - 1]) & (score >= middle[x + 1]) & (score > before[x]) & (score >= small[x])
                if peak:
                    cell = row // _CELL * columns + x // _CELL
                    weakest[cell] = score if weakest[cell] == 0.0 else min(weakest[cell], score)
                    if score > scores[cell] and score > _MIN_EIGENVALUE_RATIO * large[x]:
                        found[cell, 0] = x
                        found[cell, 1] = row
                        scores[cell] = score
    return found, scores, weakest


@kernel
def _spread(candidates: Array, taken: Array, budget: int, spacing: float) -> Array:
    """Take the strongest corners that keep a wide spacing, and then those that keep less and less.

    So a strongly textured thing cannot take the budget from the rest of the view.
    """
    clearance = np.empty(len(candidates))
    for i in range(len(candidates)):
        clearance[i] = 1e12
    chosen = np.empty((max(budget - len(taken), 0), 2))
    count = 0
    us, vs = candidates[:, 0].copy(), candidates[:, 1].copy()
    for j in range(len(taken)):
        for i in range(len(us)):
            clearance[i] = min(clearance[i], (us[i] - taken[j, 0]) ** 2 + (vs[i] - taken[j, 1]) ** 2)
    for distance in (_WIDE_SPACING * spacing, spacing, 0.5 * (spacing + _MIN_SPACING_PX), _MIN_SPACING_PX):
        for j in range(len(us)):
            if count < len(chosen) and clearance[j] >= distance**2:
                chosen[count, 0], chosen[count, 1] = us[j], vs[j]
                count += 1
                for i in range(len(us)):
                    clearance[i] = min(clearance[i], (us[i] - us[j]) ** 2 + (vs[i] - vs[j]) ** 2)
    return chosen[:count]
