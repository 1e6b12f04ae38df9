"""Keeps the frames in the order of the IMU's clock."""

from collections import deque
from collections.abc import Callable, Iterator

from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Frame

JUMP_NS = 1_000_000_000
LONGEST_PAUSE_NS = 30_000_000_000  # where there is no IMU to tell a pause in the images from a jump of the clock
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
        self._doubts = False

    def accepts(self, stamp_ns: int) -> bool:
        """Not a frame that is late, nor one that is far from both the last and the IMU, unless the next is too."""
        step_ns = 1 if self._newest_ns is None else stamp_ns - self._newest_ns
        is_pause = self._increments.end_ns is None and 0 < step_ns <= LONGEST_PAUSE_NS
        is_stray = not is_pause and abs(step_ns) > JUMP_NS and not self._increments.covers(stamp_ns, JUMP_NS)
        self._doubts = is_stray and not self._doubts
        if self._doubts or -JUMP_NS <= step_ns <= 0:
            return False
        self._newest_ns = stamp_ns
        return True
