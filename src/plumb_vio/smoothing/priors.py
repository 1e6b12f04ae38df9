"""What is assumed before any measurement: where the world is, the first motion, and the calibration."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array
from plumb_vio.smoothing.linear import Quadratic
from plumb_vio.smoothing.variables import REFINED, Key, Values, local

GAUGE_SIGMA = 1e-4  # rad and m

# Standard deviations of rotation (rad), translation (m), time offset (s), and the IMU's relative errors of scale and
# axis: if the given value is right, and if not.
RIGHT = np.array([0.0005, 0.001, 0.0004, 0.0001])
WRONG = np.array([0.05, 0.05, 0.03, 0.007])
DOUBT = np.array([12.0, 12.0, 6.0, 2.0])  # log odds that the data must overcome before a given value counts as wrong
_PARTS = np.repeat(np.arange(4), [3, 3, 1, 18])
_GYRO_TURN = 16 + np.array([1, 2, 5])  # above the diagonal of its matrix


@dataclass(frozen=True)
class GaugePrior:
    """Pins the position and heading of one pose, which no measurement can tell."""

    keys: tuple[Key]
    world_T_body: Array
    tilt_sigma: float

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        pose = values[self.keys[0]]
        weights = 1 / np.array([self.tilt_sigma] * 2 + [GAUGE_SIGMA] * 4)
        residual = np.append(log(pose[:3, :3] @ self.world_T_body[:3, :3].T), (pose - self.world_T_body)[:3, 3])
        jacobian = np.zeros((6, 6))
        jacobian[:3, :3] = jacobian[3:, 3:] = frozen[self.keys[0]][:3, :3]
        return Quadratic.of_rows(self.keys, weights[:, None] * jacobian, weights * residual)


@dataclass(frozen=True)
class VectorPrior:
    keys: tuple[Key]
    mean: Array
    sigmas: Array

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        return Quadratic.of_rows(self.keys, np.diag(1 / self.sigmas), (values[self.keys[0]] - self.mean) / self.sigmas)


class CalibrationPrior:
    """Holds a calibration that is right, and lets go of one that is wrong.

    One Gaussian cannot do both. So each of its four parts has a narrow and a wide one, and every solve takes the
    combination under which the data are likeliest. It never enters the marginalization prior.
    """

    def __init__(self, given: Values, refine: bool) -> None:
        self._given = given
        wrong = np.array(list(product((False, True), repeat=4)) if refine else [(False,) * 4])
        sigmas = np.where(wrong, WRONG, RIGHT if refine else 1e-4 * RIGHT)[:, _PARTS]
        # A turn of the gyro's axes is to the camera what a turn of its own is, so only one of them may be free.
        sigmas[np.ix_(wrong[:, 0], _GYRO_TURN)] = RIGHT[3]
        self._information = sigmas**-2.0
        self._log_odds = 0.5 * np.log(self._information).sum(axis=1) - wrong @ DOUBT

    def choose(self, marginal: Quadratic, values: Values) -> Quadratic:
        """The prior to add to a marginal whose last keys are the calibration."""
        offset, n = local(REFINED, self._given, values), len(_PARTS)
        h, g = marginal.hessian, marginal.gradient
        gain = np.linalg.solve(h[:-n, :-n], h[:-n, -n:]).T
        data = Quadratic(REFINED, h[-n:, -n:] - gain @ h[:-n, -n:], g[-n:] - gain @ g[:-n]).moved(-offset)
        # With the gradient as a last row, one Cholesky factor gives both the determinant and how well the data fit.
        systems = np.zeros((len(self._information), n + 1, n + 1))
        systems[:, :n, :n] = data.hessian + self._information[:, :, None] * np.eye(n)
        systems[:, n, :n], systems[:, n, n] = data.gradient, 1e30
        roots = np.linalg.cholesky(systems)
        evidence = 0.5 * (roots[:, n, :n] ** 2).sum(axis=1) - np.log(roots.diagonal(0, 1, 2)[:, :n]).sum(axis=1)
        information = self._information[np.argmax(self._log_odds + evidence)]
        return Quadratic(REFINED, np.diag(information), np.zeros(n)).moved(offset)
