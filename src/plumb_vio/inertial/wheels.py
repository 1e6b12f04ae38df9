"""Preintegration of wheel odometry: the base's motion in its own plane between two stamps."""

from typing import NamedTuple

import numpy as np

from plumb_vio.records import Array, WheelSamples

CAPACITY = 4096  # samples
LONGEST_GAP_NS = 300_000_000  # between samples
LONGEST_WAIT_NS = 120_000_000  # for which the newest sample is taken to go on


class WheelMotion(NamedTuple):
    chord: Array  # (2,) the way from start to end, in the axes of a base that has made half the turn
    yaw: float


class WheelBuffer:
    """Each sample holds from the stamp of the one before until its own, as an encoder's count does."""

    def __init__(self) -> None:
        self._samples: list[tuple[int, float, float]] = []

    def add(self, samples: WheelSamples) -> None:
        for sample in zip(samples.stamps_ns.tolist(), samples.speeds.tolist(), samples.yaw_rates.tolist(), strict=True):
            stamp_ns, speed, yaw_rate = sample
            since_ns = stamp_ns - self._samples[-1][0] if self._samples else 1
            if since_ns < -LONGEST_GAP_NS:  # the clock has jumped back
                self._samples.clear()
            elif since_ns > 0 and np.isfinite(speed + yaw_rate):
                self._samples.append(sample)
        if len(self._samples) > 2 * CAPACITY:
            del self._samples[:-CAPACITY]

    def between(self, start_ns: int, end_ns: int) -> WheelMotion | None:
        """None unless samples cover the whole span."""
        first = len(self._samples) - 1
        while first >= 0 and self._samples[first][0] > start_ns:
            first -= 1
        if first < 0 or self._samples[-1][0] < end_ns - LONGEST_WAIT_NS:
            return None
        later = self._samples[first + 1 :] or self._samples[-1:]
        edges_ns = np.array([self._samples[first][0], *(stamp_ns for stamp_ns, _, _ in later)])
        if np.diff(edges_ns)[edges_ns[:-1] < end_ns].max() > LONGEST_GAP_NS:
            return None
        edges_ns[-1] = max(edges_ns[-1], end_ns)
        durations_s = np.diff(edges_ns.clip(start_ns, end_ns)) * 1e-9
        distances, turns = durations_s * np.array([rates for _, *rates in later]).T
        headings = np.cumsum(turns) - 0.5 * turns - 0.5 * turns.sum()
        return WheelMotion(np.array([distances @ np.cos(headings), distances @ np.sin(headings)]), float(turns.sum()))
