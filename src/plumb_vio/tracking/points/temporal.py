"""Frame-to-frame tracking: KLT from the predicted pixel, a forward-backward check, and affine alignment."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.points import affine, klt
from plumb_vio.tracking.points.affine import WARP_SIZE, U, V
from plumb_vio.tracking.points.table import Tracks
from plumb_vio.tracking.pyramid import Pyramid

_MAX_ALIGNMENT_STEP_PX = 2.0  # from where KLT ended


@kernel
def track_points(
    old: Pyramid, new: Pyramid, lens: Array, new_T_old: Array, top_level: int, slots: Array, tracks: Tracks
) -> Array:
    """Move these slots into the new frame, and say which were found. Those that were not stay as they were.

    The search starts where the camera's rotation and the track's last parallax put it.
    """
    found = np.zeros(len(slots), np.bool_)
    warp = np.empty(WARP_SIZE)
    patches = klt.new_patches()
    memory = affine.new_memory()
    for n in range(len(slots)):
        slot = slots[n]
        if not affine.transfer(lens, lens, new_T_old, 0.0, tracks.warps[slot], warp):
            continue
        x, y = tracks.warps[slot, U], tracks.warps[slot, V]
        rotated_u, rotated_v = warp[U], warp[V]
        guess_u, guess_v = rotated_u + tracks.parallax_px[slot, 0], rotated_v + tracks.parallax_px[slot, 1]
        u, v = klt.track(old, new, x, y, guess_u, guess_v, top_level, patches)
        back_x, back_y = klt.track(new, old, u, v, x + 0.5 * (u - guess_u), y + 0.5 * (v - guess_v), top_level, patches)
        if (back_x - x) ** 2 + (back_y - y) ** 2 > klt.ROUND_TRIP_PX**2:
            continue
        warp[U], warp[V] = u, v
        if not affine.align(
            new[0], tracks.templates[slot], tracks.inverse_hessians[slot], warp, tracks.fits[slot], memory
        ):
            continue
        if (warp[U] - u) ** 2 + (warp[V] - v) ** 2 < _MAX_ALIGNMENT_STEP_PX**2:
            found[n] = True
            tracks.parallax_px[slot, 0], tracks.parallax_px[slot, 1] = warp[U] - rotated_u, warp[V] - rotated_v
            for k in range(WARP_SIZE):
                tracks.warps[slot, k] = warp[k]
    return found
