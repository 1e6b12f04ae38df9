"""Frame-to-frame tracking: KLT from the predicted pixel, a forward-backward check, and affine alignment.

Where the camera travels far in a frame, as on a vehicle, near corners outrun KLT. They are then searched for along
their epipolar curves, and each track's next step and growth are predicted from its depth.
"""

import numpy as np

from plumb_vio.calibration.lenses import unproject
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.points import affine, epipolar_search, klt
from plumb_vio.tracking.points.affine import RESIDUAL, UX, WARP_SIZE, U, V
from plumb_vio.tracking.points.table import Tracks
from plumb_vio.tracking.pyramid import Pyramid

_MAX_ALIGNMENT_STEP_PX = 2.0  # from where KLT ended
_AS_PREDICTED_PX = 3.0
_USUAL_RESIDUAL = 0.04
_USUAL_RESIDUAL_GROWTH = 1.3  # from one frame to the next
_MAX_SEARCHED_RESIDUAL = 0.3  # of a match that has had no forward-backward check
_MAX_TRAVEL = 0.35  # in a frame, as a share of a point's depth
_DEPTH_ERROR = 0.25  # relative, of a depth that narrows the search


@kernel
def track_points(
    old: Pyramid, new: Pyramid, lens: Array, new_T_old: Array, top_level: int, slots: Array, tracks: Tracks
) -> Array:
    """Move these slots into the new frame, and say which were found. Those that were not stay as they were.

    The search starts where the camera's rotation and the track's last parallax put it. A patch that is about there,
    and fits its template about as well as it did, needs neither the coarse levels nor the backward check.
    """
    found = np.zeros(len(slots), np.bool_)
    rotated = np.empty(WARP_SIZE)
    warp = np.empty(WARP_SIZE)
    patches = klt.new_patches()
    memory = affine.new_memory()
    for n in range(len(slots)):
        slot = slots[n]
        if not affine.transfer(lens, lens, new_T_old, 0.0, tracks.warps[slot], rotated):
            continue
        x, y = tracks.warps[slot, U], tracks.warps[slot, V]
        guess_u, guess_v = rotated[U] + tracks.parallax_px[slot, 0], rotated[V] + tracks.parallax_px[slot, 1]
        fit = tracks.fits[slot]
        usual_residual = _USUAL_RESIDUAL_GROWTH * fit[RESIDUAL] + _USUAL_RESIDUAL
        for is_thorough in (False, True):
            u, v = klt.track(old, new, x, y, guess_u, guess_v, top_level if is_thorough else 1, patches)
            du, dv = u - guess_u, v - guess_v
            if is_thorough:
                back_x, back_y = klt.track(new, old, u, v, x + 0.5 * du, y + 0.5 * dv, top_level, patches)
                if (back_x - x) ** 2 + (back_y - y) ** 2 > klt.ROUND_TRIP_PX**2:
                    break
            elif du * du + dv * dv > _AS_PREDICTED_PX**2:
                continue
            warp[U], warp[V] = u, v
            for k in range(UX, WARP_SIZE):
                warp[k] = rotated[k] * tracks.zooms[slot]
            if (
                affine.align(new[0], tracks.templates[slot], tracks.inverse_hessians[slot], warp, fit, memory)
                and (warp[U] - u) ** 2 + (warp[V] - v) ** 2 < _MAX_ALIGNMENT_STEP_PX**2
                and (is_thorough or fit[RESIDUAL] < usual_residual)
            ):
                found[n] = True
                _move(tracks, slot, rotated, warp)
                break
    return found


@kernel
def _move(tracks: Tracks, slot: int, rotated: Array, warp: Array) -> None:
    """Give a track its new warp. `rotated` is where the camera's rotation alone would have put it."""
    tracks.parallax_px[slot, 0], tracks.parallax_px[slot, 1] = warp[U] - rotated[U], warp[V] - rotated[V]
    for k in range(WARP_SIZE):
        tracks.warps[slot, k] = warp[k]


@kernel
def search_points(
    old: Pyramid, new: Pyramid, lens: Array, new_T_old: Array, travel_m: float, slots: Array, tracks: Tracks
) -> Array:
    """As `track_points`, along the epipolar curves. The translation is of unit length, and `travel_m` may be NaN."""
    found = np.zeros(len(slots), np.bool_)
    warp = np.empty(WARP_SIZE)
    rotated = np.empty(WARP_SIZE)
    patches = klt.new_patches()
    memory = affine.new_memory()
    scores = epipolar_search.new_memory()
    for n in range(len(slots)):
        slot = slots[n]
        u, v = tracks.warps[slot, U], tracks.warps[slot, V]
        x, y = unproject(lens, u, v)
        expected = tracks.inverse_depths[slot] * travel_m
        bounds = (0.0, _MAX_TRAVEL)
        if expected > 0.0:
            bounds = ((1.0 - _DEPTH_ERROR) * expected - 0.005, (1.0 + _DEPTH_ERROR) * expected + 0.005)
        inverse_depth = epipolar_search.search(old[1], new[1], lens, new_T_old, (u, v, x, y), bounds, patches, scores)
        if not affine.transfer(lens, lens, new_T_old, inverse_depth, tracks.warps[slot], warp):
            continue
        guess_u, guess_v = warp[U], warp[V]
        fit = tracks.fits[slot]
        if not affine.align(new[0], tracks.templates[slot], tracks.inverse_hessians[slot], warp, fit, memory):
            continue
        is_near = (warp[U] - guess_u) ** 2 + (warp[V] - guess_v) ** 2 < (1.5 * _MAX_ALIGNMENT_STEP_PX) ** 2
        if (
            is_near
            and fit[RESIDUAL] < _MAX_SEARCHED_RESIDUAL
            and affine.transfer(lens, lens, new_T_old, 0.0, tracks.warps[slot], rotated)
        ):
            found[n] = True
            _move(tracks, slot, rotated, warp)
    return found


@kernel
def inverse_depths(new_T_old: Array, old_rays: Array, new_rays: Array) -> Array:
    """In the old frame, and in units of the translation."""
    out = np.empty(len(old_rays))
    for n in range(len(out)):
        out[n] = epipolar_search.triangulate(new_T_old, old_rays[n, 0], old_rays[n, 1], new_rays[n, 0], new_rays[n, 1])
    return out


@kernel
def copy_neighbours(slots: Array, pixels: Array, known: Array, known_pixels: Array, tracks: Tracks) -> None:
    """Expect each of these slots to move as the nearest of the `known` ones does."""
    for n in range(len(slots)):
        nearest = -1
        least = np.inf
        for k in range(len(known)):
            distance = (pixels[n, 0] - known_pixels[k, 0]) ** 2 + (pixels[n, 1] - known_pixels[k, 1]) ** 2
            if distance < least:
                least = distance
                nearest = known[k]
        for axis in range(2):
            tracks.parallax_px[slots[n], axis] = 0.0 if nearest < 0 else tracks.parallax_px[nearest, axis]
        tracks.zooms[slots[n]] = 1.0 if nearest < 0 else tracks.zooms[nearest]
