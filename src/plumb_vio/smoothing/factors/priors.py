"""What is assumed before any measurement: where the world is, its scale, and the first motion."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array
from plumb_vio.smoothing.solver.linear import Quadratic
from plumb_vio.smoothing.variables import ANGULAR, LINEAR, Key, Values, local

GAUGE_SIGMA = 1e-4  # rad and m


@dataclass(frozen=True)
class GaugePrior:
    """Fixes the gauge: the position and heading of one pose, which no measurement can tell."""

    keys: tuple[Key]
    world_T_body: Array
    tilt_sigma: float

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        (key,) = self.keys
        pose = values[key]
        weights = 1 / np.array([self.tilt_sigma] * 2 + [GAUGE_SIGMA] * 4)
        residual = np.append(log(pose[:3, :3] @ self.world_T_body[:3, :3].T), (pose - self.world_T_body)[:3, 3])
        jacobian = np.zeros((6, 6))
        jacobian[ANGULAR, ANGULAR] = first_estimates[key][:3, :3]
        jacobian[LINEAR, LINEAR] = first_estimates[key][:3, :3]
        return Quadratic.of_rows(self.keys, weights[:, None] * jacobian, weights * residual)


@dataclass(frozen=True)
class ScalePrior:
    """Fixes the distance between two poses, which one camera alone cannot tell."""

    keys: tuple[Key, Key]
    distance: float

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        first, second = self.keys
        along = (first_estimates[second] - first_estimates[first])[:3, 3]
        along = along / np.linalg.norm(along)
        by_first = np.zeros(6)
        by_first[LINEAR] = -along @ first_estimates[first][:3, :3]
        by_second = np.zeros(6)
        by_second[LINEAR] = along @ first_estimates[second][:3, :3]
        row = np.concatenate((by_first, by_second))
        residual = np.linalg.norm((values[second] - values[first])[:3, 3]) - self.distance
        return Quadratic.of_rows(self.keys, row[None] / GAUGE_SIGMA, np.array([residual / GAUGE_SIGMA]))


@dataclass(frozen=True)
class PosePrior:
    keys: tuple[Key]
    mean: Array
    sigmas: Array  # of a step in its own axes

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        (key,) = self.keys
        residual = local(self.keys, {key: self.mean}, values)
        return Quadratic.of_rows(self.keys, np.diag(1 / self.sigmas), residual / self.sigmas)


@dataclass(frozen=True)
class VectorPrior:
    keys: tuple[Key]
    mean: Array
    sigmas: Array

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        (key,) = self.keys
        return Quadratic.of_rows(self.keys, np.diag(1 / self.sigmas), (values[key] - self.mean) / self.sigmas)
