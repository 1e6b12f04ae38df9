"""Stereo matching: a correlation search along the epipolar curve, then KLT and affine alignment in the right image."""

import numpy as np

from plumb_vio.calibration.lenses import AXIAL_GAIN, FX, project, unproject
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.points import affine, klt
from plumb_vio.tracking.points.affine import FIT_SIZE, WARP_SIZE, U, V
from plumb_vio.tracking.points.table import Tracks
from plumb_vio.tracking.pyramid import Pyramid

_STEP_PX = 2.0  # of disparity, between the places that are tried
_MAX_STEPS = 150
_MIN_CORRELATION = 0.7
_LEFT, _RIGHT = 0, 1


@kernel
def match_points(
    left: Pyramid,
    right: Pyramid,
    lenses: Array,
    right_T_left: Array,
    min_depth_m: float,
    beyond_infinity: float,
    slots: Array,
    tracks: Tracks,
) -> tuple[Array, Array]:
    """The right camera's pixels (NaN where not found) and fits. Updates the inverse depths, which seed the search.

    A calibration's error can put a far point `beyond_infinity`, by that angle. The caller tests the epipolar error.
    """
    pixels = np.full((len(slots), 2), np.nan)
    fits = np.ones((len(slots), FIT_SIZE))
    warp = np.empty(WARP_SIZE)
    patches = klt.new_patches()
    memory = affine.new_memory()
    focal_px = lenses[_RIGHT, FX] * lenses[_RIGHT, AXIAL_GAIN]
    baseline_m = np.sqrt(right_T_left[0, 3] ** 2 + right_T_left[1, 3] ** 2 + right_T_left[2, 3] ** 2)
    step = _STEP_PX / (focal_px * baseline_m)  # of inverse depth
    first = -int(beyond_infinity * focal_px / _STEP_PX + 0.5)
    scores = np.empty(min(int(1.0 / min_depth_m / step), _MAX_STEPS) + 2 - first)
    for n in range(len(slots)):
        slot = slots[n]
        guess = tracks.inverse_depths[slot]
        tracks.inverse_depths[slot] = np.nan
        u, v = tracks.warps[slot, U], tracks.warps[slot, V]
        x, y = unproject(lenses[_LEFT], u, v)
        if np.isnan(guess):
            klt.sample(left[1], 0.5 * u, 0.5 * v, patches, klt.SOURCE)
            guess = _search_epipolar(right[1], lenses[_RIGHT], right_T_left, x, y, first, step, patches, scores)
        if not affine.transfer(lenses[_LEFT], lenses[_RIGHT], right_T_left, guess, tracks.warps[slot], warp):
            continue
        warp[U], warp[V] = klt.track(left, right, u, v, warp[U], warp[V], 1, patches)
        if not affine.align(right[0], tracks.templates[slot], tracks.inverse_hessians[slot], warp, fits[n], memory):
            continue
        back_u, back_v = klt.track(right, left, warp[U], warp[V], u, v, 1, patches)
        has_returned = (back_u - u) ** 2 + (back_v - v) ** 2 < klt.ROUND_TRIP_PX**2
        right_x, right_y = unproject(lenses[_RIGHT], warp[U], warp[V])
        inverse_depth = _triangulate(right_T_left, x, y, right_x, right_y)
        if has_returned and inverse_depth > (first - 1) * step:
            pixels[n, 0], pixels[n, 1] = warp[U], warp[V]
            tracks.inverse_depths[slot] = inverse_depth
    return pixels, fits


@kernel
def _search_epipolar(
    half: Array, lens: Array, t: Array, x: float, y: float, first: int, step: float, patches: Array, scores: Array
) -> float:
    """The inverse depth at which the source patch's zero-mean normalized cross-correlation is clearly best, or NaN."""
    norm = klt.remove_mean(patches, klt.SOURCE)
    best = 0
    for k in range(len(scores)):
        inverse_depth = (first + k) * step
        z = t[2, 0] * x + t[2, 1] * y + t[2, 2] + t[2, 3] * inverse_depth
        right_x = (t[0, 0] * x + t[0, 1] * y + t[0, 2] + t[0, 3] * inverse_depth) / z
        right_y = (t[1, 0] * x + t[1, 1] * y + t[1, 2] + t[1, 3] * inverse_depth) / z
        u, v, _, _, _, _ = project(lens, right_x, right_y)
        scores[k] = -1.0
        if z > 0.1 and 0.0 < u < 2.0 * half.shape[1] and 0.0 < v < 2.0 * half.shape[0]:
            klt.sample(half, 0.5 * u, 0.5 * v, patches, klt.TARGET)
            target_norm = klt.remove_mean(patches, klt.TARGET)
            scores[k] = klt.dot(patches, klt.SOURCE, klt.TARGET) / (norm * target_norm)
        if scores[k] > scores[best]:
            best = k
    for k in range(len(scores)):
        if abs(k - best) > 2 and 1.0 - scores[k] < 1.5 * (1.0 - scores[best]) + 0.02:
            return np.nan
    return (first + best) * step if scores[best] > _MIN_CORRELATION else np.nan


@kernel
def _triangulate(t: Array, x: float, y: float, right_x: float, right_y: float) -> float:
    """The inverse depth that best explains the right ray."""
    z = t[2, 0] * x + t[2, 1] * y + t[2, 2]
    ex = right_x * z - (t[0, 0] * x + t[0, 1] * y + t[0, 2])
    ey = right_y * z - (t[1, 0] * x + t[1, 1] * y + t[1, 2])
    dx, dy = t[0, 3] - right_x * t[2, 3], t[1, 3] - right_y * t[2, 3]
    return (ex * dx + ey * dy) / (dx * dx + dy * dy)
