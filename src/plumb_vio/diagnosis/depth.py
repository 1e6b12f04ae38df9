"""Faults of depth images: another unit than their encoding's, or no depth at all."""

import numpy as np

from plumb_vio.diagnosis.frames import TrackedFrame, common_rays
from plumb_vio.errors import Fault
from plumb_vio.records import Array

NEAREST_M = 0.03  # no depth camera has most of its view nearer than this, or farther than the next
FARTHEST_M = 60.0
FIRST_EMPTY_NS = 800_000_000  # without depth, before there has been any
EMPTY_NS = 2_500_000_000
MOVING = 0.001  # rad a frame

_EMPTY = Fault(
    "depth_empty",
    "the depth images hold next to nothing, or stand still while the camera moves; keep the scene within the "
    "camera's range, and check their unit and the driver",
)


class RangeCheck:
    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.warning: Fault | None = None  # there has been no depth for a while
        self._empty_ns: int | None = None  # since when
        self._patience_ns = FIRST_EMPTY_NS

    def inspect(self, stamp_ns: int, depth: Array, is_stuck: bool = False) -> None:
        sample = depth[8::16, 8::16]
        found = sample[sample > 0.0]
        if len(found) <= 0.02 * sample.size + 1 or is_stuck:
            self._empty_ns = stamp_ns if self._empty_ns is None else self._empty_ns
            self.warning = _EMPTY if abs(stamp_ns - self._empty_ns) > self._patience_ns else None
            return
        self._empty_ns = None
        self.warning = None
        self.fault = _out_of_range(found)
        self._patience_ns = EMPTY_NS


def depth_is_stuck(previous: TrackedFrame, current: TrackedFrame) -> bool:
    old = previous.frame.depth
    new = current.frame.depth
    if old is None or new is None or not np.array_equal(old[8::16, 8::16], new[8::16, 8::16]):
        return False
    then, now = common_rays(previous, current)
    return len(then) > 0 and bool(np.median(np.abs(now - then).max(axis=1)) > MOVING)


def _out_of_range(found: Array) -> Fault | None:
    near, usual, far = np.sort(found)[len(found) * np.array([1, 5, 9]) // 10].tolist()
    has_wrapped = usual > FARTHEST_M / 4 and np.median(np.abs(np.diff(found))) > 0.15 * usual  # past 16 bits
    if far > NEAREST_M and near < FARTHEST_M and not has_wrapped:
        return None
    return wrong_unit(f"typically {usual:.4g} m")


def wrong_unit(size: str) -> Fault:
    return Fault(
        "depth_units",
        f"the depth is {size}, so it is in the wrong unit; give 16-bit integers in millimetres or "
        "floats in metres, or set topics.depth_unit_m to the metres that one unit stands for",
    )
