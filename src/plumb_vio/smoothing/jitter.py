"""Stamp jitter: how far an image's stamp is from its exposure, beyond the steady time offset.

Stamps that were given on arrival come at uneven intervals, so their jitter can be read from them. Stamps that were made
up from the frame rate are even, and their jitter shows only in the fit. A keyframe gets a variable for its jitter when
it moves fast enough for that to matter.
"""

from collections import deque

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.variables import ANGULAR, LINEAR

LEAST_SIGMA_S = 2e-4
MOST_SIGMA_S = 0.02
NEGLIGIBLE_RAD = 3e-4
NEGLIGIBLE_M = 6e-4
INTERVALS = 40  # from which the unevenness is measured
REDUNDANCY = 0.6  # the share of its variance that a fitted jitter shows
ADAPTATION = 0.3  # the weight of one keyframe's fit


class StampJitter:
    def __init__(self) -> None:
        self.sigma_s = LEAST_SIGMA_S
        self._stamps_ns: deque[int] = deque(maxlen=INTERVALS + 1)
        self._fitted_variance = LEAST_SIGMA_S**2

    def add_stamp(self, stamp_ns: int, is_keyframe: bool) -> None:
        self._stamps_ns.append(stamp_ns)
        if is_keyframe:
            sigma_s = max(self._unevenness_s(), self._fitted_variance**0.5, LEAST_SIGMA_S)
            self.sigma_s = min(sigma_s, MOST_SIGMA_S)

    def add_fit(self, jitters_s: Array) -> None:
        """Take the jitters of the latest keyframes, as they were fitted."""
        variance = max(float(np.mean(jitters_s**2)) / REDUNDANCY, LEAST_SIGMA_S**2)
        self._fitted_variance += ADAPTATION * (variance - self._fitted_variance)

    def matters(self, twist: Array) -> bool:
        is_turning = self.sigma_s * np.linalg.norm(twist[ANGULAR]) > NEGLIGIBLE_RAD
        return bool(is_turning or self.sigma_s * np.linalg.norm(twist[LINEAR]) > NEGLIGIBLE_M)

    def _unevenness_s(self) -> float:
        """From how far each interval is from a whole number of periods, so that dropped frames do not count."""
        intervals_s = np.diff(self._stamps_ns) * 1e-9
        period_s = np.median(intervals_s) if len(intervals_s) > 1 else 0.0
        if period_s <= 0.0:
            return 0.0
        deviations_s = intervals_s - period_s * np.maximum(np.round(intervals_s / period_s), 1.0)
        return float(np.mean(np.minimum(np.abs(deviations_s), period_s))) * np.sqrt(np.pi) / 2
