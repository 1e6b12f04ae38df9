"""Finding each track again: in the next frame, and in the right camera."""

import numpy as np

from plumb_vio.calibration.lenses import project, unproject
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking import anchors, flow
from plumb_vio.tracking.pyramid import Pyramid

MAX_UNEXPLAINED = 0.5  # share of a patch's contrast that its anchor need not explain
ROUND_TRIP_PX = 1.5  # forward then backward, or left to right and back, must return this near
EPIPOLAR_PX = 2.0
NEAREST_M = 0.25


@kernel
def carry(source: Array, target: Array, target_T_source: Array, inverse_depth: float, warp: Array, out: Array) -> bool:
    """The warp that a patch at this inverse depth has in another camera, given both lenses."""
    x, y = unproject(source, warp[0], warp[1])
    t = target_T_source
    z = t[2, 0] * x + t[2, 1] * y + t[2, 2] + t[2, 3] * inverse_depth
    if not z > 0.1:
        return False
    tx = (t[0, 0] * x + t[0, 1] * y + t[0, 2] + t[0, 3] * inverse_depth) / z
    ty = (t[1, 0] * x + t[1, 1] * y + t[1, 2] + t[1, 3] * inverse_depth) / z
    _, _, ux, uy, vx, vy = project(source, x, y)
    out[0], out[1], px, py, qx, qy = project(target, tx, ty)
    for column in range(2):
        du, dv = warp[2 + column], warp[4 + column]
        dx, dy = (vy * du - uy * dv) / (ux * vy - uy * vx), (ux * dv - vx * du) / (ux * vy - uy * vx)
        dz = t[2, 0] * dx + t[2, 1] * dy
        ex, ey = (t[0, 0] * dx + t[0, 1] * dy - tx * dz) / z, (t[1, 0] * dx + t[1, 1] * dy - ty * dz) / z
        out[2 + column], out[4 + column] = px * ex + py * ey, qx * ex + qy * ey
    return abs(out[0]) + abs(out[1]) < 1e5


@kernel
def follow_tracks(
    old: Pyramid,
    new: Pyramid,
    lens: Array,
    new_T_old: Array,
    top: int,
    slots: Array,
    warps: Array,
    drifts: Array,
    bases: Array,
    solvers: Array,
    fits: Array,
) -> Array:
    """Move these slots into the new frame, and say which were found. Those that were not stay as they were.

    The search starts where the gyro's rotation and the track's *drift* (its last motion beyond that) put it.
    """
    found, warp = np.zeros(len(slots), np.bool_), np.empty(6)
    patches, patch, work = flow.scratch(), np.empty(anchors.AREA, np.float32), np.empty((3, 6))
    for n in range(len(slots)):
        slot = slots[n]
        if not carry(lens, lens, new_T_old, 0.0, warps[slot], warp):
            continue
        x, y, turned_u, turned_v = warps[slot, 0], warps[slot, 1], warp[0], warp[1]
        guess_u, guess_v = turned_u + drifts[slot, 0], turned_v + drifts[slot, 1]
        u, v = flow.follow(old, new, x, y, guess_u, guess_v, top, patches)
        back_x, back_y = flow.follow(new, old, u, v, x + 0.5 * (u - guess_u), y + 0.5 * (v - guess_v), top, patches)
        if (back_x - x) ** 2 + (back_y - y) ** 2 > ROUND_TRIP_PX**2:
            continue
        warp[0], warp[1] = u, v
        aligned = anchors.align(new[0], bases[slot], solvers[slot], warp, fits[slot], patch, work)
        if aligned and fits[slot, 3] < MAX_UNEXPLAINED and (warp[0] - u) ** 2 + (warp[1] - v) ** 2 < 4.0:
            found[n] = True
            drifts[slot, 0], drifts[slot, 1] = warp[0] - turned_u, warp[1] - turned_v
            for k in range(6):
                warps[slot, k] = warp[k]
    return found


