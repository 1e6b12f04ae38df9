"""The reprojection residuals of the bundle adjustment, with the landmarks eliminated by an implicit Schur complement.

The reduced system is never formed: it is only multiplied with vectors (Agarwal et al. 2010).

An observation of a point, or of one end of a line, has three rows (a, b, c, d). Each stands for the whitened residual
(a x + b y + c z + d) / z of the point (x, y, z) in the camera: two in the image, and one of inverse depth.
A view's step is a rotation about the map's axes through the camera, then a translation along them.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, to_local, to_world
from plumb_vio.records import Array

FIXED = 1e14  # the damping of a variable that may not move
BEHIND_CAMERA = 1e4  # squared error of a point behind the camera


class Reprojections(NamedTuple):
    starts: Array  # (points + 1,) where each point's observations begin
    views: Array
    rows: Array  # (n, 3, 4)
    damping: Array  # (points,) damps a point's step


class Linear(NamedTuple):
    """Each observation's cost as a quadratic in how far the point moves relative to the camera, in the map's axes."""

    hessians: Array  # (n, 3, 3)
    gradients: Array  # (n, 3)
    levers: Array  # (n, 3) from the camera to the point
    covariances: Array  # (points, 3, 3) with the cameras held
    cost: float


def linearize(pairs: Reprojections, poses: Array, points: Array, loss_scale: float) -> Linear:
    return Linear(*_linearize(*pairs, poses, points, loss_scale))


def reduced_product(pairs: Reprojections, linear: Linear, steps: Array, with_gradient: bool) -> tuple[Array, Array]:
    """The reduced Hessian times the views' (n, 6) steps, with or without the gradient; and the points' best steps."""
    return _reduced_product(pairs.starts, pairs.views, *linear[:4], steps, float(with_gradient))


def diagonal(pairs: Reprojections, linear: Linear, count: int) -> Array:
    """The reduced Hessian's (count, 6, 6) blocks on the diagonal."""
    return _diagonal(pairs.starts, pairs.views, linear.hessians, linear.levers, linear.covariances, count)


@kernel
def _times(matrices: Array, n: int, v: Vector) -> Vector:
    return to_local(matrices, n, v)  # they are symmetric


@kernel
def _linearize(
    starts: Array, views: Array, rows: Array, damping: Array, poses: Array, points: Array, loss_scale: float
) -> tuple[Array, Array, Array, Array, float]:
    hessians = np.zeros((len(views), 3, 3))
    gradients = np.zeros((len(views), 3))
    levers = np.empty((len(views), 3))
    covariances = np.zeros((len(points), 3, 3))
    errors = np.empty(3)
    cost = 0.0
    for point in range(len(points)):
        for n in range(starts[point], starts[point + 1]):
            lever = blend(1.0, (points[point, 0], points[point, 1], points[point, 2]), -1.0, axis(poses, views[n], 3))
            levers[n, 0], levers[n, 1], levers[n, 2] = lever
            x, y, z = to_local(poses, views[n], lever)
            if not z > 1e-2:
                cost += 0.5 * loss_scale**2 * np.log1p(BEHIND_CAMERA / loss_scale**2)
                continue
            for k in range(3):
                errors[k] = (rows[n, k, 0] * x + rows[n, k, 1] * y + rows[n, k, 2] * z + rows[n, k, 3]) / z
            in_image = 1.0 + (errors[0] ** 2 + errors[1] ** 2) / loss_scale**2
            in_depth = 1.0 + errors[2] ** 2 / loss_scale**2
            cost += 0.5 * loss_scale**2 * np.log(in_image * in_depth)
            for k in range(3):
                weight = 1.0 / (in_image if k < 2 else in_depth)
                slope = to_world(
                    poses, views[n], (rows[n, k, 0] / z, rows[n, k, 1] / z, (rows[n, k, 2] - errors[k]) / z)
                )
                for i in range(3):
                    gradients[n, i] += weight * errors[k] * slope[i]
                    for j in range(3):
                        hessians[n, i, j] += weight * slope[i] * slope[j]
            for i in range(3):
                for j in range(3):
                    covariances[point, i, j] += hessians[n, i, j]
        for i in range(3):
            covariances[point, i, i] += damping[point]
        invert_definite(covariances[point])
    return hessians, gradients, levers, covariances, cost


@kernel
def _reduced_product(
    starts: Array,
    views: Array,
    hessians: Array,
    gradients: Array,
    levers: Array,
    covariances: Array,
    steps: Array,
    share: float,
) -> tuple[Array, Array]:
    out = np.zeros((len(steps), 6))
    moves = np.empty((len(covariances), 3))
    partials = np.empty((len(steps) + 1, 3))
    for point in range(len(covariances)):
        first = starts[point]
        total = (0.0, 0.0, 0.0)
        for n in range(first, starts[point + 1]):
            view = np.uint64(views[n])
            lever = (levers[n, 0], levers[n, 1], levers[n, 2])
            turn = (steps[view, 0], steps[view, 1], steps[view, 2])
            shift = (steps[view, 3], steps[view, 4], steps[view, 5])
            partial = _times(hessians, n, blend(1.0, cross(turn, lever), 1.0, shift))
            if share:
                partial = blend(1.0, partial, -share, (gradients[n, 0], gradients[n, 1], gradients[n, 2]))
            partials[n - first, 0], partials[n - first, 1], partials[n - first, 2] = partial
            total = blend(1.0, total, 1.0, partial)
        move = _times(covariances, point, total)
        moves[point, 0], moves[point, 1], moves[point, 2] = move
        for n in range(first, starts[point + 1]):
            view = np.uint64(views[n])
            partial = (partials[n - first, 0], partials[n - first, 1], partials[n - first, 2])
            residual = blend(1.0, partial, -1.0, _times(hessians, n, move))
            rotational = cross((levers[n, 0], levers[n, 1], levers[n, 2]), residual)
            for i in range(3):
                out[view, i] += rotational[i]
                out[view, 3 + i] += residual[i]
    return out, moves


@kernel
def _diagonal(starts: Array, views: Array, hessians: Array, levers: Array, covariances: Array, count: int) -> Array:
    out = np.zeros((count, 6, 6))
    for point in range(len(covariances)):
        for n in range(starts[point], starts[point + 1]):
            view = views[n]
            lever = (levers[n, 0], levers[n, 1], levers[n, 2])
            for j in range(6):
                unit = (1.0 * (j % 3 == 0), 1.0 * (j % 3 == 1), 1.0 * (j % 3 == 2))
                partial = _times(hessians, n, cross(unit, lever) if j < 3 else unit)
                residual = blend(1.0, partial, -1.0, _times(hessians, n, _times(covariances, point, partial)))
                rotational = cross(lever, residual)
                for i in range(3):
                    out[view, i, j] += rotational[i]
                    out[view, 3 + i, j] += residual[i]
    return out
