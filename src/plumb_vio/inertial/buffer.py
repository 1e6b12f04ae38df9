"""Recent increments, to be cut at any pair of stamps."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.inertial.noise import ACCEL, GAP_ERROR, GYRO
from plumb_vio.records import Array, Increments

CAPACITY = 16384

# The columns of the rows that `IncrementBuffer.between` gives.
DURATION = 0  # s
RATE = slice(1, 4)  # mean angular rate
FORCE = slice(4, 7)  # mean specific force
SIGNALS = slice(RATE.start, FORCE.stop)
GYRO_DENSITY, ACCEL_DENSITY = 7, 8  # of their white noise
DENSITIES = slice(GYRO_DENSITY, ACCEL_DENSITY + 1)
COLUMNS = DENSITIES.stop
RATE_X, FORCE_X = RATE.start, FORCE.start  # for kernels, which cannot read a global slice


class IncrementBuffer:
    """Holds the latest unbroken run of increments: at least the last `CAPACITY / 2`."""

    def __init__(self) -> None:
        self._edges_ns = np.zeros(CAPACITY + 1, np.int64)
        self._rows = np.zeros((CAPACITY, COLUMNS - RATE_X))  # without the durations
        self._count = 0
        self.breaks = 0  # how often the clock has jumped

    def add(self, increments: Increments) -> None:
        for first in range(0, len(increments.end_ns), CAPACITY // 2):
            if self._count > CAPACITY - min(len(increments.end_ns) - first, CAPACITY // 2):
                old = self._count - CAPACITY // 2
                self._count = CAPACITY // 2
                self._edges_ns[: self._count + 1] = self._edges_ns[old : old + self._count + 1]
                self._rows[: self._count] = self._rows[old : old + self._count]
            part = slice(first, first + CAPACITY // 2)
            rows = np.concatenate((increments.rotation[part], increments.velocity[part], increments.noise[part]), 1)
            start_ns = np.array(increments.start_ns[part])
            end_ns = np.array(increments.end_ns[part])
            self._count, breaks = _append(self._edges_ns, self._rows, self._count, start_ns, end_ns, rows)
            self.breaks += breaks

    @property
    def end_ns(self) -> int | None:
        return int(self._edges_ns[self._count]) if self._count else None

    def clip(self, start_ns: int, end_ns: int) -> tuple[int, int]:
        """The part of this span that there are increments for. If there is none, it ends no later than it starts."""
        return int(max(start_ns, self._edges_ns[0])), int(min(end_ns, self._edges_ns[self._count]))

    def reaches(self, stamp_ns: int) -> bool:
        return self._count > 0 and stamp_ns <= self._edges_ns[self._count]

    def covers(self, stamp_ns: int, margin_ns: int) -> bool:
        """Whether there is an increment within the margin of this stamp."""
        return self.reaches(stamp_ns - margin_ns) and stamp_ns + margin_ns >= self._edges_ns[0]

    def between(self, start_ns: int, end_ns: int) -> Array:
        """One row for each increment, with the columns that are named above.

        Beyond either end of the buffer the nearest rates are held, with the noise of a gap.
        """
        return _cut(self._edges_ns, self._rows, self._count, start_ns, end_ns)

    def mean_rates(self, start_ns: int, end_ns: int) -> Array:
        """Angular rate and specific force, averaged."""
        rows = self.between(start_ns, end_ns)
        return rows[:, DURATION] @ rows[:, SIGNALS] / ((end_ns - start_ns) * 1e-9)

    def mean_angular_rate(self, start_ns: int, end_ns: int) -> Array:
        return self.mean_rates(start_ns, end_ns)[:3]


@kernel
def _append(edges_ns: Array, rows: Array, count: int, start_ns: Array, end_ns: Array, new: Array) -> tuple[int, int]:
    breaks = 0
    for n in range(len(new)):
        if count > 0 and start_ns[n] != edges_ns[count]:
            count = 0
            breaks = breaks + 1
        edges_ns[count] = start_ns[n]
        edges_ns[count + 1] = end_ns[n]
        for i in range(COLUMNS - RATE_X):
            is_signal = RATE_X + i < GYRO_DENSITY
            rows[count, i] = new[n, i] / ((end_ns[n] - start_ns[n]) * 1e-9) if is_signal else new[n, i]
        count += 1
    return count, breaks


@kernel
def _cut(edges_ns: Array, rows: Array, count: int, start_ns: int, end_ns: int) -> Array:
    if count == 0 or end_ns <= start_ns:
        return np.zeros((0, COLUMNS))
    first = count
    while first >= 0 and edges_ns[first] > start_ns:
        first -= 1
    last = first
    while last < count and edges_ns[last + 1] < end_ns:
        last += 1
    out = np.empty((last - first + 1, COLUMNS))
    for n in range(first, last + 1):
        dt = ((end_ns if n == last else edges_ns[n + 1]) - (start_ns if n == first else edges_ns[n])) * 1e-9
        out[n - first, DURATION] = dt
        for i in range(COLUMNS - RATE_X):
            out[n - first, RATE_X + i] = rows[min(max(n, 0), count - 1), i]
        if n < 0 or n == count:
            out[n - first, GYRO_DENSITY] += GAP_ERROR[GYRO] * np.sqrt(dt)
            out[n - first, ACCEL_DENSITY] += GAP_ERROR[ACCEL] * np.sqrt(dt)
    return out
