"""Quaternions, as x y z w. SciPy's rotations would cost each node that reads one 15 MB and a tenth of a second."""

import numpy as np

from plumb_vio.geometry.rotations import Array


def rotation_of(quaternion: Array) -> Array:
    """The rotation matrix. The quaternion may have any length but 0."""
    x, y, z, w = (quaternion / np.linalg.norm(quaternion)).tolist()
    cross = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    return np.eye(3) + 2.0 * (w * cross + cross @ cross)
