"""How much more noise the IMU has than is stated, as its factors' residuals show.

A lasting misfit, such as from noise values that are too small, raises the noise of all factors (covariance
matching: Mehra, "Approaches to adaptive filtering", 1972). A sudden one, such as in a lift, is met by a robust loss.
"""

import numpy as np

from plumb_vio.errors import FaultLog
from plumb_vio.records import Array

# Pairs are for the gyro and the accelerometer. A misfit is a factor's mean squared residual, in standard deviations.
EXPECTED = np.array([0.7, 0.5])  # after a fit, which takes up a part of the noise
OUTLIER = np.array([4.0, 4.0])
ADAPTATION = 0.15  # the weight of one keyframe
MOST_INFLATION = 1e3
# The user is told when the accelerometer's misfit is this large in several keyframes.
DISAGREEMENT = 150.0
DISAGREEMENTS = 5  # one factor stays in the window for four
QUIET_NS = 4_000_000_000  # after the start, in which the diagnosis may name a fault in the set-up instead
DISAGREEMENTS_OVER_NS = 1_500_000_000
DISAGREEMENTS_WITHIN_NS = 5_000_000_000

_DISAGREES = (
    "the accelerometer and the images disagree, so the pose follows the images; that is right in a lift or a vehicle, "
    "and otherwise check the IMU's noise values, and that it is fixed firmly to the camera"
)


class ImuMisfit:
    def __init__(self, faults: FaultLog) -> None:
        self.inflation = np.ones(2)  # of the variances
        self._faults = faults
        self._first_ns = np.inf
        self._disagreements_ns: list[int] = []

    def watch(self, stamp_ns: int, misfits: Array, was_jolted: bool) -> None:
        """Tell the user of a lasting disagreement. A jolt counts as one, although its factor allows for it."""
        gyro, accelerometer = misfits.max(axis=0)
        self._first_ns = min(self._first_ns, stamp_ns)
        if gyro > DISAGREEMENT:  # the gyro fits in a lift; this is the calibration, which is being refined
            self._disagreements_ns.clear()
        elif was_jolted or accelerometer > DISAGREEMENT:
            recent_ns = [each for each in self._disagreements_ns if 0 < stamp_ns - each < DISAGREEMENTS_WITHIN_NS]
            self._disagreements_ns = [*recent_ns, stamp_ns]
            is_lasting = len(recent_ns) + 1 >= DISAGREEMENTS and stamp_ns - recent_ns[0] > DISAGREEMENTS_OVER_NS
            if is_lasting and stamp_ns - self._first_ns > QUIET_NS:
                self._faults.report(stamp_ns, "imu_disagrees", _DISAGREES)

    def adapt(self, misfits: Array) -> None:
        """Take the (n, 2) misfits of the window's factors, under the stated noise."""
        ratios = np.minimum(misfits / self.inflation, OUTLIER).mean(axis=0) / EXPECTED
        self.inflation = (self.inflation * (1.0 + ADAPTATION * (ratios - 1.0))).clip(1.0, MOST_INFLATION)


def robust_inflation(misfit: Array, inflation: Array) -> Array:
    """The factor on one factor's variances. An outlier is weighted as if it were just at the limit."""
    return np.maximum(inflation, misfit / OUTLIER)


def robust_cost(misfit: Array, inflation: Array, dimensions: Array) -> float:
    """What that loss costs beyond the weighted residual's own squares."""
    return 0.5 * float(dimensions * OUTLIER @ np.log(robust_inflation(misfit, inflation) / inflation))
