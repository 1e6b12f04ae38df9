"""Runs the checks on what the tracker sees, and reports the one likeliest cause."""

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.depth import AlignmentCheck, RangeCheck, depth_is_stuck
from plumb_vio.diagnosis.dots import DotCheck
from plumb_vio.diagnosis.imu import GravityCheck, SignalCheck
from plumb_vio.diagnosis.stereo import StereoCheck
from plumb_vio.diagnosis.streams import ClockCheck, PairingCheck
from plumb_vio.diagnosis.travel import TravelCheck
from plumb_vio.diagnosis.turning import TurnCheck
from plumb_vio.diagnosis.views import View
from plumb_vio.errors import Fault, FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Features, Frame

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
FIRST_LOOK_NS, LOOK_NS = 300_000_000, 1_000_000_000  # at the IMU: the first comes before any pose can


class Monitor:
    def __init__(self, rig: Rig, increments: IncrementBuffer, faults: FaultLog) -> None:
        self._increments, self._faults = increments, faults
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._clock = ClockCheck(increments, self._shift_ns)
        self._gravity, self._signal = GravityCheck(), SignalCheck(rig.imu)
        self._range, self._alignment = RangeCheck(), AlignmentCheck(rig.cameras[0])
        self._dots, self._stereo, self._turns = DotCheck(), StereoCheck(rig), TurnCheck(rig, increments)
        self._pairing = PairingCheck(rig.mode)
        self._travel = TravelCheck(rig, increments)
        self._mode, self._has_imu = rig.mode, rig.has_imu
        self._before: View | None = None
        self._looked_ns: int | None = None
        self._pause_ns = FIRST_LOOK_NS

    @property
    def causes(self) -> list[Fault]:
        """What now makes an estimate meaningless. Of faults that can pass for each other, only the likeliest."""
        if self._clock.fault:
            return [self._clock.fault]
        depth = self._range.fault if self._mode == "rgbd" else None  # beside a pair, only the dense map suffers
        seen = self._dots.fault or self._stereo.fault or self._turns.fault or depth or self._travel.fault
        return [fault for fault in (self._gravity.fault, seen) if fault]

    @property
    def is_trusted(self) -> bool:
        return not (self.causes or self._gravity.is_in_doubt or self._turns.is_in_doubt)

    @property
    def has_turned(self) -> bool:
        """Until it has, a fault in the gyro's unit and axes, the transform or the time shift need not show."""
        return self._turns.has_turned

    def inspect(self, frame: Frame, features: Features | None) -> None:
        """Without features, the frame's pictures are not to be believed."""
        self._clock.inspect(frame.stamp_ns)
        self._pairing.inspect(frame)
        if self._has_imu:
            self._inspect_imu(frame.stamp_ns + self._shift_ns)
        if features is not None:
            self._inspect_pictures(frame, features)
        remarks = (
            self._clock.rate_fault or self._signal.fault or self._pairing.remark or self._stereo.remark,
            self._range.fault or self._range.remark or self._alignment.remark,
        )
        for fault in filter(None, remarks if self.is_trusted else self.causes):
            self._faults.report(frame.stamp_ns, fault.code, fault.message)

    def _inspect_pictures(self, frame: Frame, features: Features) -> None:
        before, view = self._before, View(frame, features)
        self._before = view
        self._dots.inspect(frame)
        if frame.depth is not None:
            self._range.inspect(frame.stamp_ns, frame.depth, before is not None and depth_is_stuck(before, view))
            if before is not None and not self._range.fault:
                self._alignment.inspect(before, view, frame.depth)
        if self._mode == "stereo":
            self._stereo.inspect(before, view)
        if not self._has_imu:
            return
        if before is not None and not (self._dots.fault or self._stereo.fault):
            self._turns.inspect(before, view)
        if self._mode != "mono" and features.is_keyframe and (self.is_trusted or self._travel.fault):
            self._travel.inspect(features, self._shift_ns + self._turns.lag_ns)

    def _inspect_imu(self, stamp_ns: int) -> None:
        if self._looked_ns is None or not 0 <= stamp_ns - self._looked_ns < 5 * LOOK_NS:
            self._looked_ns = stamp_ns
        elif stamp_ns - self._looked_ns >= self._pause_ns:
            start_ns, end_ns = self._increments.clip(self._looked_ns, stamp_ns)
            if end_ns - start_ns > FIRST_LOOK_NS // 2:
                rows = self._increments.between(start_ns, end_ns)
                self._gravity.inspect(rows)
                self._signal.inspect(rows)
                self._looked_ns, self._pause_ns = end_ns, LOOK_NS
