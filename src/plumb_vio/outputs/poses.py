"""Each image's pose, as it was first known and as it is finally estimated."""

from array import array

import numpy as np

from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Keyframe, State


class PoseLog:
    """States and keyframes may come in any order with respect to each other, as they do over topics."""

    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._poses = array("d")
        self._revised: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add_state(self, state: State) -> None:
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
        correction = np.eye(4)
        for index, stamp_ns in enumerate(self._stamps_ns):
            if stamp_ns in self._revised:
                correction = self._revised[stamp_ns] @ np.linalg.inv(poses[index])
            poses[index] = correction @ poses[index]
        return Trajectory(np.array(self._stamps_ns), poses)
