"""A trajectory's poses between its stamps."""

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array

_LONGEST_GAP_NS = 250_000_000
_SAME_INSTANT_NS = 1_000_000


def covers(trajectory: Trajectory, stamps_ns: Array) -> Array:
    """Which stamps can be interpolated: those beyond the ends or in a dropout cannot."""
    if len(trajectory.stamps_ns) == 0:
        return np.zeros(len(stamps_ns), dtype=bool)
    before, after = (trajectory.stamps_ns[rows] for rows in spans(trajectory.stamps_ns, stamps_ns)[:2])
    on_a_pose = np.minimum(abs(stamps_ns - before), abs(stamps_ns - after)) <= _SAME_INSTANT_NS
    return on_a_pose | ((before < after) & (after - before <= _LONGEST_GAP_NS))


def poses_at(trajectory: Trajectory, stamps_ns: Array) -> Array:
    """The (n, 4, 4) poses at other stamps; beyond the ends they are held."""
    before, after, share = spans(trajectory.stamps_ns, stamps_ns)
    return blend(trajectory.world_T_body[before], trajectory.world_T_body[after], share)


def spans(known_ns: Array, stamps_ns: Array) -> tuple[Array, Array, Array]:
    """The rows of ascending `known_ns` on either side of each stamp, and how far it is from one to the other."""
    after = np.searchsorted(known_ns, stamps_ns)
    before = np.maximum(after - 1, 0)
    after = np.minimum(after, len(known_ns) - 1)
    span_ns = np.maximum(known_ns[after] - known_ns[before], 1)
    return before, after, np.clip((stamps_ns - known_ns[before]) / span_ns, 0.0, 1.0)


def blend(first: Array, second: Array, share: Array) -> Array:
    """(n, 4, 4) poses that are each their share of the way from the first to the second."""
    steps = np.linalg.inv(first) @ second
    rotation_vectors = share[:, None] * Rotation.from_matrix(steps[:, :3, :3]).as_rotvec()
    steps[:, :3, :3] = Rotation.from_rotvec(rotation_vectors).as_matrix()
    steps[:, :3, 3] *= share[:, None]
    return first @ steps
