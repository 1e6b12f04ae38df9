"""Keeps the frames in the order of the IMU's clock."""

from plumb_vio.inertial.buffer import IncrementBuffer

JUMP_NS = 1_000_000_000


class FrameOrder:
    def __init__(self, increments: IncrementBuffer) -> None:
        self._increments = increments
        self._newest_ns: int | None = None
        self._doubts = False

    def accepts(self, stamp_ns: int) -> bool:
        """Not a frame that is late, nor one that is far from both the last and the IMU, unless the next is too."""
        step_ns = 1 if self._newest_ns is None else stamp_ns - self._newest_ns
        is_stray = abs(step_ns) > JUMP_NS and not self._increments.covers(stamp_ns, JUMP_NS)
        self._doubts = is_stray and not self._doubts
        if self._doubts or -JUMP_NS <= step_ns <= 0:
            return False
        self._newest_ns = stamp_ns
        return True
