"""Guided matching: a search by zero-mean normalized cross-correlation along a corner's epipolar curve.

It serves the right image of a stereo pair, and the next frame where the flow is too large for KLT.
"""

import numpy as np

from plumb_vio.calibration.lenses import project
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.points import klt
from plumb_vio.tracking.simd import slanted_row

STEP_PX = 2.0  # between the places that are tried
MAX_STEPS = 160
_MIN_CORRELATION = 0.7
_RESAMPLED_ZOOM = 0.04  # the source patch is taken again when the magnification has changed by this share
_SCORE, _INVERSE_DEPTH = range(2)


@kernel
def new_memory() -> Array:
    """Working memory for `search`."""
    return np.empty((2, MAX_STEPS))


@kernel
def _sample_source(half: Array, u: float, v: float, pitch: float, patches: Array) -> float:
    """The patch round a pixel of the full-size image, with its samples `pitch` apart. Returns its norm."""
    reach = 0.5 * (klt.SIDE - 1) * pitch
    for i in range(klt.SIDE):
        x, y = np.float32(0.5 * u - reach), np.float32(0.5 * v - reach + i * pitch)
        slanted_row(half, patches, klt.SOURCE * klt.AREA + i * klt.SIDE, x, y, np.float32(pitch), 0.0)
    return klt.remove_mean(patches, klt.SOURCE)


@kernel
def search(
    source: Array,
    target: Array,
    target_lens: Array,
    t: Array,
    corner: tuple[float, float, float, float],
    inverse_depths: tuple[float, float],
    patches: Array,
    memory: Array,
) -> float:
    """The inverse depth, between these two, at which a corner clearly correlates best; or NaN.

    The images are of half size, `t` is target_T_source, and `corner` the source's pixel and ray.
    """
    source_u, source_v, x, y = corner
    inverse_depth, last = inverse_depths
    far_x = t[0, 0] * x + t[0, 1] * y + t[0, 2]
    far_y = t[1, 0] * x + t[1, 1] * y + t[1, 2]
    far_z = t[2, 0] * x + t[2, 1] * y + t[2, 2]
    pitch = norm = 0.0
    count = best = 0
    while count < MAX_STEPS and inverse_depth <= last:
        z = far_z + t[2, 3] * inverse_depth
        if not z > 0.1:
            break
        target_x, target_y = (far_x + t[0, 3] * inverse_depth) / z, (far_y + t[1, 3] * inverse_depth) / z
        u, v, ux, uy, vx, vy = project(target_lens, target_x, target_y)
        memory[_SCORE, count] = -1.0
        memory[_INVERSE_DEPTH, count] = inverse_depth
        if 0.0 < u < 2.0 * target.shape[1] and 0.0 < v < 2.0 * target.shape[0]:
            if abs(z / far_z - pitch) > _RESAMPLED_ZOOM * pitch:
                pitch = z / far_z
                norm = _sample_source(source, source_u, source_v, pitch, patches)
            memory[_SCORE, count] = klt.correlation(target, 0.5 * u, 0.5 * v, patches) / norm
        elif pitch > 0.0:  # the curve has left the image
            break
        if memory[_SCORE, count] > memory[_SCORE, best]:
            best = count
        count += 1
        dx, dy = (t[0, 3] - target_x * t[2, 3]) / z, (t[1, 3] - target_y * t[2, 3]) / z
        inverse_depth += STEP_PX / np.sqrt((ux * dx + uy * dy) ** 2 + (vx * dx + vy * dy) ** 2 + 1e-9)
    if count == 0 or memory[_SCORE, best] < _MIN_CORRELATION:
        return np.nan
    for k in range(count):
        if abs(k - best) > 2 and 1.0 - memory[_SCORE, k] < 1.5 * (1.0 - memory[_SCORE, best]) + 0.02:
            return np.nan
    return memory[_INVERSE_DEPTH, best]


@kernel
def triangulate(t: Array, x: float, y: float, target_x: float, target_y: float) -> float:
    """The inverse depth of the source's ray (x, y) that best explains the target's."""
    z = t[2, 0] * x + t[2, 1] * y + t[2, 2]
    ex = target_x * z - (t[0, 0] * x + t[0, 1] * y + t[0, 2])
    ey = target_y * z - (t[1, 0] * x + t[1, 1] * y + t[1, 2])
    dx, dy = t[0, 3] - target_x * t[2, 3], t[1, 3] - target_y * t[2, 3]
    return (ex * dx + ey * dy) / (dx * dx + dy * dy + 1e-12)
