"""The landmarks' part of the final adjustment, with the landmarks eliminated but the reduced system never formed.

A *pair* is one view of one point, or of one end of a line. It has three rows (a, b, c, d), each of which stands for the
whitened error (a x + b y + c z + d) / z of the point in the camera: two in the image, and one of inverse depth.
A view's step is a turn about the map's axes through the camera, then a shift along them.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, to_local, to_world
from plumb_vio.records import Array

HELD = 1e14  # the stiffness of what may not move
UNSEEN = 1e4  # squared error of a point behind the camera


class Pairs(NamedTuple):
    starts: Array  # (points + 1,) where each point's pairs begin
    views: Array
    rows: Array  # (n, 3, 4)
    stiffness: Array  # (points,) damps a point's step


class Linear(NamedTuple):
    """Each pair's cost as a quadratic in how far the point moves relative to the camera, in the map's axes."""

    hessians: Array  # (n, 3, 3)
    gradients: Array  # (n, 3)
    levers: Array  # (n, 3) from the camera to the point
    covariances: Array  # (points, 3, 3) with the cameras held
    cost: float


def linearize(pairs: Pairs, poses: Array, points: Array, loss_scale: float) -> Linear:
    return Linear(*_linearize(*pairs, poses, points, loss_scale))


def forces(pairs: Pairs, linear: Linear, steps: Array, with_gradient: bool) -> tuple[Array, Array]:
    """The reduced Hessian times the views' (n, 6) steps, with or without the gradient; and the points' best steps."""
    return _forces(pairs.starts, pairs.views, *linear[:4], steps, float(with_gradient))


def diagonal(pairs: Pairs, linear: Linear, count: int) -> Array:
    """The reduced Hessian's (count, 6, 6) blocks on the diagonal."""
    return _diagonal(pairs.starts, pairs.views, linear.hessians, linear.levers, linear.covariances, count)


@kernel
def _times(matrices: Array, n: int, v: Vector) -> Vector:
    return to_local(matrices, n, v)  # they are symmetric


@kernel
def _linearize(
    starts: Array, views: Array, rows: Array, stiffness: Array, poses: Array, points: Array, loss_scale: float
) -> tuple[Array, Array, Array, Array, float]:
    hessians, gradients, levers = np.zeros((len(views), 3, 3)), np.zeros((len(views), 3)), np.empty((len(views), 3))
    covariances, errors, cost = np.zeros((len(points), 3, 3)), np.empty(3), 0.0
    for point in range(len(points)):
        for n in range(starts[point], starts[point + 1]):
            lever = blend(1.0, (points[point, 0], points[point, 1], points[point, 2]), -1.0, axis(poses, views[n], 3))
            levers[n, 0], levers[n, 1], levers[n, 2] = lever
            x, y, z = to_local(poses, views[n], lever)
            if not z > 1e-2:
                cost += 0.5 * loss_scale**2 * np.log1p(UNSEEN / loss_scale**2)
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
            covariances[point, i, i] += stiffness[point]
        invert_definite(covariances[point])
    return hessians, gradients, levers, covariances, cost


@kernel
def _forces(
    starts: Array,
    views: Array,
    hessians: Array,
    gradients: Array,
    levers: Array,
    covariances: Array,
    steps: Array,
    share: float,
) -> tuple[Array, Array]:
    out, moves, pulls = np.zeros((len(steps), 6)), np.empty((len(covariances), 3)), np.empty((len(steps) + 1, 3))
    for point in range(len(covariances)):
        first, total = starts[point], (0.0, 0.0, 0.0)
        for n in range(first, starts[point + 1]):
            view, lever = np.uint64(views[n]), (levers[n, 0], levers[n, 1], levers[n, 2])
            turn, shift = (
                (steps[view, 0], steps[view, 1], steps[view, 2]),
                (steps[view, 3], steps[view, 4], steps[view, 5]),
            )
            pull = _times(hessians, n, blend(1.0, cross(turn, lever), 1.0, shift))
            if share:
                pull = blend(1.0, pull, -share, (gradients[n, 0], gradients[n, 1], gradients[n, 2]))
            pulls[n - first, 0], pulls[n - first, 1], pulls[n - first, 2] = pull
            total = blend(1.0, total, 1.0, pull)
        move = _times(covariances, point, total)
        moves[point, 0], moves[point, 1], moves[point, 2] = move
        for n in range(first, starts[point + 1]):
            view, pull = np.uint64(views[n]), (pulls[n - first, 0], pulls[n - first, 1], pulls[n - first, 2])
            force = blend(1.0, pull, -1.0, _times(hessians, n, move))
            torque = cross((levers[n, 0], levers[n, 1], levers[n, 2]), force)
            for i in range(3):
                out[view, i] += torque[i]
                out[view, 3 + i] += force[i]
    return out, moves


@kernel
def _diagonal(starts: Array, views: Array, hessians: Array, levers: Array, covariances: Array, count: int) -> Array:
    out = np.zeros((count, 6, 6))
    for point in range(len(covariances)):
        for n in range(starts[point], starts[point + 1]):
            view, lever = views[n], (levers[n, 0], levers[n, 1], levers[n, 2])
            for j in range(6):
                unit = (1.0 * (j % 3 == 0), 1.0 * (j % 3 == 1), 1.0 * (j % 3 == 2))
                pull = _times(hessians, n, cross(unit, lever) if j < 3 else unit)
                force = blend(1.0, pull, -1.0, _times(hessians, n, _times(covariances, point, pull)))
                torque = cross(lever, force)
                for i in range(3):
                    out[view, i, j] += torque[i]
                    out[view, 3 + i, j] += force[i]
    return out
