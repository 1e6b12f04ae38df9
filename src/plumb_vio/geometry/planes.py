"""A plane as a frame: its z axis is the normal, and its origin lies on it, near what was seen of it.

It has three degrees of freedom: turning about its x and y axes, and moving along z.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import Array, pose
from plumb_vio.geometry.vectors import axis, dot

FREEDOMS = [0, 1, 5]  # their places in a pose's twist


def plane_frame(equation: Array, near: Array) -> Array:
    """The frame of the plane normal . p = offset, with its origin closest to a point."""
    normal = equation[:3]
    x = np.cross(np.eye(3)[np.argmin(np.abs(normal))], normal)
    x /= np.linalg.norm(x)
    return pose(np.column_stack((x, np.cross(normal, x), normal)), near + (equation[3] - normal @ near) * normal)


def plane_equations(frames: Array) -> Array:
    """(n, 4) normals and offsets."""
    return np.column_stack((frames[:, :3, 2], (frames[:, :3, 2] * frames[:, :3, 3]).sum(axis=1)))


@kernel
def plane_differences(origins: Array, frames: Array) -> Array:
    """The (n, 3) steps from one plane to another, whichever frames stand for the second ones."""
    out = np.empty((len(frames), 3))
    for n in range(len(frames)):
        normal = axis(frames, n, 2)
        out[n, 0], out[n, 1] = -dot(normal, axis(origins, n, 1)), dot(normal, axis(origins, n, 0))
        out[n, 2] = dot(normal, axis(frames, n, 3)) - dot(normal, axis(origins, n, 3))
    return out
