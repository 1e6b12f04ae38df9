"""The stamps of a table: their unit, their order, and how two sensors' stamps are matched."""

import re
from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.fields import MAX_IMU_RATE_HZ
from plumb_vio.inertial.clock import LONGEST_GAP_NS
from plumb_vio.records import Array

SECOND_NS = 10**9
UNIT_NAMES = {1: "nanoseconds", 10**3: "microseconds", 10**6: "milliseconds", SECOND_NS: "seconds"}
LATEST_NS = 2**62

_UNIT_HEADINGS = {
    1: "ns|nsec|nano[a-z]*",
    10**3: "[uµμ]s|usec|micro[a-z]*",
    10**6: "ms|msec|milli[a-z]*",
    SECOND_NS: "s|sec[a-z]*",
}
_CHUNK = 2**16  # rows, so that an hour of IMU needs no large temporary arrays


@dataclass(frozen=True)
class Rate:
    """The rates that a kind of sensor can have span less than a factor of 1000, so its steps tell the stamps' unit."""

    shortest_step_ns: float
    may_be_sparse: bool = False  # then small stamps with small steps are seconds, however far apart


CAMERA_RATE = Rate(2e6)
IMU_RATE = Rate(1e9 / MAX_IMU_RATE_HZ)
WHEEL_RATE = Rate(5e5)
POSE_RATE = Rate(2e5, may_be_sparse=True)


def unit_ns_of(stamps: Array, heading: str, rate: Rate) -> int:
    """The nanoseconds to a unit of these stamps. A unit in their heading counts if the sensor's rate allows it."""
    ordered = np.unique(stamps)
    middle = float(np.median(stamps))
    steps = np.diff(ordered)
    step = float(np.median(steps)) if len(steps) else 0.0
    if len(steps) >= 20:  # samples that come in bursts have many short steps
        step = float(np.median(ordered[10:] - ordered[:-10])) / 10
    possible = [unit for unit in UNIT_NAMES if unit == 1 or middle * unit < LATEST_NS]
    if not step or (rate.may_be_sparse and middle < 1e10 and step < 1e4):
        return SECOND_NS if middle < 1e10 else 1
    for unit in possible:
        is_named = re.search(rf"(?<![a-z])({_UNIT_HEADINGS[unit]})(?![a-z])", heading, re.IGNORECASE)
        if is_named and rate.shortest_step_ns / 2 <= step * unit < 100 * SECOND_NS:
            return unit
    return next((unit for unit in possible if step * unit >= rate.shortest_step_ns), possible[-1])


def sorting_order(stamps_ns: Array) -> Array | None:
    """The order that mends rows which were shuffled. None if they are in order, or if it is the clock that jumped.

    Sorting shuffled rows makes their steps regular. Sorting across a jump of the clock, or a stray stamp, does not.
    """
    descents = int(np.count_nonzero(stamps_ns[1:] < stamps_ns[:-1]))
    if not descents:
        return None
    order = np.argsort(stamps_ns, kind="stable")
    if descents > max(len(stamps_ns) / 4, 3):
        return order
    steps = np.diff(stamps_ns)
    sorted_steps = np.diff(stamps_ns[order])
    usual = max(float(np.median(steps)), float(np.median(sorted_steps)))
    has_stray = max(sorted_steps[0], sorted_steps[-1]) > max(LONGEST_GAP_NS, 3 * usual)
    before, after = (np.count_nonzero(np.abs(each - usual) > 0.6 * usual) for each in (steps, sorted_steps))
    return order if before - after >= descents / 2 and not has_stray else None


def timeline(stamps_ns: Array) -> Array:
    """Stamps made fit for merging and cutting: stray ones smoothed over, and jumps back in time closed.

    The samples themselves keep their stamps and order, so that the estimator sees and reports what was recorded.
    """
    steps = (np.diff(stamps_ns[start : start + _CHUNK + 1]) for start in range(0, len(stamps_ns), _CHUNK))
    if all(((each >= 0) & (each <= LONGEST_GAP_NS // 2)).all() for each in steps):
        return stamps_ns
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(stamps_ns, 2, "edge"), 5)
    steady = stamps_ns.copy()
    for start in range(0, len(steady), _CHUNK):
        part = steady[start : start + _CHUNK]
        usual = np.sort(windows[start : start + _CHUNK])[:, 2]
        np.copyto(part, usual, where=np.abs(part - usual) > LONGEST_GAP_NS)
    del windows
    closed = np.diff(steady, prepend=steady[0])
    closed[closed < -LONGEST_GAP_NS] = max(int(np.median(closed[:_CHUNK])), 0)
    closed[0] = steady[0]
    return np.maximum.accumulate(np.cumsum(closed, out=closed), out=closed)


def nearest_rows(stamps_ns: Array, others_ns: Array, tolerance_ns: int) -> Array:
    """For each stamp, the row of the nearest of the others, or -1 if none is near enough."""
    order = np.argsort(others_ns, kind="stable")
    ordered_ns = others_ns[order]
    nearest = np.searchsorted(ordered_ns[:-1] + np.diff(ordered_ns) // 2, stamps_ns)
    return np.where(np.abs(ordered_ns[nearest] - stamps_ns) <= tolerance_ns, order[nearest], -1)
