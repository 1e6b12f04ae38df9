"""Tells a camera that repeats its last image from one that stands still."""

import numpy as np

from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array

MOVING_PX = 0.5  # a frame; no real motion stops dead from this
RATE_CHANGE = 0.05  # rad/s of change in the gyro's reading
_SPAN_NS = 200_000_000


class FreezeDetector:
    """A repeated image would claim rest. It is believed only if the rig was at rest and the gyro says it still is."""

    def __init__(self, increments: IncrementBuffer) -> None:
        self._increments = increments
        self._image = np.zeros((0, 0), np.uint8)
        self._first_rate: Array | None = None
        self._is_frozen = False

    def check(self, image: Array, last_flow: Array, stamp_ns: int) -> bool:
        """`last_flow` holds the (n, 2, 2) pixels of the tracks in the two frames before this one."""
        previous = self._image
        self._image = image[::16].copy()
        if not np.array_equal(previous, self._image) or previous.min() == previous.max():  # or blank, not frozen
            self._first_rate = None
            self._is_frozen = False
            return False
        rate = self._increments.mean_angular_rate(stamp_ns - _SPAN_NS, stamp_ns)
        if self._first_rate is None:
            self._first_rate = rate
            moves = np.linalg.norm(last_flow[:, 1] - last_flow[:, 0], axis=1)
            self._is_frozen = len(moves) > 0 and bool(np.median(moves) > MOVING_PX)
        self._is_frozen |= bool(np.linalg.norm(rate - self._first_rate) > RATE_CHANGE)
        return self._is_frozen
