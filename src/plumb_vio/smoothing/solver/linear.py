"""Linearized factors, and their elimination by GTSAM.

The window is dense, so it crosses into GTSAM as one Hessian factor of two blocks: what is eliminated and what is kept.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import gtsam
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.smoothing.variables import SIZES, Key, Values, size

# GTSAM's keys for the two blocks.
_ELIMINATED = 0
_KEPT = 1


class SolveError(ArithmeticError):
    """The linear system has no usable solution."""


@dataclass(frozen=True)
class Quadratic:
    """cost + gradient . step + step . hessian . step / 2, for a step of the keys in their order."""

    keys: tuple[Key, ...]
    hessian: Array
    gradient: Array
    cost: float = 0.0

    @staticmethod
    def of_rows(keys: tuple[Key, ...], jacobian: Array, residual: Array) -> "Quadratic":
        """The normal equations of whitened residuals."""
        return Quadratic(keys, jacobian.T @ jacobian, residual @ jacobian, 0.5 * float(residual @ residual))

    def moved(self, step: Array) -> "Quadratic":
        """The same function, about the point a step away."""
        change = self.hessian @ step
        cost = self.cost + float((self.gradient + 0.5 * change) @ step)
        return Quadratic(self.keys, self.hessian, self.gradient + change, cost)


class Factor(Protocol):
    """All that the window asks of a measurement."""

    @property
    def keys(self) -> tuple[Key, ...]: ...

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        """Take the residuals at `values`, and the Jacobians at `first_estimates` (FEJ)."""


@dataclass(frozen=True)
class Conditional:
    """The best step of eliminated variables, given a step of their neighbours."""

    eliminated: tuple[Key, ...]
    kept: tuple[Key, ...]
    _conditional: gtsam.GaussianConditional
    _scale: Array

    def solve(self, kept_step: Array) -> Array:
        given = gtsam.VectorValues()
        given.insert(_KEPT, kept_step)
        return self._scale * self._conditional.solve(given).at(_ELIMINATED)


def total(quadratics: Iterable[Quadratic], keys: Sequence[Key]) -> Quadratic:
    """Their sum, over these keys in this order."""
    places = {}
    count = 0
    for key in keys:
        places[key] = (count, SIZES[key.kind])
        count += SIZES[key.kind]
    hessian = np.zeros((count, count))
    gradient = np.zeros(count)
    cost = 0.0
    for term in quadratics:
        if term.keys:
            _scatter(np.array([places[key] for key in term.keys]), term.hessian, term.gradient, hessian, gradient)
            cost += term.cost
    return Quadratic(tuple(keys), hessian, gradient, cost)


def eliminate(system: Quadratic, count: int) -> tuple[Conditional, Quadratic]:
    """Split a system into a conditional on its first `count` keys, and the marginal of the others."""
    eliminated = system.keys[:count]
    kept = system.keys[count:]
    n = size(eliminated)
    diagonal = system.hessian.diagonal()[:n]
    if not (np.isfinite(system.gradient).all() and (diagonal > 0).all()):
        raise SolveError("a variable has no finite information")
    scale = diagonal**-0.5  # Jacobi scaling: GTSAM compares pivots, so they must not differ by their units
    top = system.hessian[:n] * scale[:, None]
    first_rows = top[:, :n] * scale, top[:, n:], -system.gradient[:n] * scale
    other_rows = system.hessian[n:, n:], -system.gradient[n:]
    graph = gtsam.GaussianFactorGraph()
    graph.push_back(gtsam.HessianFactor(_ELIMINATED, _KEPT, *first_rows, *other_rows, 0.0))
    ordering = gtsam.Ordering()
    ordering.push_back(_ELIMINATED)  # GTSAM 4.2 takes no list
    try:
        net, rest = graph.eliminatePartialSequential(ordering)
    except RuntimeError as error:
        raise SolveError("the system is not positive definite") from error
    augmented = rest.at(0).augmentedInformation()
    marginal = Quadratic(kept, np.ascontiguousarray(augmented[:-1, :-1]), -augmented[:-1, -1])
    return Conditional(eliminated, kept, net.at(0), scale), marginal


@kernel
def _scatter(places: Array, term_hessian: Array, term_gradient: Array, hessian: Array, gradient: Array) -> None:
    """Add a term to the system. `places` has the start and the size of each of its keys there."""
    index = np.empty(len(term_gradient), np.uint64)
    count = 0
    for block in range(len(places)):
        start, width = places[block]
        for i in range(width):
            index[count] = start + i
            count += 1
    for i in range(count):
        gradient[index[i]] += term_gradient[i]
        for j in range(count):
            hessian[index[i], index[j]] += term_hessian[i, j]
