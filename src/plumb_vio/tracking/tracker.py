"""The front end: turns frames into tracked points (KLT) and lines, and selects the keyframes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import Monitor
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array, Features, Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.tracking.downscaling import Downscaler
from plumb_vio.tracking.frame_filter import FrameFilter
from plumb_vio.tracking.keyframes import KeyframeSelector, VisualKeyframeSelector
from plumb_vio.tracking.lines.tracker import LineObservations, LineTracker, Timing, no_lines
from plumb_vio.tracking.mask import LINE_ANGLE_DEG, usable_pixels, users_mask
from plumb_vio.tracking.points.tracker import PointTracker
from plumb_vio.tracking.prediction import NO_FLOW, ConstantRatePredictor, GyroPredictor, PreparedFrame
from plumb_vio.tracking.pyramid import line_pyramid, pyramid
from plumb_vio.tracking.rolling_shutter import GlobalShutter, RollingShutter
from plumb_vio.tracking.second_view import SecondView, second_view_reader
from plumb_vio.tracking.stereo_geometry import StereoGeometry

SHIFT_TOLERANCE_S = 0.025
ROLLING_SHUTTER_WIDENING = 3.0  # of the outlier test, which sees the pixels before they are compensated

Preview = Callable[[Features], None]


class Tracker:
    """Its parts are chosen once, from the rig. Every frame then takes the same path."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._downscaler = Downscaler(rig.cameras[0], settings.tracker.max_megapixels)
        allowed = users_mask(rig.cameras[0], settings.tracker.mask)
        allowed = None if allowed is None else self._downscaler.image(allowed)
        rig = self._downscaler.rig(rig)
        camera = rig.cameras[0]
        widest_deg = settings.tracker.max_angle_deg
        mask, line_mask = usable_pixels(camera, allowed, (widest_deg, min(widest_deg, LINE_ANGLE_DEG)))
        self.faults = FaultLog()
        self._increments = IncrementBuffer()
        self.monitor = Monitor(rig, self._increments, self.faults, self._downscaler.factor)
        self._withholds_poses = settings.diagnosis.withhold_poses

        self._predictor: GyroPredictor | ConstantRatePredictor
        if rig.has_imu:
            self._predictor = GyroPredictor(rig, self._increments)
            self._keyframes = KeyframeSelector(settings.tracker)
            patience_ns = round(settings.tracker.keyframe_interval_s * 1e9)
        else:
            self._predictor = ConstantRatePredictor(rig, mask)
            self._keyframes = VisualKeyframeSelector(settings.tracker)
            patience_ns = self._predictor.longest_gap_ns
        self._filter = FrameFilter(rig, self._increments, patience_ns)

        readout_s = settings.tracker.readout_s or camera.readout_s
        compensates = readout_s and not (rig.has_imu or rig.is_stereo)  # otherwise the smoother does
        self._shutter = RollingShutter(camera, readout_s) if compensates else GlobalShutter()
        self._stereo = StereoGeometry(rig)
        self._second_view_of = second_view_reader(rig, settings.tracker, self._stereo)
        outlier_px = settings.tracker.outlier_px * (ROLLING_SHUTTER_WIDENING if readout_s else 1.0)
        self._points = PointTracker(rig, settings.tracker, mask, outlier_px)
        self._lines = LineTracker(rig, settings, line_mask) if settings.lines.enabled else None
        if self._lines and self._lines.fault:
            self.faults.report(0, self._lines.fault.code, self._lines.fault.message)
        self._last: PreparedFrame | None = None
        self._flow = NO_FLOW
        self._refined = rig
        self._gyro_bias = np.zeros(3)

    def add_increments(self, increments: Increments) -> None:
        self._increments.add(increments)

    def refine(self, rig: Rig, gyro_bias: Array) -> None:
        """Take the smoother's calibration and gyro bias, for prediction, the stereo search and the epipolar tests.

        The rays that are reported stay those of the calibration that the tracker was made with.
        """
        self._refined = rig = self._downscaler.rig(rig)
        self._gyro_bias = np.array(gyro_bias)
        self._points.refine(rig.cameras[0])
        self._stereo.refine(rig)
        self.monitor.refine(rig)
        self._refine_predictor()

    def set_effort(self, effort: float) -> None:
        """Track this share of the set numbers of corners and lines, and take fewer keyframes with it."""
        self._points.effort = self._keyframes.effort = effort
        if self._lines:
            self._lines.effort = effort

    def ready(self, stamp_ns: int) -> bool:
        """Whether the IMU, if there is one, has reached this frame."""
        return self._predictor.is_ready(stamp_ns)

    def track(self, frame: Frame, preview: Preview | None = None) -> Features:
        """A keyframe takes longer, so `preview` is first given its features as those of a plain frame."""
        frame = self._downscaler.frame(frame)
        accepted = self._filter.accepted(frame, self._flow.pixels)
        if (fault := self._filter.fault) and self.monitor.is_trusted:
            self.faults.report(frame.stamp_ns, fault.code, fault.message)
        features = Features.empty(frame.stamp_ns) if accepted is None else self._observe(accepted, preview)
        self.monitor.inspect(frame, features if accepted is frame else None)
        if self.monitor.depth_warp is not None:
            features = replace(features, depth_warp=self.monitor.depth_warp)
        if self.monitor.time_shift_s is not None:
            features = replace(features, time_shift_s=self.monitor.time_shift_s)
            self._refine_predictor()
        if self._withholds_poses and not self.monitor.is_trusted:
            return replace(features, is_trusted=False)
        return features

    def _refine_predictor(self) -> None:
        """The smoother's time shift is the more precise, once it has come near the one that the monitor measured."""
        rig = self._refined
        measured_s = self.monitor.time_shift_s
        if measured_s is not None and abs(measured_s - rig.time_shift_s) > SHIFT_TOLERANCE_S:
            rig = replace(rig, time_shift_s=measured_s)
        self._predictor.refine(rig, self._gyro_bias)

    def _observe(self, frame: Frame, preview: Preview | None) -> Features:
        new = PreparedFrame(frame, pyramid(frame.left))
        second = self._second_view_of(frame, self.monitor.depth_warp)
        elapsed_ns = frame.stamp_ns - self._last.frame.stamp_ns if self._last else 0
        is_tracked = self._track_points(new)
        if is_tracked and not self._keyframes.is_due(frame.stamp_ns, len(self._points), second.is_missing):
            next_is_due = self._keyframes.is_due(frame.stamp_ns + elapsed_ns, len(self._points), second.is_missing)
            lines = self._track_lines(new, SecondView(), Timing(elapsed_ns * 1e-9, False, next_is_due))
            return self._finished(Features(frame.stamp_ns, False, *self._points.observe(), *lines))
        if is_tracked and preview is not None:
            preview(self._finished(Features(frame.stamp_ns, False, *self._points.observe())))
        lines = self._track_lines(new, second, Timing(abs(elapsed_ns) * 1e-9, True))
        self._points.start_keyframe(
            new.pyramid, self._keyframes.new_R_keyframe, self._lines.covers if self._lines else None
        )
        self._keyframes.add_keyframe(frame.stamp_ns, len(self._points))
        points = self._points.observe()
        second.complete_points(points, self._points, new.pyramid)
        return self._finished(Features(frame.stamp_ns, True, *points, *lines))

    def _track_points(self, new: PreparedFrame) -> bool:
        """False if there is no frame to track them from."""
        old = self._last
        self._last = new
        gap_ns = new.frame.stamp_ns - old.frame.stamp_ns if old else 0
        if old is None or not 0 < gap_ns < self._predictor.longest_gap_ns:
            self._points.clear()
            self._shutter.reset()
            self._flow = NO_FLOW
            return False
        self._flow = self._predictor.track(self._points, old, new)
        self._shutter.add_rotation(self._flow.new_R_old, gap_ns * 1e-9)
        self._keyframes.add_rotation(self._flow.new_R_old)
        return True

    def _track_lines(self, new: PreparedFrame, second: SecondView, timing: Timing) -> LineObservations:
        if self._lines is None:
            return no_lines()
        left = line_pyramid(new.frame.left, new.pyramid)
        lines = self._lines.track(left, second.right_image(), self._flow.new_R_old, self._flow.rays, timing)
        second.complete_lines(lines)
        return lines

    def _finished(self, features: Features) -> Features:
        features = self._shutter.compensate(features)
        return features if self._flow.twist is None else replace(features, twist=self._flow.twist)
