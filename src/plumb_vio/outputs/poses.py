"""Each image's pose, as it was first known and as it is finally estimated."""

from array import array

import numpy as np

from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Keyframe, State


class PoseLog:
    """Stamps come again when a bag is looped, so revisions are kept for each stretch in which they ascend."""

    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._poses = array("d")
        self._revised: dict[int, Array] = {}  # of the present stretch, by stamp
        self._stretches = {0: self._revised}  # by first row

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add_state(self, state: State) -> None:
        if self._stamps_ns and state.stamp_ns < self._stamps_ns[-1]:
            self._revised = self._stretches[len(self)] = {}
        self._poses.extend(state.world_T_body.ravel().tolist())
        self._stamps_ns.append(state.stamp_ns)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        for stamp_ns, pose in zip(keyframe.revised_stamps_ns.tolist(), keyframe.revised_world_T_body, strict=True):
            self._revised[stamp_ns] = pose.copy()  # a view would keep the whole window alive

    def odometry(self) -> Trajectory:
        return Trajectory(np.array(self._stamps_ns), np.array(self._poses).reshape(-1, 4, 4)[: len(self)])

    def trajectory(self) -> Trajectory:
        """Each pose moves with the last revision of the keyframe at or before it."""
        poses = np.array(self._poses).reshape(-1, 4, 4)[: len(self)]
        correction, revised = np.eye(4), self._stretches[0]
        for index, stamp_ns in enumerate(self._stamps_ns):
            revised = self._stretches.get(index, revised)
            if stamp_ns in revised:
                correction = revised[stamp_ns] @ np.linalg.inv(poses[index])
            poses[index] = correction @ poses[index]
        return Trajectory(np.array(self._stamps_ns), poses)
