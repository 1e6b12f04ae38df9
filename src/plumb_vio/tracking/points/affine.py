"""Affine alignment of each track to its template, the patch where it began. This keeps KLT tracks from drifting.

The idea is Shi and Tomasi's ("Good features to track", 1994). The solver is the inverse compositional algorithm with
gain and offset projected out (Baker and Matthews, "Lucas-Kanade 20 years on", 2004).
"""

import numpy as np

from plumb_vio.calibration.lenses import project, unproject
from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.records import Array
from plumb_vio.tracking.simd import LANES, slanted_row

SIDE = 2 * LANES
RADIUS = (SIDE - 1) / 2
AREA = SIDE * SIDE

# A *warp* takes a template's (x, y) to the image's pixel (U + UX x + UY y, V + VX x + VY y).
U, V, UX, UY, VX, VY = range(6)
WARP_SIZE = 6
CENTRE = slice(U, V + 1)
SHAPE = slice(UX, VY + 1)
# A *template* has one row for the steepest-descent image of each part of a warp, and then the patch itself.
PATCH = WARP_SIZE
TEMPLATE_ROWS = PATCH + 1
# A *fit* is the covariance of the aligned centre, and the residual's energy as a share of the template's.
COVARIANCE_UU, COVARIANCE_UV, COVARIANCE_VV, RESIDUAL = range(4)
FIT_SIZE = 4

MAX_RESIDUAL = 0.5
_SHAPE_PRIOR = 1.0e4  # (grey levels / change of shape a frame) squared: holds what the patch cannot tell
_BORDER_PX = 3.0  # how near to the image's edge a centre may come
_ITERATIONS = 8


