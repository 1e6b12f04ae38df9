"""Stamped poses, and their files: TUM's text form and ASL's tables."""

from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source, atomic_write
from plumb_vio.recordings.tables import read_table
from plumb_vio.records import Array

_HEADINGS = [rf"(p[a-z_.]*?|t_?)?{axis}\b" for axis in "xyz"] + [rf"q[a-z_.]*?{axis}\b" for axis in "xyzw"]
_FROM_W_FIRST = [0, 1, 2, 4, 5, 6, 3]  # orders x y z qw qx qy qz as x y z qx qy qz qw
TO_W_FIRST = [0, 1, 2, 6, 3, 4, 5]


@dataclass(frozen=True)
class Trajectory:
    stamps_ns: Array  # (n,) int64
    world_T_body: Array  # (n, 4, 4)

    @classmethod
    def from_rows(cls, stamps_ns: Array, rows: Array) -> "Trajectory":
        """Rows are x, y, z, qx, qy, qz, qw. Those with no pose, as where a tracker lost its target, are dropped."""
        valid = (np.abs(rows) < 1e9).all(axis=1)
        valid &= np.abs(np.linalg.norm(rows[:, 3:].clip(-2.0, 2.0), axis=1) - 1.0) < 0.1
        order = np.flatnonzero(valid)[np.argsort(stamps_ns[valid], kind="stable")]
        world_T_body = np.tile(np.eye(4), (len(order), 1, 1))
        if len(order):
            world_T_body[:, :3, 3] = rows[order, :3]
            world_T_body[:, :3, :3] = _rotations().from_quat(rows[order, 3:]).as_matrix()
        return cls(stamps_ns[order], world_T_body)

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __bool__(self) -> bool:
        """True even without poses, so that `truth or other` asks only whether there is one."""
        return True

    @property
    def positions(self) -> Array:
        """(n, 3), in metres."""
        return self.world_T_body[:, :3, 3].copy()

    @property
    def quaternions(self) -> Array:
        """(n, 4): x, y, z, w."""
        if not len(self):
            return np.zeros((0, 4))
        return _rotations().from_matrix(self.world_T_body[:, :3, :3]).as_quat()

    def of_part(self, body_T_part: Array) -> "Trajectory":
        """The poses of something that is fixed to the body."""
        return Trajectory(self.stamps_ns, self.world_T_body @ body_T_part)

    def rows(self) -> Array:
        """(n, 7): x, y, z, qx, qy, qz, qw."""
        return np.hstack([self.positions, self.quaternions])


def read_trajectory(source: Source) -> Trajectory:
    """TUM's form has seconds and the quaternion's w last; ASL's has nanoseconds and w first. Headings overrule both."""
    table = read_table(source, 7, _HEADINGS)
    if table.cut_off:
        raise table.cut_off
    rows = table.numbers
    w_is_last = table.in_seconds or table.by_name
    trajectory = Trajectory.from_rows(table.stamps_ns, rows if w_is_last else rows[:, _FROM_W_FIRST])
    if len(trajectory.stamps_ns) < len(rows) / 2:
        raise InputError(f"{source} holds no poses. Each row needs a stamp, a position and a unit quaternion.")
    return trajectory


def tum_text(trajectory: Trajectory) -> str:
    lines = (
        f"{Decimal(stamp_ns).scaleb(-9):.9f} {' '.join(f'{value:.9f}' for value in row)}\n"
        for stamp_ns, row in zip(trajectory.stamps_ns.tolist(), trajectory.rows().tolist(), strict=True)
    )
    return "".join(lines)


def write_tum(path: Path, trajectory: Trajectory) -> None:
    atomic_write(path, tum_text(trajectory))


def _rotations() -> Any:
    """SciPy's class, loaded late: every node imports this module, and none of them needs it."""
    from scipy.spatial.transform import Rotation

    return Rotation
