"""Stereo matching: a correlation search along the epipolar curve, then KLT and affine alignment in the right image."""

import numpy as np

from plumb_vio.calibration.lenses import unproject
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.points import affine, epipolar_search, klt
from plumb_vio.tracking.points.affine import FIT_SIZE, WARP_SIZE, U, V
from plumb_vio.tracking.points.table import Tracks
from plumb_vio.tracking.pyramid import Pyramid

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
    scores = epipolar_search.new_memory()
    baseline_m = np.sqrt(right_T_left[0, 3] ** 2 + right_T_left[1, 3] ** 2 + right_T_left[2, 3] ** 2)
    farthest = -beyond_infinity / baseline_m  # as an inverse depth
    for n in range(len(slots)):
        slot = slots[n]
        guess = tracks.inverse_depths[slot]
        tracks.inverse_depths[slot] = np.nan
        u, v = tracks.warps[slot, U], tracks.warps[slot, V]
        x, y = unproject(lenses[_LEFT], u, v)
        for is_searched in (False, True):
            if is_searched:
                guess = epipolar_search.search(
                    left[1],
                    right[1],
                    lenses[_RIGHT],
                    right_T_left,
                    (u, v, x, y),
                    (farthest, 1.0 / min_depth_m),
                    patches,
                    scores,
                )
            if not affine.transfer(lenses[_LEFT], lenses[_RIGHT], right_T_left, guess, tracks.warps[slot], warp):
                continue
            warp[U], warp[V] = klt.track(left, right, u, v, warp[U], warp[V], 1, patches)
            if not affine.align(right[0], tracks.templates[slot], tracks.inverse_hessians[slot], warp, fits[n], memory):
                continue
            back_u, back_v = klt.track(right, left, warp[U], warp[V], u, v, 1, patches)
            right_x, right_y = unproject(lenses[_RIGHT], warp[U], warp[V])
            inverse_depth = epipolar_search.triangulate(right_T_left, x, y, right_x, right_y)
            if (back_u - u) ** 2 + (back_v - v) ** 2 < klt.ROUND_TRIP_PX**2 and inverse_depth > farthest:
                pixels[n, 0], pixels[n, 1] = warp[U], warp[V]
                tracks.inverse_depths[slot] = inverse_depth
                break
    return pixels, fits
