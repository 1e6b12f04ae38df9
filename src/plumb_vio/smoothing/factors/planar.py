"""Planar motion as a soft constraint on the body's height (Wu, Guo, Georgiou and Roumeliotis, "VINS on wheels", 2017).

It lets go as soon as the body climbs or sinks, as on a ramp, at a threshold or when it is lifted, and takes hold again
on the next level floor. A floor that it has been on before gets its old height back.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.factors.source import Interval
from plumb_vio.smoothing.solver.linear import Factor, Quadratic
from plumb_vio.smoothing.variables import LINEAR, Key, Values

HEIGHT_SIGMA_M = 0.01
STEEPEST_FLOOR = 0.025  # rise over run; a gentler slope is taken for level
ROUGHNESS_M = 0.004
TRAIL_M = 0.4  # of path over which the slope is judged, so that the speed does not matter
TRAIL_POINTS = 16
SAME_FLOOR_M = 0.025
LEVEL_INTERVALS = 3  # in a row, before the constraint takes hold
MOST_FLOORS = 8


@dataclass(frozen=True)
class HeightPrior:
    keys: tuple[Key]
    height_m: float

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        (key,) = self.keys
        jacobian = np.zeros((1, 6))
        jacobian[0, LINEAR] = first_estimates[key][2, :3] / HEIGHT_SIGMA_M
        return Quadratic.of_rows(self.keys, jacobian, (values[key][2:3, 3] - self.height_m) / HEIGHT_SIGMA_M)


class PlanarMotion:
    def __init__(self, is_wanted: Callable[[], bool]) -> None:
        self._is_wanted = is_wanted
        self._floors_m: deque[float] = deque(maxlen=MOST_FLOORS)  # the body's height on each
        self._trail: deque[Array] = deque(maxlen=TRAIL_POINTS)
        self._level_intervals = 0

    def factors(self, interval: Interval) -> list[Factor]:
        if not (interval.has_gauge and self._is_wanted()):
            self._floors_m.clear()
            self._trail.clear()
            self._level_intervals = 0
            return []
        position = interval.values[interval.newest.pose][:3, 3]
        is_level = self._has_stayed_level(interval.values[interval.previous.pose][:3, 3], position)
        self._level_intervals = self._level_intervals + 1 if is_level else 0
        if self._level_intervals < LEVEL_INTERVALS:
            return []
        height_m = float(position[2])
        floor_m = min(self._floors_m, key=lambda known_m: abs(known_m - height_m), default=np.inf)
        if abs(floor_m - height_m) > SAME_FLOOR_M:
            floor_m = height_m
            self._floors_m.append(floor_m)
        return [HeightPrior((interval.newest.pose,), floor_m)]

    def _has_stayed_level(self, previous: Array, position: Array) -> bool:
        if not self._trail or np.linalg.norm(previous - self._trail[-1]) > TRAIL_M / TRAIL_POINTS:
            self._trail.append(previous)
        x, y, rises = (position - np.array([*self._trail, previous])).T
        runs = np.hypot(x, y)
        is_near = runs <= max(TRAIL_M, runs[-1])
        return bool((np.abs(rises) < ROUGHNESS_M + STEEPEST_FLOOR * runs)[is_near].all())
