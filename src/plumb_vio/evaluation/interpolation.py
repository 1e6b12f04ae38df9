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
    before, after = (trajectory.stamps_ns[rows] for rows in _neighbours(trajectory, stamps_ns))
    on_a_pose = np.minimum(abs(stamps_ns - before), abs(stamps_ns - after)) <= _SAME_INSTANT_NS
    return on_a_pose | ((before < after) & (after - before <= _LONGEST_GAP_NS))


def poses_at(trajectory: Trajectory, stamps_ns: Array) -> Array:
    """The (n, 4, 4) poses at other stamps; beyond the ends they are held."""
    before, after = _neighbours(trajectory, stamps_ns)
    span_ns = np.maximum(trajectory.stamps_ns[after] - trajectory.stamps_ns[before], 1)
    share = np.clip((stamps_ns - trajectory.stamps_ns[before]) / span_ns, 0.0, 1.0)[:, None]
    poses = trajectory.world_T_body[before]
    steps = np.linalg.inv(poses) @ trajectory.world_T_body[after]
    steps[:, :3, :3] = Rotation.from_rotvec(share * Rotation.from_matrix(steps[:, :3, :3]).as_rotvec()).as_matrix()
    steps[:, :3, 3] *= share
    return poses @ steps


def _neighbours(trajectory: Trajectory, stamps_ns: Array) -> tuple[Array, Array]:
    after = np.searchsorted(trajectory.stamps_ns, stamps_ns)
    return np.maximum(after - 1, 0), np.minimum(after, len(trajectory.stamps_ns) - 1)
