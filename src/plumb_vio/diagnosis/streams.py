"""Faults in the images' stamps: another clock, no clock, or too few frames."""

from collections import deque
from itertools import pairwise

from plumb_vio.errors import Fault
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Frame

APART_NS = 1_000_000_000
LASTING = 20  # frames in a row, after which a mismatch is no accident
SPARSE_NS = 400_000_000
UNPAIRED_NS = 3_500_000_000


class ClockCheck:
    def __init__(self, increments: IncrementBuffer, shift_ns: int) -> None:
        self.fault: Fault | None = None
        self._increments = increments
        self._shift_ns = shift_ns
        self._stamps_ns: deque[int] = deque(maxlen=4)
        self._imu_ns: int | None = None
        self._repeats = self._misses = 0

    def inspect(self, stamp_ns: int) -> None:
        self._repeats = self._repeats + 1 if self._stamps_ns and stamp_ns == self._stamps_ns[-1] else 0
        self._stamps_ns.append(stamp_ns)
        imu_ns = self._increments.end_ns
        before_ns = self._imu_ns
        self._imu_ns = imu_ns
        if self._increments.covers(stamp_ns + self._shift_ns, APART_NS):
            self._misses = 0
            self.fault = None
        elif imu_ns is not None and imu_ns != before_ns:  # a silent IMU has no clock to differ
            self._misses += 1
            if self._misses >= LASTING:
                self.fault = clock_offset((imu_ns - stamp_ns - self._shift_ns) * 1e-9, self._shift_ns * 1e-9, digits=1)
        if self._repeats >= LASTING // 2:
            self.fault = Fault(
                "clock_offset",
                f"every image is stamped {stamp_ns * 1e-9:.3f} s; make the driver stamp them, from the IMU's clock",
            )

    @property
    def rate_fault(self) -> Fault | None:
        gaps = [later - earlier for earlier, later in pairwise(self._stamps_ns)]
        if len(gaps) < 3 or min(gaps) < SPARSE_NS:
            return None
        return Fault(
            "image_rate",
            f"images come {sorted(gaps)[1] * 1e-9:.1f} s apart, too seldom to track; give 10 or more a second",
        )


def clock_offset(error_s: float, shift_s: float, digits: int) -> Fault:
    """`error_s` is what the calibration's time shift lacks."""
    return Fault(
        "clock_offset",
        f"the images' stamps are about {abs(error_s):.{digits}f} s {'behind' if error_s > 0 else 'ahead of'} the "
        f"IMU's; stamp both from one clock, or set timeshift_cam_imu to {shift_s + error_s:.{digits}f} in the "
        "calibration",
    )


class PairingCheck:
    """Notices that the right or depth images, on which the odometry counts, have stopped."""

    def __init__(self, mode: str) -> None:
        self.warning: Fault | None = None
        self._partner = {"stereo": "right", "rgbd": "depth"}.get(mode)
        self._alone_ns: int | None = None  # since when

    def inspect(self, frame: Frame) -> None:
        if self._partner is None or getattr(frame, self._partner) is not None:
            self.warning = self._alone_ns = None
        elif self._alone_ns is None:
            self._alone_ns = frame.stamp_ns
        elif abs(frame.stamp_ns - self._alone_ns) > UNPAIRED_NS:
            self.warning = Fault(
                "unpaired",
                f"the images come without their {self._partner} images, so distances are no longer measured; "
                "check that stream and its stamps, or use --cameras mono",
            )
