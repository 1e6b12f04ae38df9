"""Each image's pose, as it was first known and as it is finally estimated."""

from array import array
from dataclasses import dataclass, field

import numpy as np

from plumb_vio.evaluation.interpolation import blend, spans
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Correction, Keyframe, State


@dataclass
class _Stretch:
    """Poses whose stamps ascend. Stamps come again when a bag is looped, so each lap has revisions of its own."""

    first_row: int
    revised: dict[int, Array] = field(default_factory=dict)  # keyframes' poses, by stamp
    correction: Correction = field(default_factory=Correction)


class PoseLog:
    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._poses = array("d")
        self._stretches = [_Stretch(0)]

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add_state(self, state: State) -> None:
        if self._stamps_ns and state.stamp_ns < self._stamps_ns[-1]:
            self._stretches.append(_Stretch(len(self)))
        self._poses.extend(state.world_T_body.ravel().tolist())
        self._stamps_ns.append(state.stamp_ns)

    def add_keyframe(self, keyframe: Keyframe) -> None:
        for stamp_ns, pose in zip(keyframe.revised_stamps_ns.tolist(), keyframe.revised_world_T_body, strict=True):
            self._stretches[-1].revised[stamp_ns] = pose.copy()  # a view would keep the whole window alive

    def add_correction(self, correction: Correction) -> None:
        self._stretches[-1].correction = correction

    def odometry(self) -> Trajectory:
        return Trajectory(np.array(self._stamps_ns), np.array(self._poses).reshape(-1, 4, 4)[: len(self)])

    def trajectory(self) -> Trajectory:
        """Each pose moves with the last revision of the keyframe at or before it, and from there into the map."""
        stamps_ns, poses = np.array(self._stamps_ns), self.odometry().world_T_body
        revision, ends = np.eye(4), [stretch.first_row for stretch in self._stretches[1:]] + [len(self)]
        for stretch, end in zip(self._stretches, ends, strict=True):
            for row in range(stretch.first_row, end):
                if (revised := stretch.revised.get(self._stamps_ns[row])) is not None:
                    revision = revised @ np.linalg.inv(poses[row])
                poses[row] = revision @ poses[row]
            rows = slice(stretch.first_row, end)
            poses[rows] = _corrected(stamps_ns[rows], poses[rows], stretch.correction)
        return Trajectory(stamps_ns, poses)


def _corrected(stamps_ns: Array, poses: Array, correction: Correction) -> Array:
    """Between where the keyframes on either side would put each pose, so that the path has no steps."""
    if not (len(stamps_ns) and len(correction.stamps_ns)):
        return poses
    before, after, share = spans(correction.stamps_ns, stamps_ns)
    first, second = (split_scale(correction.map_T_world[rows] @ poses)[0] for rows in (before, after))
    return blend(first, second, share)
