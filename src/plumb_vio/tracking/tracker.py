"""The second stage: turns frames into features, and chooses the keyframes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.monitor import Monitor
from plumb_vio.errors import FaultLog
from plumb_vio.geometry.rotations import log
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array, Features, Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.tracking.depth import line_sights
from plumb_vio.tracking.lines.tracker import LineTracker
from plumb_vio.tracking.mask import usable_pixels
from plumb_vio.tracking.points import PointTracks
from plumb_vio.tracking.pyramid import pyramid
from plumb_vio.tracking.screen import Screen
from plumb_vio.tracking.shutter import RollingShutter
from plumb_vio.tracking.turns import GyroTurns, ImageTurns, Moved, Sight

KEPT_SHARE = 0.7  # a keyframe comes early when less than this share of the last one's tracks is left
SOONEST_S = 0.09
# Without an IMU the tracks are all that holds the pose, so a keyframe comes at once beyond these bounds.
LEAST_SHARE, MOST_MOTION = 0.5, 0.2  # of the tracks left; rad by which the image has moved

Preview = Callable[[Features], None]


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig = rig
        self._interval_s = settings.tracker.keyframe_interval_s
        readout_s = settings.tracker.readout_s or rig.cameras[0].readout_s
        self._shutter = RollingShutter(rig.cameras[0], readout_s) if readout_s and not rig.is_stereo else None
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._increments = IncrementBuffer()
        self.monitor = Monitor(rig, self._increments, self.faults)
        self._withholds = settings.diagnosis.withhold_poses
        mask = usable_pixels(rig.cameras[0], settings.tracker.mask)
        self._points = PointTracks(rig, settings.tracker.max_points, mask, is_skewed=self._shutter is not None)
        self._lines = LineTracker(rig, settings, mask) if settings.lines.enabled else None
        if self._lines is not None and self._lines.fault is not None:
            self.faults.report(0, self._lines.fault.code, self._lines.fault.message)
        self._turns = GyroTurns(rig, self._increments) if rig.has_imu else ImageTurns(rig, mask)
        self._last: Sight | None = None
        self._flow = np.zeros((0, 2, 2))
        patience_ns = round(self._interval_s * 1e9) if rig.has_imu else self._turns.longest_gap_ns
        self._screen = Screen(rig, self._increments, patience_ns)
        self._keyframe_ns = 0
        self._keyframe_tracks = 0
        self._new_R_keyframe = np.eye(3)

    def add_increments(self, increments: Increments) -> None:
        self._increments.add(increments)

    def ready(self, stamp_ns: int) -> bool:
        return not self._rig.has_imu or self._increments.reaches(stamp_ns + self._shift_ns)

    def track(self, frame: Frame, preview: Preview | None = None) -> Features:
        """A keyframe takes longer, so `preview` is first given its features as those of a plain frame."""
        shown = self._screen.shown(frame, self._flow)
        if (fault := self._screen.fault) and self.monitor.is_trusted:
            self.faults.report(frame.stamp_ns, fault.code, fault.message)
        features = Features.empty(frame.stamp_ns) if shown is None else self._observe(shown, preview)
        self.monitor.inspect(frame, features if shown is frame else None)
        return replace(features, is_trusted=False) if self._withholds and not self.monitor.is_trusted else features

    def _observe(self, frame: Frame, preview: Preview | None) -> Features:
        camera, left, last = self._rig.cameras[0], pyramid(frame.left), self._last
        self._last = Sight(frame, left)
        gap_ns = frame.stamp_ns - last.frame.stamp_ns if last else 0
        if last and (is_followed := 0 < gap_ns < self._turns.longest_gap_ns):
            moved = self._turns.follow(self._points, last, self._last)
        else:
            self._points.clear()
            moved, is_followed = Moved(np.zeros((0, 2, 2)), np.zeros((0, 2, 2)), np.eye(3)), False
        if self._shutter:
            self._shutter.turned(moved.new_R_old, gap_ns * 1e-9 if is_followed else None)
        self._new_R_keyframe = moved.new_R_old @ self._new_R_keyframe
        is_keyframe = not is_followed or self._keyframe_is_due(frame)
        if is_keyframe and is_followed and preview is not None:
            preview(self._finished(Features(frame.stamp_ns, False, *self._points.observe(left)), moved))
        self._flow = moved.pixels
        right = pyramid(frame.right) if is_keyframe and self._rig.is_stereo and frame.right is not None else None
        depth = frame.depth if is_keyframe and self._rig.mode == "rgbd" else None
        lines: tuple[()] | tuple[Array, Array, Array] = ()
        if self._lines is not None:
            sharp_right = [frame.right, *right[1:]] if right and frame.right is not None else None
            seen = self._lines.track([frame.left, *left[1:]], sharp_right, moved.new_R_old, moved.rays, is_keyframe)
            if depth is not None:
                seen.rays[:, 1], seen.weights[:, 1] = line_sights(depth, camera, seen.rays[:, 0], seen.weights[:, 0])
            lines = (seen.ids, seen.rays, seen.weights)
        if is_keyframe:
            self._points.renew(left, self._lines.covers if self._lines else None)
            self._keyframe_ns, self._keyframe_tracks = frame.stamp_ns, len(self._points)
            self._new_R_keyframe = np.eye(3)
        points = self._points.observe(left, right, depth)
        return self._finished(Features(frame.stamp_ns, is_keyframe, *points, *lines), moved)

    def _finished(self, features: Features, moved: Moved) -> Features:
        if self._shutter:
            features = self._shutter.undo(features)
        return features if moved.twist is None else replace(features, twist=moved.twist)

    def _keyframe_is_due(self, frame: Frame) -> bool:
        elapsed_s = (frame.stamp_ns - self._keyframe_ns) * 1e-9
        kept = len(self._points) / self._keyframe_tracks if self._keyframe_tracks else 1.0
        if {"stereo": frame.right, "rgbd": frame.depth, "mono": frame.left}[self._rig.mode] is None:
            elapsed_s -= SOONEST_S  # wait a little for a whole pair
        elif not self._rig.has_imu and (kept < LEAST_SHARE or np.linalg.norm(log(self._new_R_keyframe)) > MOST_MOTION):
            return True
        return elapsed_s > 0.95 * self._interval_s or (kept < KEPT_SHARE and elapsed_s > SOONEST_S)
