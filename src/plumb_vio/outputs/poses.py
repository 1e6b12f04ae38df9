"""Each image's state as it was first known, and its pose as it is finally estimated."""

from array import array
from dataclasses import dataclass, field

import numpy as np

from plumb_vio.evaluation.interpolation import blend, spans
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.outputs.revision import Revisions
from plumb_vio.outputs.states import MOTION_COLUMNS, motion_row, state_table
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Correction, Keyframe, State


@dataclass
class _Lap:
    """Poses whose stamps ascend. Stamps come again when a bag is looped, so each lap has revisions of its own."""

    first_row: int
    revisions: Revisions = field(default_factory=Revisions)
    correction: Correction = field(default_factory=Correction)


class PoseLog:
    """Holds flat arrays, because an hour has 100,000 states."""

    def __init__(self) -> None:
        self._stamps_ns = array("q")
        self._statuses = array("b")
        self._poses = array("d")
        self._motion_rows = array("d")
        self._laps = [_Lap(0)]

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def add_state(self, state: State) -> None:
        if self._stamps_ns and state.stamp_ns < self._stamps_ns[-1]:
            self._laps.append(_Lap(len(self)))
        self._poses.extend(state.world_T_body.ravel().tolist())
        self._motion_rows.extend(motion_row(state).tolist())
        self._statuses.append(state.status)
        self._stamps_ns.append(state.stamp_ns)  # last, so that an interrupt leaves no row that is counted but partial

    def add_keyframe(self, keyframe: Keyframe) -> None:
        self._laps[-1].revisions.add(keyframe)

    def add_correction(self, correction: Correction) -> None:
        self._laps[-1].correction = correction

    def odometry(self) -> Trajectory:
        return Trajectory(np.array(self._stamps_ns), np.array(self._poses).reshape(-1, 4, 4)[: len(self)])

    def states(self) -> Array:
        motion_rows = np.array(self._motion_rows).reshape(-1, len(MOTION_COLUMNS))
        return state_table(self.odometry(), np.array(self._statuses)[: len(self)], motion_rows[: len(self)])

    def trajectory(self) -> Trajectory:
        """Each pose moves with the last revisions of the keyframes, and from there into the map."""
        stamps_ns = np.array(self._stamps_ns)
        poses = self.odometry().world_T_body
        ends = [lap.first_row for lap in self._laps[1:]] + [len(self)]
        for lap, end in zip(self._laps, ends, strict=True):
            rows = slice(lap.first_row, end)
            poses[rows] = _corrected(
                stamps_ns[rows], lap.revisions.applied(stamps_ns[rows], poses[rows]), lap.correction
            )
        return Trajectory(stamps_ns, poses)


def _corrected(stamps_ns: Array, poses: Array, correction: Correction) -> Array:
    """Between where the keyframes on either side would put each pose, so that the path has no steps."""
    if not (len(stamps_ns) and len(correction.stamps_ns)):
        return poses
    before, after, share = spans(correction.stamps_ns, stamps_ns)
    by_earlier, _ = split_scale(correction.map_T_world[before] @ poses)
    by_later, _ = split_scale(correction.map_T_world[after] @ poses)
    return blend(by_earlier, by_later, share)
