"""The poses of the host keyframes, in whose frames the parts of the dense map are stored."""

import numpy as np

from plumb_vio.records import Array, Correction, Keyframe


class HostPoses:
    """One row for each part. A keyframe may have several rows."""

    def __init__(self) -> None:
        self.map_T_bodies = np.zeros((0, 4, 4))
        self._world_T_bodies = np.zeros((0, 4, 4))
        self._stamps_ns = np.zeros(0, np.int64)
        self._frozen = 0  # so many of the first rows follow nothing any more
        self._correction = Correction()

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add(self, stamp_ns: int, world_T_body: Array) -> None:
        self._stamps_ns = np.append(self._stamps_ns, stamp_ns)
        self._world_T_bodies = np.concatenate([self._world_T_bodies, world_T_body[None]])
        map_T_body = self._correction.at(self._stamps_ns[-1:]) @ world_T_body
        self.map_T_bodies = np.concatenate([self.map_T_bodies, map_T_body])

    def keep(self, is_kept: Array) -> None:
        self._frozen = int(is_kept[: self._frozen].sum())
        self._stamps_ns = self._stamps_ns[is_kept]
        self._world_T_bodies = self._world_T_bodies[is_kept]
        self.map_T_bodies = self.map_T_bodies[is_kept]

    def prepend_fixed(self, count: int) -> None:
        """Put rows first that stay at the map's origin."""
        origins = np.tile(np.eye(4), (count, 1, 1))
        self._stamps_ns = np.append(np.zeros(count, np.int64), self._stamps_ns)
        self._world_T_bodies = np.concatenate([origins, self._world_T_bodies])
        self.map_T_bodies = np.concatenate([origins, self.map_T_bodies])
        self._frozen += count

    def before(self, stamp_ns: int) -> int:
        """How many rows are older than this."""
        return self._frozen + int(np.searchsorted(self._stamps_ns[self._frozen :], stamp_ns))

    def freeze(self) -> None:
        """When time goes back, the stamps so far come to mean other keyframes."""
        self._frozen = len(self)

    def revise(self, keyframe: Keyframe) -> None:
        stamps_ns = keyframe.revised_stamps_ns
        rows, revised = np.nonzero(self._stamps_ns[self._frozen :, None] == stamps_ns)
        self._world_T_bodies[self._frozen + rows] = keyframe.revised_world_T_body[revised]
        self._place(self._frozen + rows)

    def correct(self, correction: Correction) -> None:
        self._correction = correction
        self._place(np.arange(self._frozen, len(self)))

    def _place(self, rows: Array) -> None:
        self.map_T_bodies[rows] = self._correction.at(self._stamps_ns[rows]) @ self._world_T_bodies[rows]


def shifts_m(before: Array, after: Array, reach_m: float) -> Array:
    """About how far the points within reach of (n, 4, 4) poses have moved."""
    change = after - before
    turns = np.linalg.norm(change[:, :3, :3], axis=(1, 2)) / np.sqrt(2.0)
    return np.linalg.norm(change[:, :3, 3], axis=1) + reach_m * turns
