"""Conversions between rays and directions in a camera's frame.

A *ray* (x, y) is a point of the normalized image plane: it stands for the direction (x, y, 1). A *bearing* is a
direction of unit length. Code that needs a direction asks this module, so that the convention is stated once.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import Array
from plumb_vio.geometry.vectors import Vector


def directions_of(rays: Array) -> Array:
    """The (..., 3) directions of (..., 2) rays, at a depth of 1."""
    return np.concatenate((rays, np.ones((*rays.shape[:-1], 1))), axis=-1)


def bearings_of(rays: Array) -> Array:
    """The (..., 3) unit directions of (..., 2) rays."""
    directions = directions_of(rays)
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True)


def rays_of(directions: Array) -> Array:
    """The (..., 2) rays of (..., 3) directions or points. The caller checks that they lie in front of the camera."""
    return directions[..., :2] / directions[..., 2:]


def rays_in_front(points: Array, min_depth: float) -> Array:
    """`rays_of` for points that may lie behind the camera. They count as being `min_depth` in front of it."""
    return points[..., :2] / np.maximum(points[..., 2:], min_depth)


def ray_jacobians(directions: Array) -> Array:
    """The (..., 2, 3) derivatives of `rays_of`."""
    jacobians = np.zeros((*directions.shape[:-1], 2, 3))
    jacobians[..., :2] = np.eye(2)
    jacobians[..., 2] = -rays_of(directions)
    return jacobians / directions[..., 2:, None]


@kernel
def direction_of(x: float, y: float) -> Vector:
    """`directions_of` for one ray, inside a kernel."""
    return x, y, 1.0


@kernel
def ray_of(direction: Vector) -> tuple[float, float]:
    """`rays_of` for one direction, inside a kernel."""
    return direction[0] / direction[2], direction[1] / direction[2]
