"""The prior of online calibration. It holds a calibration that is right, and lets go of one that is wrong.

One Gaussian cannot do both. So each part has a narrow and a wide one, a spike-and-slab prior (George and McCulloch,
"Variable selection via Gibbs sampling", 1993), and every solve takes the combination with the highest marginal
likelihood. It never enters the marginalization prior.
"""

from itertools import product

import numpy as np

from plumb_vio.smoothing.solver.linear import Quadratic
from plumb_vio.smoothing.variables import CALIBRATION, Values, local

# Standard deviations of rotation (rad), translation (m), time offset (s), and the IMU's relative errors of scale and
# axis: if the given value is right, and if not.
RIGHT = np.array([0.0005, 0.001, 0.0004, 0.0001])
WRONG = np.array([0.05, 0.05, 0.03, 0.007])
LOG_ODDS = np.array([12.0, 12.0, 6.0, 2.0])  # which the data must overcome before a given value counts as wrong
_PARTS = np.repeat(np.arange(4), [3, 3, 1, 18])
_GYRO_TURN = 16 + np.array([1, 2, 5])  # above the diagonal of its matrix


class CalibrationPrior:
    def __init__(self, given: Values, refine: bool) -> None:
        self._given = given
        wrong = np.array(list(product((False, True), repeat=4)) if refine else [(False,) * 4])
        sigmas = np.where(wrong, WRONG, RIGHT if refine else 1e-4 * RIGHT)[:, _PARTS]
        # A turn of the gyro's axes is to the camera what a turn of its own is, so only one of them may be free.
        sigmas[np.ix_(wrong[:, 0], _GYRO_TURN)] = RIGHT[3]
        self._information = sigmas**-2.0
        self._log_odds = 0.5 * np.log(self._information).sum(axis=1) - wrong @ LOG_ODDS

    def choose(self, marginal: Quadratic, values: Values) -> Quadratic:
        """The prior to add to a marginal whose last keys are the calibration."""
        offset = local(CALIBRATION, self._given, values)
        n = len(_PARTS)
        h = marginal.hessian
        g = marginal.gradient
        gain = np.linalg.solve(h[:-n, :-n], h[:-n, -n:]).T
        data = Quadratic(CALIBRATION, h[-n:, -n:] - gain @ h[:-n, -n:], g[-n:] - gain @ g[:-n]).moved(-offset)
        # With the gradient as a last row, one Cholesky factor gives both the determinant and how well the data fit.
        systems = np.zeros((len(self._information), n + 1, n + 1))
        systems[:, :n, :n] = data.hessian + self._information[:, :, None] * np.eye(n)
        systems[:, n, :n] = data.gradient
        systems[:, n, n] = 1e30
        roots = np.linalg.cholesky(systems)
        evidence = 0.5 * (roots[:, n, :n] ** 2).sum(axis=1) - np.log(roots.diagonal(0, 1, 2)[:, :n]).sum(axis=1)
        information = self._information[np.argmax(self._log_odds + evidence)]
        return Quadratic(CALIBRATION, np.diag(information), np.zeros(n)).moved(offset)
