"""Examines the sensors ahead of a run: the preintegrator and the tracker with its monitor, but no estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from plumb_vio.calibration.partial import PART_TITLES
from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import VOIDING
from plumb_vio.errors import Fault
from plumb_vio.inertial.order import FrameQueue
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.records import Array, Frame, ImuSamples
from plumb_vio.settings import Settings
from plumb_vio.tracking.tracker import Tracker

ENOUGH_FAULTY = 100  # frames under a fault that voids the estimate, after which there is no more to learn
FEWEST_FEATURES = 8


class Checkup:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.calibration_origins: Mapping[str, str] = {}  # see Calibration.origins_for
        self.not_used: Sequence[str] = ()
        self._rig = rig
        self._preintegrator = Preintegrator(rig, settings)
        self._tracker = Tracker(rig, settings)
        self._waiting = FrameQueue()
        self._faults: dict[str, Fault] = {}
        self._frames_ns: list[int] = []
        self._samples_ns: list[int] = []
        self._features: list[int] = []  # of each keyframe
        self._depths: list[tuple[float, float]] = []  # of each depth image: the share that it has, and its median
        self.pairs = self._faulty = 0

    @property
    def has_seen_enough(self) -> bool:
        return self._faulty >= ENOUGH_FAULTY

    def add(self, message: ImuSamples | Frame) -> None:
        if isinstance(message, Frame):
            self._waiting.append(message)
            self._frames_ns.append(message.stamp_ns)
            self.pairs += message.right is not None
            if message.depth is not None:
                self._depths.append(_share_and_median(message.depth))
        else:
            self._samples_ns += message.stamps_ns.tolist()
            self._tracker.add_increments(self._preintegrator.add(message))
        for frame in self._waiting.due(self._tracker.ready):
            self._look(frame)

    def note(self, fault: Fault) -> None:
        self._faults.setdefault(fault.code, fault)

    def finish(self) -> list[Fault]:
        """Each fault once, those that void the estimate first."""
        for frame in self._waiting.due():
            self._look(frame)
        if self._features and not self._faults and (usual := np.median(self._features)) < FEWEST_FEATURES:
            message = (
                f"most images show only {usual:.0f} corners and lines; check the light, the exposure, the lens cap "
                "and tracker.mask, and that the stream is not frozen"
            )
            self.note(Fault("no_features", message))
        return sorted(self._faults.values(), key=lambda fault: fault.code not in VOIDING)

    def describe(self) -> list[str]:
        """What was examined, a line for each sensor."""
        rig = self._rig
        camera = self._rig.cameras[0]
        frames = max(len(self._frames_ns), 1)
        apart = f", {np.linalg.norm(rig.right_T_left[:3, 3]) * 100:.1f} cm apart" if rig.is_stereo else ""
        paired = f", {self.pairs / frames:.0%} with a right image" if rig.is_stereo else ""
        imu = f"{_rate(self._samples_ns)}; time shift {rig.time_shift_s:g} s" if rig.has_imu else "none"
        lines = [
            f"Camera:   {camera.width}x{camera.height}, {camera.model}, {rig.mode}{apart}",
            f"Images:   {_rate(self._frames_ns)}{paired}",
            f"IMU:      {imu}" + ("" if rig.is_metric else ", so distances will be known only up to scale"),
        ]
        if rig.has_depth:
            shares, depths_m = np.array(self._depths or [(0.0, 0.0)]).T
            lines.append(
                f"Depth:    with {len(self._depths) / frames:.0%} of the images, usually at {np.median(shares):.0%} "
                f"of the pixels and {np.median(depths_m):.3g} m away"
            )
        if self._features:
            lines.append(f"Features: usually {np.median(self._features):.0f}, at least {min(self._features)}")
        if self.calibration_origins:
            lines.append("Calibration:")
            lines += [f"  {PART_TITLES[part]}: {origin}" for part, origin in self.calibration_origins.items()]
        lines += [f"Not used: {entry}" for entry in self.not_used]
        if rig.has_imu and not self._faults and not self._tracker.monitor.has_turned:
            lines.append(
                "The rig hardly turned, so the gyro's unit and axes, the camera-IMU transform and the time shift "
                "could not be checked. Turn it about each axis."
            )
        return lines

    def _look(self, frame: Frame) -> None:
        features = self._tracker.track(frame)
        if features.is_keyframe:
            self._features.append(features.count)
        self._faulty += bool(self._tracker.monitor.causes)
        for fault in self._preintegrator.faults.drain() + self._tracker.faults.drain():
            self.note(fault)


def _share_and_median(depth: Array) -> tuple[float, float]:
    sample = depth[::8, ::8]
    found = sample[sample > 0.0]
    return found.size / sample.size, float(np.median(found)) if found.size else 0.0


def _rate(stamps_ns: list[int]) -> str:
    steps = np.diff(stamps_ns) * 1e-9
    if not len(steps) or (usual := np.median(steps)) <= 0.0:
        return f"{len(stamps_ns)}, at no steady rate"
    steps = steps[(steps > 0.0) & (steps < max(100.0 * usual, 1.0))]  # the rest are jumps of the clock
    missing = np.maximum(np.round(steps / usual) - 1.0, 0.0).sum()
    share = missing / (missing + len(stamps_ns))
    return f"{len(stamps_ns)} in {steps.sum():.1f} s, at {1.0 / usual:.1f} Hz, {share:.0%} missing"
