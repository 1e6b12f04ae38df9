"""Compares how the images turn with how the gyro does: its unit, its axes, the transform between them, their clocks."""

from collections import deque

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.epipolar import rotation_between
from plumb_vio.diagnosis.explanations import REACH_S, Turns, Verdict, explain
from plumb_vio.diagnosis.views import View, are_identical, common_rays, matches
from plumb_vio.errors import Fault
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array

MEMORY_NS = 4_000_000_000  # longer until the gyro has fitted once, to reach a clock that is far off
GLANCE_NS = 980_000_000  # between samples, once the rig has turned and while they agree with the gyro
WEIGH_NS = 480_000_000  # between weighings of the evidence, while they do not
LONGEST_STEP_NS = 160_000_000
FEWEST = 10  # samples
STREAK = 2  # weighings in a row that must agree on a fault; twice as many once the gyro has fitted a turn
TURNING = 0.1  # rad/s
TOLERANCE_PX = 0.5


class TurnCheck:
    """Glances at a pair of frames once a second, and at every pair at first and while those glances disagree."""

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self.fault: Fault | None = None
        self._rig, self._increments = rig, increments
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._samples: deque[tuple[int, int, Array]] = deque()  # start and end on the IMU's clock, the camera's rate
        self._disagreements: deque[bool] = deque(maxlen=3)
        self._bias, self.lag_ns = np.zeros(3), 0  # as last found, where the gyro fitted
        self._is_alert, self._has_fitted = True, False
        self._suspect = Verdict()
        self._streak, self._needed = 0, STREAK
        self._glanced_ns = self._weighed_ns = self._turning = 0

    @property
    def is_in_doubt(self) -> bool:
        """A first sign of a fault may delay the start. It does not end tracking that has begun well."""
        return self._suspect.fault is not None and not self._has_fitted

    @property
    def has_turned(self) -> bool:
        return self._turning >= 5

    def inspect(self, before: View, view: View) -> None:
        start_ns, end_ns = before.stamp_ns + self._shift_ns, view.stamp_ns + self._shift_ns
        if self._samples and not 0 < end_ns - self._samples[-1][1] < MEMORY_NS:
            self._samples.clear()
            self._suspect = Verdict()
        is_usable = 0 < end_ns - start_ns < LONGEST_STEP_NS and self._increments.covers(end_ns, 3 * WEIGH_NS)
        if not (is_usable and (self._is_alert or self._glance_is_due(start_ns, end_ns, view.features.is_keyframe))):
            return
        self._glanced_ns = end_ns
        if (rotation := self._rotation(before, view)) is None:
            return
        rate = rotation / ((end_ns - start_ns) * 1e-9)
        self._samples.append((start_ns, end_ns, rate))
        self._turning += bool(rate @ rate > TURNING**2)
        while end_ns - self._samples[0][1] > MEMORY_NS * (1 if self._has_fitted else 3):
            self._samples.popleft()
        if not self._is_alert:
            self._disagreements.append(self._disagrees(start_ns, end_ns, rate))
            self._is_alert = sum(self._disagreements) >= 2
        elif len(self._samples) >= FEWEST and abs(end_ns - self._weighed_ns) > WEIGH_NS:
            self._weighed_ns = end_ns
            self._weigh()

    def _glance_is_due(self, start_ns: int, end_ns: int, is_keyframe: bool) -> bool:
        if abs(end_ns - self._glanced_ns) > GLANCE_NS or (self._disagreements and self._disagreements[-1]):
            return True
        if self.has_turned or not is_keyframe:
            return False
        return bool(np.linalg.norm(self._increments.mean_rates(start_ns, end_ns)[:3] - self._bias) > TURNING)

    def _rotation(self, before: View, view: View) -> Array | None:
        """From the tracker's corners, unless it has lost many, as it does when the gyro misleads it."""
        if are_identical(before.frame.left, view.frame.left):
            return None
        rays, camera = common_rays(before, view), self._rig.cameras[0]
        if len(rays[0]) < max(20, 0.5 * len(before.features.point_ids)):
            first, second = matches(before.frame.left, view.frame.left)
            rays = camera.rays(first), camera.rays(second)
        return rotation_between(*rays, TOLERANCE_PX / camera.focal_px)

    def _disagrees(self, start_ns: int, end_ns: int, rate: Array) -> bool:
        gyro = self._increments.mean_rates(start_ns + self.lag_ns, end_ns + self.lag_ns)[:3] - self._bias
        seen = self._rig.body_T_cameras[0][:3, :3] @ rate
        return bool(np.linalg.norm(gyro - seen) > 0.04 + 0.05 * np.linalg.norm(seen))

    def _weigh(self) -> None:
        starts_ns, ends_ns, rates = (np.array(column) for column in zip(*self._samples, strict=True))
        first_ns, last_ns = self._increments.clip(
            starts_ns[0] - round(REACH_S * 1e9), ends_ns[-1] + round(REACH_S * 1e9)
        )
        if last_ns <= first_ns:
            return
        spans = (np.column_stack((starts_ns, ends_ns)) - first_ns) * 1e-9
        verdict = explain(Turns(spans, rates, self._increments.between(first_ns, last_ns)), self._rig)
        said, found = self.fault, verdict.fault
        self._streak = self._streak + 1 if _agree(self._suspect, verdict) else 1
        self._suspect = verdict
        if found is not None:
            is_certain = self._streak >= self._needed and not verdict.is_ambiguous
            if is_certain and (said is None or said.code == found.code):
                self.fault = found
        elif verdict.bias is not None and (said is None or verdict.is_proven):
            self._bias, self.lag_ns = verdict.bias, round(verdict.lag_s * 1e9)
            self.fault, self._is_alert, self._has_fitted = None, False, True
            self._needed = 2 * STREAK if self.has_turned else STREAK
            self._disagreements.clear()


def _agree(first: Verdict, second: Verdict) -> bool:
    if first.fault is None or second.fault is None:
        return False
    return first.fault.code == second.fault.code and abs(first.lag_s - second.lag_s) < 0.03
