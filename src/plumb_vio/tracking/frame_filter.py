"""Which frames are fit to track into: not those that are out of order, frozen or blank."""

import cv2
import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.clock import LONGEST_PAUSE_NS, is_jump, jump_in_words
from plumb_vio.inertial.order import FrameOrder
from plumb_vio.records import Array, Frame
from plumb_vio.tracking.freeze import FreezeDetector

BLANK_CONTRAST = 1.5  # grey levels, as a standard deviation over patches


class FrameFilter:
    """Without an IMU, blank frames are left out too, so that the tracks can be taken up where the view returns."""

    def __init__(self, rig: Rig, increments: IncrementBuffer, patience_ns: int) -> None:
        """Frames are left out for no longer than `patience_ns`."""
        self.fault: Fault | None = None  # found with the last frame
        self._has_imu = rig.has_imu
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._patience_ns = patience_ns
        self._order = FrameOrder(increments)
        self._freeze = FreezeDetector(increments)
        self._accepted_ns: int | None = None
        self._was_repeated = False

    def accepted(self, frame: Frame, last_flow: Array) -> Frame | None:
        """Nothing for a frame out of order or briefly repeated, and a dark one if the camera stays frozen."""
        stamp_ns = frame.stamp_ns + self._shift_ns
        self.fault = None
        gap_ns = 0 if self._accepted_ns is None else frame.stamp_ns - self._accepted_ns
        can_wait = abs(gap_ns) < self._patience_ns and len(last_flow) > 0
        was_repeated = self._was_repeated
        self._was_repeated = True
        if not self._order.accepts(stamp_ns):
            return None
        if self._freeze.check(frame.left, last_flow, stamp_ns):
            if can_wait:
                return None
            self._accepted_ns = frame.stamp_ns
            return Frame(frame.stamp_ns, np.zeros_like(frame.left))
        self._was_repeated = False
        if not self._has_imu and is_jump(0, gap_ns, LONGEST_PAUSE_NS):  # with an IMU, the preintegrator says this
            self.fault = Fault("time_jump", jump_in_words("the images'", gap_ns))
        elif was_repeated:
            self.fault = Fault(
                "images_repeated",
                "left out images that were repeated or stamped out of order; check that one driver publishes them, "
                "at the camera's own rate",
            )
        if not self._has_imu and can_wait and _is_blank(frame.left):
            return None
        self._accepted_ns = frame.stamp_ns
        return frame


def _is_blank(image: Array) -> bool:
    return bool(cv2.meanStdDev(cv2.pyrDown(image[::8, ::8]))[1][0, 0] < BLANK_CONTRAST)