@kernel
def match_right(
    left: Pyramid,
    right: Pyramid,
    lenses: Array,
    right_T_left: Array,
    slots: Array,
    warps: Array,
    inverse_depths: Array,
    bases: Array,
    solvers: Array,
) -> tuple[Array, Array]:
    """The right camera's pixels (NaN where not found) and fits. Updates `inverse_depths`, which seed the search."""
    pixels, fits, warp = np.empty((len(slots), 2)), np.ones((len(slots), 4)), np.empty(6)
    patches, patch, work = flow.scratch(), np.empty(anchors.AREA, np.float32), np.empty((3, 6))
    t = right_T_left
    stride = 2.0 / (lenses[1, 0] * np.sqrt(t[0, 3] ** 2 + t[1, 3] ** 2 + t[2, 3] ** 2))  # two pixels of disparity
    scores = np.empty(min(int(1.0 / NEAREST_M / stride), 150) + 2)
    for n in range(len(slots)):
        slot = slots[n]
        known, inverse_depths[slot] = inverse_depths[slot], np.nan
        pixels[n, 0] = pixels[n, 1] = np.nan
        x, y = warps[slot, 0], warps[slot, 1]
        ray_x, ray_y = unproject(lenses[0], x, y)
        if np.isnan(known):
            flow.sample(left[1], 0.5 * x, 0.5 * y, patches, 0)
            known = _scan(right[1], lenses[1], t, ray_x, ray_y, stride, patches, scores)
        if not carry(lenses[0], lenses[1], t, known, warps[slot], warp):
            continue
        u, v = flow.follow(left, right, x, y, warp[0], warp[1], 1, patches)
        warp[0], warp[1] = u, v
        if not anchors.align(right[0], bases[slot], solvers[slot], warp, fits[n], patch, work):
            continue
        back_x, back_y = flow.follow(right, left, warp[0], warp[1], x, y, 1, patches)
        seen_x, seen_y = unproject(lenses[1], warp[0], warp[1])
        inverse_depth, miss = _triangulate(t, ray_x, ray_y, seen_x, seen_y)
        returned = (back_x - x) ** 2 + (back_y - y) ** 2 < ROUND_TRIP_PX**2
        if returned and fits[n, 3] < MAX_UNEXPLAINED and miss * lenses[1, 0] < EPIPOLAR_PX and inverse_depth > -stride:
            pixels[n, 0], pixels[n, 1], inverse_depths[slot] = warp[0], warp[1], inverse_depth
    return pixels, fits


@kernel
def _scan(
    image: Array, lens: Array, t: Array, x: float, y: float, stride: float, patches: Array, scores: Array
) -> float:
    """The inverse depth at which the first patch clearly correlates best along the epipolar curve, or NaN."""
    norm, best = flow.centre(patches, 0), 0
    for k in range(len(scores)):
        z = t[2, 0] * x + t[2, 1] * y + t[2, 2] + t[2, 3] * k * stride
        rx = (t[0, 0] * x + t[0, 1] * y + t[0, 2] + t[0, 3] * k * stride) / z
        ry = (t[1, 0] * x + t[1, 1] * y + t[1, 2] + t[1, 3] * k * stride) / z
        u, v, _, _, _, _ = project(lens, rx, ry)
        scores[k] = -1.0
        if z > 0.1 and 0.0 < u < 2.0 * image.shape[1] and 0.0 < v < 2.0 * image.shape[0]:
            flow.sample(image, 0.5 * u, 0.5 * v, patches, 1)
            other = flow.centre(patches, 1)
            scores[k] = flow.dot(patches, 0, 1) / (norm * other)
        if scores[k] > scores[best]:
            best = k
    for k in range(len(scores)):
        if abs(k - best) > 2 and 1.0 - scores[k] < 1.5 * (1.0 - scores[best]) + 0.02:
            return np.nan
    return best * stride if scores[best] > 0.7 else np.nan


@kernel
def _triangulate(t: Array, x: float, y: float, seen_x: float, seen_y: float) -> tuple[float, float]:
    """The inverse depth that best explains the second ray, and that ray's distance from the epipolar line."""
    z = t[2, 0] * x + t[2, 1] * y + t[2, 2]
    ex, ey = seen_x * z - (t[0, 0] * x + t[0, 1] * y + t[0, 2]), seen_y * z - (t[1, 0] * x + t[1, 1] * y + t[1, 2])
    dx, dy = t[0, 3] - seen_x * t[2, 3], t[1, 3] - seen_y * t[2, 3]
    return (ex * dx + ey * dy) / (dx * dx + dy * dy), abs(ex * dy - ey * dx) / np.sqrt(dx * dx + dy * dy)
