"""Keeps the frames in the order of the IMU's clock."""

from collections import deque
from collections.abc import Callable, Iterator

from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.clock import LONGEST_GAP_NS, LONGEST_PAUSE_NS, is_jump
from plumb_vio.records import Frame

MOST_WAITING = 30  # frames; beyond this one goes ahead without the IMU


class FrameQueue(deque[Frame]):
    """Frames that wait for the IMU."""

    def due(self, is_ready: Callable[[int], bool] = lambda stamp_ns: True) -> Iterator[Frame]:
        while self and (len(self) > MOST_WAITING or is_ready(self[0].stamp_ns)):
            yield self.popleft()


class FrameOrder:
    def __init__(self, increments: IncrementBuffer) -> None:
        self._increments = increments
        self._newest_ns: int | None = None
        self._is_unconfirmed = False

    def accepts(self, stamp_ns: int) -> bool:
        """Not a frame that is late, nor one that is far from both the last and the IMU, unless the next is too."""
        newest_ns = stamp_ns - 1 if self._newest_ns is None else self._newest_ns
        longest_ns = LONGEST_PAUSE_NS if self._increments.end_ns is None else LONGEST_GAP_NS
        has_jumped = is_jump(newest_ns, stamp_ns, longest_ns)
        is_outlier = has_jumped and not self._increments.covers(stamp_ns, LONGEST_GAP_NS)
        is_late = stamp_ns <= newest_ns and not has_jumped
        self._is_unconfirmed = is_outlier and not self._is_unconfirmed
        if self._is_unconfirmed or is_late:
            return False
        self._newest_ns = stamp_ns
        return True
