"""Compares how the images turn with how the gyro does: its unit, its axes, the transform between them, their clocks."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.frames import TrackedFrame, are_identical, common_rays, matches
from plumb_vio.diagnosis.hypotheses import SEARCH_S, Hypothesis, RateSamples, best_hypothesis
from plumb_vio.diagnosis.relative_rotation import rotation_between
from plumb_vio.errors import Fault
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array

MEMORY_NS = 4_000_000_000  # longer until the gyro has fitted once, to reach a clock that is far off
SAMPLE_NS = 980_000_000  # between samples, once the rig has turned and while they agree with the gyro
DECISION_NS = 480_000_000  # between decisions, while they do not
LONGEST_STEP_NS = 160_000_000
MIN_SAMPLES = 10  # samples
STREAK = 2  # decisions in a row that must agree on a fault; twice as many once the gyro has fitted a turn
MAX_UNCLEAR = 4  # decisions in a row, after which a check that has fitted before rests: blur or a rolling shutter
REST_NS = 2_500_000_000
MIN_RATE = 0.1  # rad/s
TOLERANCE_PX = 0.5
MAX_CARRIED_OFFSET_S = 0.165  # 150 ms, and the error of its measurement


class _Sample(NamedTuple):
    start_ns: int  # on the camera's clock
    end_ns: int
    rate: Array  # the camera's, from the images


class GyroCheck:
    """Samples one pair of frames a second. At first, and while those samples disagree, it samples every pair."""

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self.fault: Fault | None = None
        self.time_shift_s: float | None = None  # as measured, if that is far from the stated one but can be carried
        self._rig = rig
        self._increments = increments
        self._stated_shift_s = rig.time_shift_s
        self._samples: deque[_Sample] = deque()
        self._disagreements: deque[bool] = deque(maxlen=3)
        self._bias = np.zeros(3)  # this and the next are as last found, where the gyro fitted
        self._lag_ns = 0
        self._samples_every_frame = True
        self._has_fitted = False
        self._hypothesis = Hypothesis()
        self._streak = 0
        self._unclear = 0
        self._resumes_ns = 0
        self._needed = STREAK
        self._sampled_ns = self._decided_ns = self._turning_samples = 0

    @property
    def is_undecided(self) -> bool:
        """A first sign of a fault may delay the start. It does not end tracking that has begun well."""
        is_fault = self._hypothesis.fault is not None and self._carried_shift_s(self._hypothesis) is None
        return is_fault and not self._has_fitted

    @property
    def shift_ns(self) -> int:
        """The time shift with which the gyro fits best."""
        return round(self._rig.time_shift_s * 1e9) + self._lag_ns

    @property
    def has_turned(self) -> bool:
        return self._turning_samples >= 5

    def inspect(self, previous: TrackedFrame, current: TrackedFrame) -> None:
        start_ns = previous.stamp_ns
        end_ns = current.stamp_ns
        if 0 < self._resumes_ns - end_ns <= REST_NS:
            return
        if self._samples and not 0 < end_ns - self._samples[-1].end_ns < MEMORY_NS:
            self._samples.clear()
            self._hypothesis = Hypothesis()
        is_usable = 0 < end_ns - start_ns < LONGEST_STEP_NS and self._increments.covers(
            end_ns + self.shift_ns, 3 * DECISION_NS
        )
        if not (
            is_usable
            and (self._samples_every_frame or self._sample_is_due(start_ns, end_ns, current.features.is_keyframe))
        ):
            return
        self._sampled_ns = end_ns
        if (rotation := self._rotation(previous, current)) is None:
            return
        rate = rotation / ((end_ns - start_ns) * 1e-9)
        self._samples.append(_Sample(start_ns, end_ns, rate))
        self._turning_samples += bool(rate @ rate > MIN_RATE**2)
        while end_ns - self._samples[0].end_ns > MEMORY_NS * (1 if self._has_fitted else 3):
            self._samples.popleft()
        if not self._samples_every_frame:
            self._disagreements.append(self._disagrees(start_ns, end_ns, rate))
            self._samples_every_frame = sum(self._disagreements) >= 2
        elif len(self._samples) >= MIN_SAMPLES and abs(end_ns - self._decided_ns) > DECISION_NS:
            self._decided_ns = end_ns
            self._decide()

    def _sample_is_due(self, start_ns: int, end_ns: int, is_keyframe: bool) -> bool:
        if abs(end_ns - self._sampled_ns) > SAMPLE_NS or (self._disagreements and self._disagreements[-1]):
            return True
        if self.has_turned or not is_keyframe:
            return False
        return bool(np.linalg.norm(self._gyro(start_ns, end_ns)) > MIN_RATE)

    def _gyro(self, start_ns: int, end_ns: int) -> Array:
        return self._increments.mean_angular_rate(start_ns + self.shift_ns, end_ns + self.shift_ns) - self._bias

    def _rotation(self, previous: TrackedFrame, current: TrackedFrame) -> Array | None:
        """From the tracker's corners, unless it has lost many, as it does when the gyro misleads it."""
        if are_identical(previous.frame.left, current.frame.left):
            return None
        rays = common_rays(previous, current)
        camera = self._rig.cameras[0]
        if len(rays[0]) < max(20, 0.5 * len(previous.features.point_ids)):
            first, second = matches(previous.frame.left, current.frame.left)
            rays = camera.rays(first), camera.rays(second)
        return rotation_between(*rays, TOLERANCE_PX / camera.focal_px)

    def _disagrees(self, start_ns: int, end_ns: int, rate: Array) -> bool:
        gyro = self._gyro(start_ns, end_ns)
        seen = self._rig.body_T_cameras[0][:3, :3] @ rate
        return bool(np.linalg.norm(gyro - seen) > 0.04 + 0.05 * np.linalg.norm(seen))

    def _decide(self) -> None:
        starts_ns, ends_ns, rates = (np.array(column) for column in zip(*self._samples, strict=True))
        starts_ns, ends_ns = (stamps + round(self._rig.time_shift_s * 1e9) for stamps in (starts_ns, ends_ns))
        first_ns, last_ns = self._increments.clip(
            starts_ns[0] - round(SEARCH_S * 1e9), ends_ns[-1] + round(SEARCH_S * 1e9)
        )
        if last_ns <= first_ns:
            return
        spans = (np.column_stack((starts_ns, ends_ns)) - first_ns) * 1e-9
        hypothesis = best_hypothesis(RateSamples(spans, rates, self._increments.between(first_ns, last_ns)), self._rig)
        said = self.fault
        found = hypothesis.fault
        self._streak = self._streak + 1 if _agree(self._hypothesis, hypothesis) else 1
        self._hypothesis = hypothesis
        if found is not None:
            is_certain = self._streak >= self._needed and not hypothesis.is_ambiguous
            if is_certain and (said is None or said.code == found.code):
                self._conclude(hypothesis)
        elif hypothesis.bias is not None and (said is None or hypothesis.is_proven):
            self._bias = hypothesis.bias
            self._lag_ns = round(hypothesis.lag_s * 1e9)
            self.fault = None
            self._samples_every_frame = False
            self._has_fitted = True
            self._needed = 2 * STREAK if self.has_turned else STREAK
            self._disagreements.clear()
        self._unclear = self._unclear + 1 if found is None and hypothesis.bias is None else 0
        if self._unclear >= MAX_UNCLEAR and self._has_fitted and self.fault is None:
            self._unclear = 0
            self._resumes_ns = int(self._samples[-1].end_ns) + REST_NS

    def _conclude(self, hypothesis: Hypothesis) -> None:
        """An offset of the clocks that the estimator can carry is no fault. The check goes on from the new shift."""
        self.fault = hypothesis.fault
        if (shift_s := self._carried_shift_s(hypothesis)) is not None:
            self.fault = None
            self.time_shift_s = shift_s
            self._rig = replace(self._rig, time_shift_s=shift_s)
            self._lag_ns = 0
            self._hypothesis = Hypothesis()

    def _carried_shift_s(self, hypothesis: Hypothesis) -> float | None:
        shift_s = self._rig.time_shift_s + hypothesis.lag_s
        is_offset = hypothesis.fault is not None and hypothesis.fault.code == "clock_offset"
        return shift_s if is_offset and abs(shift_s - self._stated_shift_s) < MAX_CARRIED_OFFSET_S else None


def _agree(first: Hypothesis, second: Hypothesis) -> bool:
    if first.fault is None or second.fault is None:
        return False
    return first.fault.code == second.fault.code and abs(first.lag_s - second.lag_s) < 0.03
