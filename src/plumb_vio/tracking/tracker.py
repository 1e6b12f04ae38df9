"""The second stage: turns frames into features, and chooses the keyframes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import Monitor
from plumb_vio.errors import FaultLog
from plumb_vio.geometry.rotations import pose
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.order import FrameOrder
from plumb_vio.inertial.propagation import turn
from plumb_vio.records import Array, Features, Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.tracking.freeze import FreezeDetector
from plumb_vio.tracking.lines.tracker import LineTracker
from plumb_vio.tracking.mask import usable_pixels
from plumb_vio.tracking.points import PointTracks
from plumb_vio.tracking.pyramid import Pyramid, pyramid

KEPT_SHARE = 0.7  # a keyframe comes early when less than this share of the last one's tracks is left
SOONEST_S = 0.09
LONGEST_GAP_NS = 1_000_000_000  # nothing is followed across a longer one

Preview = Callable[[Features], None]


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig = rig
        self._interval_s = settings.tracker.keyframe_interval_s
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._increments = IncrementBuffer()
        self.monitor = Monitor(rig, self._increments, self.faults)
        self._withholds = settings.diagnosis.withhold_poses
        mask = usable_pixels(rig.cameras[0], settings.tracker.mask)
        self._points = PointTracks(rig, settings.tracker.max_points, mask)
        self._lines = LineTracker(rig, settings, mask) if settings.lines.enabled else None
        if self._lines is not None and self._lines.fault is not None:
            self.faults.report(0, self._lines.fault.code, self._lines.fault.message)
        self._last: tuple[int, Pyramid] | None = None
        self._flow = np.zeros((0, 2, 2))
        self._freeze = FreezeDetector(self._increments)
        self._order = FrameOrder(self._increments)
        self._has_skipped = False
        self._keyframe_ns = 0
        self._keyframe_tracks = 0

    def add_increments(self, increments: Increments) -> None:
        self._increments.add(increments)

    def ready(self, stamp_ns: int) -> bool:
        return self._increments.reaches(stamp_ns + self._shift_ns)

    def track(self, frame: Frame, preview: Preview | None = None) -> Features:
        """A keyframe takes longer, so `preview` is first given its features as those of a plain frame."""
        shown = self._screened(frame)
        features = Features.empty(frame.stamp_ns) if shown is None else self._observe(shown, preview)
        self.monitor.inspect(frame, features if shown is frame else None)
        return replace(features, is_trusted=False) if self._withholds and not self.monitor.is_trusted else features

    def _screened(self, frame: Frame) -> Frame | None:
        """Nothing for a frame out of order or briefly repeated, and a dark one if the camera stays frozen."""
        stamp_ns = frame.stamp_ns + self._shift_ns
        shown: Frame | None = frame
        if not self._order.accepts(stamp_ns):
            shown = None
        elif self._freeze.check(frame.left, self._flow, stamp_ns):
            is_brief = self._last is not None and abs(frame.stamp_ns - self._last[0]) * 1e-9 < self._interval_s
            shown = None if is_brief and len(self._flow) else Frame(frame.stamp_ns, np.zeros_like(frame.left))
        if shown is frame and self._has_skipped and self.monitor.is_trusted:
            self.faults.report(
                frame.stamp_ns,
                "images_repeated",
                "left out images that were repeated or stamped out of order; check that one driver publishes them, "
                "at the camera's own rate",
            )
        self._has_skipped = shown is not frame
        return shown

    def _observe(self, frame: Frame, preview: Preview | None) -> Features:
        left, new_T_old = pyramid(frame.left), np.eye(4)
        if self._last is not None and 0 < frame.stamp_ns - self._last[0] < LONGEST_GAP_NS:
            new_T_old = self._turn(self._last[0], frame.stamp_ns)
            flow = self._points.follow(self._last[1], left, new_T_old)
            is_keyframe = self._keyframe_is_due(frame)
            if is_keyframe and preview is not None:
                preview(Features(frame.stamp_ns, False, *self._points.observe(left, None)))
        else:
            self._points.clear()
            flow, is_keyframe = np.zeros((0, 2, 2)), True
        self._last, self._flow = (frame.stamp_ns, left), flow
        right = pyramid(frame.right) if is_keyframe and self._rig.is_stereo and frame.right is not None else None
        lines: tuple[()] | tuple[Array, Array, Array] = ()
        if self._lines is not None:
            rays = self._rig.cameras[0].rays(flow.reshape(-1, 2)).reshape(-1, 2, 2)
            sharp_right = [frame.right, *right[1:]] if right and frame.right is not None else None
            seen = self._lines.track([frame.left, *left[1:]], sharp_right, new_T_old[:3, :3], rays, is_keyframe)
            lines = (seen.ids, seen.rays, seen.weights)
        if is_keyframe:
            self._points.renew(left, self._lines.covers if self._lines else None)
            self._keyframe_ns, self._keyframe_tracks = frame.stamp_ns, len(self._points)
        return Features(frame.stamp_ns, is_keyframe, *self._points.observe(left, right), *lines)

    def _turn(self, old_ns: int, new_ns: int) -> Array:
        """new_T_old of the left camera, as far as the gyro tells it."""
        body_R_camera = self._rig.body_T_cameras[0][:3, :3]
        if not self._increments.covers(new_ns + self._shift_ns, LONGEST_GAP_NS):
            return np.eye(4)
        old_R_new = turn(self._increments.between(old_ns + self._shift_ns, new_ns + self._shift_ns))
        return pose(body_R_camera.T @ old_R_new.T @ body_R_camera, np.zeros(3))

    def _keyframe_is_due(self, frame: Frame) -> bool:
        elapsed_s = (frame.stamp_ns - self._keyframe_ns) * 1e-9
        if self._rig.is_stereo and frame.right is None:
            elapsed_s -= SOONEST_S  # wait a little for a whole pair
        thinned = len(self._points) < KEPT_SHARE * self._keyframe_tracks
        return elapsed_s > 0.95 * self._interval_s or (thinned and elapsed_s > SOONEST_S)
