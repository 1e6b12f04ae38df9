"""Puts what a bag recorded in the order of its stamps, and the images of one instant into one frame."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.recordings import recording
from plumb_vio.recordings.images import EightBits
from plumb_vio.records import Array, Frame, ImuSamples

_MAX_WAITING_FRAMES = 30
_FRAMES_TO_FIND_A_PARTNER = 100


class Sorter:
    """Holds each left image until its right one, its depth and the IMU have caught up, or plainly will not."""

    def __init__(self, origin: object, rig: Rig, first_stamp_ns: int) -> None:
        self.lefts: deque[Frame] = deque()
        self.rights: deque[tuple[int, Array]] = deque(maxlen=2 * _MAX_WAITING_FRAMES)
        self.depths: deque[tuple[int, Array]] = deque(maxlen=2 * _MAX_WAITING_FRAMES)
        self.eight_bits = EightBits(), EightBits()  # of the left and the right camera
        self._origin = origin
        self._rig = rig
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._samples: list[tuple[int, tuple[float, ...]]] = []
        self._first_ns = self._frame_ns = first_stamp_ns + self._shift_ns  # these three are on the IMU's clock
        self._imu_ns: int | None = None
        self._frames = self._pairs = self._with_depth = 0

    def add_sample(self, stamp_ns: int, gyro_and_accel: tuple[float, ...]) -> None:
        if self._imu_ns is not None or stamp_ns >= self._first_ns - recording.IMU_MARGIN_NS:
            self._imu_ns = stamp_ns
            self._samples.append((stamp_ns, gyro_and_accel))

    def ready(self, at_end: bool = False) -> Iterator[ImuSamples | Frame]:
        while self.lefts and (at_end or len(self.lefts) > _MAX_WAITING_FRAMES or self._has_caught_up(self.lefts[0])):
            left = self.lefts.popleft()
            right = recording.take_partner(self.rights, left.stamp_ns)
            depth = recording.take_depth(self.depths, left.stamp_ns)
            self._frame_ns = left.stamp_ns + self._shift_ns
            self._frames += 1
            self._pairs += right is not None
            self._with_depth += depth is not None
            if self._frames == _FRAMES_TO_FIND_A_PARTNER:
                self._check_partners()
            yield from self._samples_until(self._frame_ns)
            yield replace(left, right=right, depth=depth)
        if at_end:
            yield from self._samples_until(self._frame_ns + recording.IMU_MARGIN_NS)

    def check_end(self) -> None:
        self._check_partners()
        imu_ns = self._first_ns if self._imu_ns is None else self._imu_ns
        if self._rig.has_imu and self._frame_ns > imu_ns + recording.IMU_PATIENCE_NS:
            raise recording.imu_ends(f"The IMU in {self._origin}", imu_ns - self._first_ns)

    def _check_partners(self) -> None:
        if self._rig.is_stereo and not self._pairs:
            raise recording.unsynchronised(self._origin)
        if self._rig.mode == "rgbd" and not self._with_depth:
            raise recording.depth_unsynchronised(self._origin)

    def _has_caught_up(self, left: Frame) -> bool:
        if self._rig.has_imu and (self._imu_ns is None or self._imu_ns <= left.stamp_ns + self._shift_ns):
            return False
        earliest_ns = left.stamp_ns - recording.PAIR_TOLERANCE_NS
        awaited = (self.rights, self._rig.is_stereo), (self.depths, self._rig.has_depth)
        return all(images and images[-1][0] >= earliest_ns for images, is_used in awaited if is_used)

    def _samples_until(self, stamp_ns: int) -> Iterator[ImuSamples]:
        """Up to the last sample that is due, so that one with a stray stamp holds none back."""
        count = max((index + 1 for index, sample in enumerate(self._samples) if sample[0] <= stamp_ns), default=0)
        if count:
            stamps_ns, rows = zip(*self._samples[:count], strict=True)
            del self._samples[:count]
            numbers = np.array(rows, dtype=np.float64)
            yield ImuSamples(np.array(stamps_ns, dtype=np.int64), numbers[:, :3].copy(), numbers[:, 3:].copy())
