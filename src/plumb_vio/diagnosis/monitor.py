"""Runs the checks on what the tracker sees, and reports the one likeliest cause."""

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.accelerometer import AccelerometerCheck
from plumb_vio.diagnosis.alignment import AlignmentCheck
from plumb_vio.diagnosis.depth import RangeCheck, depth_is_stuck
from plumb_vio.diagnosis.frames import TrackedFrame
from plumb_vio.diagnosis.gyro import GyroCheck
from plumb_vio.diagnosis.imu import GravityCheck, SignalCheck
from plumb_vio.diagnosis.projector import ProjectorCheck
from plumb_vio.diagnosis.stereo import StereoCheck
from plumb_vio.diagnosis.streams import ClockCheck, PairingCheck
from plumb_vio.errors import Fault, FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array, Features, Frame

VOIDING = (  # the codes of `Monitor.causes`
    "accel_units",
    "clock_offset",
    "depth_units",
    "extrinsics",
    "gyro_units",
    "imu_axes",
    "no_baseline",
    "projector",
    "stereo_swapped",
    "stereo_unsynchronised",
)
FIRST_IMU_CHECK_NS = 300_000_000  # before any pose can come
IMU_CHECK_NS = 1_000_000_000


class Monitor:
    def __init__(self, rig: Rig, increments: IncrementBuffer, faults: FaultLog, pixel_size: int = 1) -> None:
        """A pixel of `rig` is `pixel_size` of the camera's own, in which the messages count."""
        self._increments = increments
        self._faults = faults
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._clock = ClockCheck(increments, self._shift_ns)
        self._gravity = GravityCheck()
        self._signal = SignalCheck(rig.imu)
        self._range = RangeCheck()
        self._alignment = AlignmentCheck(rig.cameras[0], pixel_size)
        self._projector = ProjectorCheck()
        self._stereo = StereoCheck(rig, pixel_size)
        self._gyro = GyroCheck(rig, increments)
        self._pairing = PairingCheck(rig.mode)
        self._accelerometer = AccelerometerCheck(rig, increments)
        self._mode = rig.mode
        self._has_imu = rig.has_imu
        self._before: TrackedFrame | None = None
        self._checked_ns: int | None = None
        self._pause_ns = FIRST_IMU_CHECK_NS

    @property
    def causes(self) -> list[Fault]:
        """What now makes an estimate meaningless. Of faults that can pass for each other, only the likeliest."""
        if self._clock.fault:
            return [self._clock.fault]
        depth = self._range.fault if self._mode == "rgbd" else None  # beside a pair, only the dense map suffers
        seen = self._projector.fault or self._stereo.fault or self._gyro.fault or depth or self._accelerometer.fault
        return [fault for fault in (self._gravity.fault, seen) if fault]

    @property
    def is_trusted(self) -> bool:
        return not (self.causes or self._gravity.is_undecided or self._gyro.is_undecided)

    @property
    def has_turned(self) -> bool:
        """Until it has, a fault in the gyro's unit and axes, the transform or the time shift need not show."""
        return self._gyro.has_turned

    @property
    def time_shift_s(self) -> float | None:
        """The time shift as measured, where it is far from the stated one. It serves until the smoother finds it."""
        return self._gyro.time_shift_s

    @property
    def depth_warp(self) -> Array | None:
        return self._alignment.warp

    def refine(self, rig: Rig) -> None:
        self._stereo.refine(rig)

    def inspect(self, frame: Frame, features: Features | None) -> None:
        """Without features, the frame's images are not to be believed."""
        self._clock.inspect(frame.stamp_ns)
        self._pairing.inspect(frame)
        if self._has_imu:
            self._inspect_imu(frame.stamp_ns + self._shift_ns)
        if features is not None:
            self._inspect_images(frame, features)
        warnings = (
            self._clock.rate_fault or self._signal.fault or self._pairing.warning or self._stereo.warning,
            self._range.fault or self._range.warning or self._alignment.warning,
        )
        for fault in filter(None, warnings if self.is_trusted else self.causes):
            self._faults.report(frame.stamp_ns, fault.code, fault.message)

    def _inspect_images(self, frame: Frame, features: Features) -> None:
        previous = self._before
        current = TrackedFrame(frame, features)
        self._before = current
        self._projector.inspect(frame)
        if frame.depth is not None:
            self._range.inspect(frame.stamp_ns, frame.depth, previous is not None and depth_is_stuck(previous, current))
            if previous is not None and not self._range.fault:
                self._alignment.inspect(previous, current, frame.depth)
        if self._mode == "stereo":
            self._stereo.inspect(previous, current)
        if not self._has_imu:
            return
        if previous is not None and not (self._projector.fault or self._stereo.fault):
            self._gyro.inspect(previous, current)
        if self._mode != "mono" and features.is_keyframe and (self.is_trusted or self._accelerometer.fault):
            self._accelerometer.inspect(features, self._gyro.shift_ns)

    def _inspect_imu(self, stamp_ns: int) -> None:
        if self._checked_ns is None or not 0 <= stamp_ns - self._checked_ns < 5 * IMU_CHECK_NS:
            self._checked_ns = stamp_ns
        elif stamp_ns - self._checked_ns >= self._pause_ns:
            start_ns, end_ns = self._increments.clip(self._checked_ns, stamp_ns)
            if end_ns - start_ns > FIRST_IMU_CHECK_NS // 2:
                rows = self._increments.between(start_ns, end_ns)
                self._gravity.inspect(rows)
                self._signal.inspect(rows)
                self._checked_ns = end_ns
                self._pause_ns = IMU_CHECK_NS
