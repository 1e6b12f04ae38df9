"""Keyframe selection, by time, by the share of tracks that is left and, without an IMU, by the image's motion."""

import numpy as np

from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array
from plumb_vio.settings.tracker import TrackerSettings

SOONEST_S = 0.09
URGENT_SHARE = 0.5  # of the last keyframe's tracks


class KeyframeSelector:
    def __init__(self, settings: TrackerSettings) -> None:
        self.effort = 1.0  # with less, keyframes are farther apart
        self._settings = settings
        self._stamp_ns = 0
        self._tracks = 0
        self.new_R_keyframe = np.eye(3)

    def add_rotation(self, new_R_old: Array) -> None:
        self.new_R_keyframe = new_R_old @ self.new_R_keyframe

    def add_keyframe(self, stamp_ns: int, tracks: int) -> None:
        self._stamp_ns = stamp_ns
        self._tracks = tracks
        self.new_R_keyframe = np.eye(3)

    def is_due(self, stamp_ns: int, tracks: int, lacks_second_image: bool) -> bool:
        elapsed_s = (stamp_ns - self._stamp_ns) * 1e-9
        kept_share = tracks / self._tracks if self._tracks else 1.0
        if lacks_second_image:
            elapsed_s -= SOONEST_S  # wait a little for a whole pair
        elif self._is_urgent(kept_share):
            return True
        if kept_share < self._settings.keyframe_track_share and elapsed_s * self.effort > SOONEST_S:
            return True
        return elapsed_s * self.effort**0.5 > 0.95 * self._settings.keyframe_interval_s

    def _is_urgent(self, kept_share: float) -> bool:
        return False


class VisualKeyframeSelector(KeyframeSelector):
    """Without an IMU the tracks are all that holds the pose, so a keyframe may come at once."""

    def _is_urgent(self, kept_share: float) -> bool:
        motion_deg = np.degrees(np.linalg.norm(log(self.new_R_keyframe)))
        return bool(kept_share < URGENT_SHARE or motion_deg > self._settings.keyframe_motion_deg)