@kernel
def sample(image: Array, warp: Array, x0: float, y0: float, out: Array) -> None:
    """Interpolate the warped patch, shifted by (x0, y0) in its own axes."""
    u, ux, uy = warp[U], warp[UX], warp[UY]
    v, vx, vy = warp[V], warp[VX], warp[VY]
    du, dv = np.float32(ux), np.float32(vx)
    for at in range(0, AREA, LANES):
        x, y = x0 + at % SIDE - RADIUS, y0 + at // SIDE - RADIUS
        slanted_row(image, out, at, np.float32(u + ux * x + uy * y), np.float32(v + vx * x + vy * y), du, dv)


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
def take_templates(image: Array, slots: Array, warps: Array, templates: Array, inverse_hessians: Array) -> None:
    """Take new templates at the centres of these slots' warps."""
    other = np.empty(AREA, np.float32)
    for slot in slots:
        warp = warps[slot]
        template = templates[slot]
        hessian = inverse_hessians[slot]
        warp[UX] = warp[VY] = 1.0
        warp[UY] = warp[VX] = 0.0
        sample(image, warp, 0.0, 0.0, template[PATCH])
        for axis in range(2):
            sample(image, warp, 0.5 * (1 - axis), 0.5 * axis, template[axis])
            sample(image, warp, -0.5 * (1 - axis), -0.5 * axis, other)
            for i in range(AREA):
                template[axis, i] -= other[i]
                template[UX + 2 * axis, i] = template[axis, i] * (i % SIDE - RADIUS)
                template[UY + 2 * axis, i] = template[axis, i] * (i // SIDE - RADIUS)
        _remove_mean(template[PATCH])
        energy = _dot(template[PATCH], template[PATCH]) + 1e-6
        for k in range(WARP_SIZE):
            _remove_mean(template[k])
            share = np.float32(_dot(template[k], template[PATCH]) / energy)
            for i in range(AREA):
                template[k, i] -= share * template[PATCH, i]
            for j in range(k + 1):
                hessian[k, j] = hessian[j, k] = _dot(template[k], template[j])
            hessian[k, k] += _SHAPE_PRIOR if k >= UX else 1e-3
        invert_definite(hessian)


@kernel
def new_memory() -> tuple[Array, Array]:
    """Working memory for `align`."""
    return np.empty(AREA, np.float32), np.empty((3, WARP_SIZE))


@kernel
def align(
    image: Array, template: Array, inverse_hessian: Array, warp: Array, fit: Array, memory: tuple[Array, Array]
) -> bool:
    """Refine `warp` and fill `fit`. False if it does not converge, or the patch is too unlike its template."""
    patch, vectors = memory
    gradient, step, total_step = vectors[0], vectors[1], vectors[2]
    height, width = image.shape
    energy = _dot(template[PATCH], template[PATCH]) + 1e-6
    for k in range(WARP_SIZE):
        total_step[k] = 0.0
    for iteration in range(_ITERATIONS):
        if not (_BORDER_PX < warp[U] < width - 1 - _BORDER_PX and _BORDER_PX < warp[V] < height - 1 - _BORDER_PX):
            return False
        sample(image, warp, 0.0, 0.0, patch)
        _remove_mean(patch)
        gain = _dot(patch, template[PATCH]) / energy
        if not gain > 0.05:
            return False
        for k in range(WARP_SIZE):
            gradient[k] = _dot(patch, template[k]) / gain + (_SHAPE_PRIOR * total_step[k] if k >= UX else 0.0)
        decrease = 0.0
        for k in range(WARP_SIZE):
            step[k] = 0.0
            for j in range(WARP_SIZE):
                step[k] -= inverse_hessian[k, j] * gradient[j]
            total_step[k] += step[k]
            decrease -= step[k] * gradient[k]
        for axis in range(2):
            by_x, by_y = warp[UX + 2 * axis], warp[UY + 2 * axis]
            warp[axis] += by_x * step[U] + by_y * step[V]
            warp[UX + 2 * axis] += by_x * step[UX] + by_y * step[VX]
            warp[UY + 2 * axis] += by_x * step[UY] + by_y * step[VY]
        if step[U] ** 2 + step[V] ** 2 < (0.05 if iteration < 4 else 0.2) ** 2:
            residual = max(_dot(patch, patch) / gain**2 - energy - decrease, 0.0)
            _set_covariance(inverse_hessian, warp, residual / AREA, fit)
            fit[RESIDUAL] = residual / energy
            return fit[RESIDUAL] < MAX_RESIDUAL
    return False


@kernel
def _set_covariance(inverse_hessian: Array, warp: Array, variance: float, fit: Array) -> None:
    """Carry the centre's covariance from the template's axes into the image's."""
    for index, i, j in ((COVARIANCE_UU, UX, UX), (COVARIANCE_UV, UX, VX), (COVARIANCE_VV, VX, VX)):
        first = warp[i] * inverse_hessian[U, U] + warp[i + 1] * inverse_hessian[V, U]
        second = warp[i] * inverse_hessian[U, V] + warp[i + 1] * inverse_hessian[V, V]
        fit[index] = variance * (first * warp[j] + second * warp[j + 1])


@kernel
def transfer(
    source_lens: Array, target_lens: Array, target_T_source: Array, inverse_depth: float, warp: Array, out: Array
) -> bool:
    """The warp that a fronto-parallel patch at this inverse depth has in another camera."""
    x, y = unproject(source_lens, warp[U], warp[V])
    t = target_T_source
    z = t[2, 0] * x + t[2, 1] * y + t[2, 2] + t[2, 3] * inverse_depth
    if not z > 0.1:
        return False
    target_x = (t[0, 0] * x + t[0, 1] * y + t[0, 2] + t[0, 3] * inverse_depth) / z
    target_y = (t[1, 0] * x + t[1, 1] * y + t[1, 2] + t[1, 3] * inverse_depth) / z
    _, _, ux, uy, vx, vy = project(source_lens, x, y)
    out[U], out[V], target_ux, target_uy, target_vx, target_vy = project(target_lens, target_x, target_y)
    determinant = ux * vy - uy * vx
    for column in range(2):
        du, dv = warp[UX + column], warp[VX + column]
        dx, dy = (vy * du - uy * dv) / determinant, (ux * dv - vx * du) / determinant
        dz = t[2, 0] * dx + t[2, 1] * dy
        target_dx = (t[0, 0] * dx + t[0, 1] * dy - target_x * dz) / z
        target_dy = (t[1, 0] * dx + t[1, 1] * dy - target_y * dz) / z
        out[UX + column] = target_ux * target_dx + target_uy * target_dy
        out[VX + column] = target_vx * target_dx + target_vy * target_dy
    return abs(out[U]) + abs(out[V]) < 1e5


def stretches(warps: Array) -> Array:
    """The factor by which each warp lengthens or shortens its template most."""
    ux, uy, vx, vy = warps[:, SHAPE].T
    mean = 0.5 * np.hypot(ux + vy, vx - uy)
    spread = 0.5 * np.hypot(ux - vy, vx + uy)  # the singular values are mean +- spread
    return np.maximum(mean + spread, 1.0 / np.maximum(mean - spread, 1e-3))
