"""The marginalization prior, with first-estimate Jacobians (FEJ).

Variables that leave the window are eliminated by the Schur complement, which leaves a linear prior on their
neighbours (Sibley, Matthies and Sukhatme, "Sliding window filter with application to planetary landing", 2010).
From then on, every factor on one of those neighbours takes its Jacobian at the value that the prior used: the *first
estimate* (Huang, Mourikis and Roumeliotis, "A first-estimates Jacobian EKF for improving SLAM consistency", 2008).
Otherwise factors would disagree about which steps are a mere turn or shift of the world, and together they would
claim to know heading and position.
"""

from dataclasses import dataclass, field

import numpy as np

from plumb_vio.smoothing.solver.linear import Conditional, Factor, Quadratic, eliminate, total
from plumb_vio.smoothing.variables import Key, Kind, Values, local, newest, retract

HARMLESS_JUMP_M = 0.002


@dataclass(frozen=True)
class Elimination:
    """Variables that leave the window, with the factors that leave with them. It can be carried out again."""

    keys: tuple[Key, ...]
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class BackSubstitution:
    """What an elimination knew of its variables, from which they can be estimated again when their neighbours move."""

    conditional: Conditional
    linearization_point: Values  # of them and their neighbours

    def estimate(self, neighbours: Values) -> Values:
        step = self.conditional.solve(local(self.conditional.kept, self.linearization_point, neighbours))
        return retract(self.conditional.eliminated, self.linearization_point, step)


@dataclass(frozen=True)
class Prior:
    """Everything eliminated so far, as a quadratic about the first estimates of its variables."""

    quadratic: Quadratic = field(default_factory=lambda: Quadratic((), np.zeros((0, 0)), np.zeros(0)))
    first_estimates: Values = field(default_factory=dict)

    def at(self, values: Values) -> Quadratic:
        return self.quadratic.moved(local(self.quadratic.keys, self.first_estimates, values))

    def jacobian_point(self, values: Values) -> Values:
        """Where Jacobians are to be taken: at the first estimates, and for other variables at their values."""
        return values | self.first_estimates

    def centred(self, values: Values) -> "Prior":
        """The same prior, with all first estimates of position shifted alike, so that the newest is at its value.

        No Jacobian changes by that. But a correction of scale or heading moves the whole window. Without the shift,
        the next first estimate would lie a jump away from the last, which looks like an acceleration.
        """
        keys = self.quadratic.keys
        reference = newest(keys, Kind.POSE) or newest(keys, Kind.PLANE)
        if reference is None:
            return self
        shift = (values[reference] - self.first_estimates[reference])[:3, 3]
        if shift @ shift < HARMLESS_JUMP_M**2:
            return self
        placed = [key for key in keys if key.kind in (Kind.POSE, Kind.PLANE)]
        frames = np.array([self.first_estimates[key] for key in placed])
        frames[:, :3, 3] += shift
        shifted = self.first_estimates | dict(zip(placed, frames, strict=True))
        return Prior(self.at(shifted), shifted)

    def after(self, elimination: Elimination, values: Values) -> tuple["Prior", BackSubstitution]:
        """The prior that also holds this elimination."""
        touched = set(self.quadratic.keys).union(*(factor.keys for factor in elimination.factors))
        kept = tuple(sorted(touched.difference(elimination.keys)))
        keys = elimination.keys + kept
        prior = self.centred(values)
        point = {key: prior.first_estimates.get(key, values[key]) for key in keys}
        terms = [prior.quadratic]
        for factor in elimination.factors:
            terms.append(factor.linearize(values, point).moved(-local(factor.keys, point, values)))
        conditional, marginal = eliminate(total(terms, keys), len(elimination.keys))
        return Prior(marginal, {key: point[key] for key in kept}), BackSubstitution(conditional, point)
