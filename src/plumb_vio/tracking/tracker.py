"""The second stage: turns frames into features, and chooses the keyframes."""

import cv2
import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.geometry.rotations import pose
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.propagation import turn
from plumb_vio.records import Array, Features, Frame, Increments
from plumb_vio.settings import Settings
from plumb_vio.tracking.flow import Pyramid
from plumb_vio.tracking.mask import usable_pixels
from plumb_vio.tracking.points import PointTracks

LEVELS = 4
KEPT_SHARE = 0.7  # a keyframe comes early when less than this share of the last one's tracks is left
SOONEST_S = 0.09
LONGEST_GAP_NS = 1_000_000_000  # nothing is followed across a longer one


class Tracker:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig = rig
        self._interval_s = settings.tracker.keyframe_interval_s
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._increments = IncrementBuffer()
        mask = usable_pixels(rig.cameras[0], settings.tracker.mask)
        self._points = PointTracks(rig, settings.tracker.max_points, mask)
        self._last: tuple[int, Pyramid] | None = None
        self._keyframe_ns = 0
        self._keyframe_tracks = 0

    def add_increments(self, increments: Increments) -> None:
        self._increments.add(increments)

    def ready(self, stamp_ns: int) -> bool:
        return self._increments.reaches(stamp_ns + self._shift_ns)

    def track(self, frame: Frame) -> Features:
        left = _pyramid(frame.left, LEVELS)
        if self._last is not None and 0 < frame.stamp_ns - self._last[0] < LONGEST_GAP_NS:
            self._points.follow(self._last[1], left, self._turn(self._last[0], frame.stamp_ns))
            is_keyframe = self._keyframe_is_due(frame.stamp_ns)
        else:
            self._points.clear()
            is_keyframe = True
        self._last, right = (frame.stamp_ns, left), None
        if is_keyframe:
            self._points.renew(left, None)
            self._keyframe_ns, self._keyframe_tracks = frame.stamp_ns, len(self._points)
            if self._rig.is_stereo and frame.right is not None:
                right = _pyramid(frame.right, LEVELS)
        return Features(frame.stamp_ns, is_keyframe, *self._points.observe(left, right))

    def _turn(self, old_ns: int, new_ns: int) -> Array:
        """new_T_old of the left camera, as far as the gyro tells it."""
        body_R_camera = self._rig.body_T_cameras[0][:3, :3]
        if not self._increments.covers(new_ns + self._shift_ns, LONGEST_GAP_NS):
            return np.eye(4)
        old_R_new = turn(self._increments.between(old_ns + self._shift_ns, new_ns + self._shift_ns))
        return pose(body_R_camera.T @ old_R_new.T @ body_R_camera, np.zeros(3))

    def _keyframe_is_due(self, stamp_ns: int) -> bool:
        elapsed_s = (stamp_ns - self._keyframe_ns) * 1e-9
        thinned = len(self._points) < KEPT_SHARE * self._keyframe_tracks
        return elapsed_s > 0.95 * self._interval_s or (thinned and elapsed_s > SOONEST_S)


def _pyramid(image: Array, levels: int) -> Pyramid:
    """The full-size level is smoothed a little, which steadies interpolation between its pixels."""
    pyramid = [cv2.GaussianBlur(image, (3, 3), 0), cv2.pyrDown(image)]
    while len(pyramid) < levels:
        pyramid.append(cv2.pyrDown(pyramid[-1]))
    return tuple(pyramid)
