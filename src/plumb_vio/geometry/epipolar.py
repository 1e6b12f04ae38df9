"""The epipolar constraint between two cameras, measured in the pixels of the second."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import direction_of
from plumb_vio.geometry.rotations import Array
from plumb_vio.geometry.vectors import cross, dot


@kernel
def epipolar_errors_px(
    second_T_first: Array, first: Array, second: Array, pixel_jacobians: Array
) -> tuple[Array, Array]:
    """The signed distances of the (n, 2) `second` rays from their epipolar curves, and the curves' normals.

    `pixel_jacobians` are the second camera's, at its rays. They make a pixel count alike all over a fisheye.
    """
    errors = np.empty(len(first))
    normals = np.empty((len(first), 2))
    t = second_T_first
    for n in range(len(first)):
        ray = direction_of(first[n, 0], first[n, 1])
        x = dot((t[0, 0], t[0, 1], t[0, 2]), ray)
        y = dot((t[1, 0], t[1, 1], t[1, 2]), ray)
        z = dot((t[2, 0], t[2, 1], t[2, 2]), ray)
        line = cross((t[0, 3], t[1, 3], t[2, 3]), (x, y, z))
        ux, uy = pixel_jacobians[n, 0, 0], pixel_jacobians[n, 0, 1]
        vx, vy = pixel_jacobians[n, 1, 0], pixel_jacobians[n, 1, 1]
        by_u = (line[0] * vy - line[1] * vx) / (ux * vy - uy * vx)
        by_v = (line[1] * ux - line[0] * uy) / (ux * vy - uy * vx)
        length = np.sqrt(by_u * by_u + by_v * by_v)
        errors[n] = dot(line, direction_of(second[n, 0], second[n, 1])) / length
        normals[n, 0], normals[n, 1] = by_u / length, by_v / length
    return errors, normals
