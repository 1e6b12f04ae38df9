"""One graph's marginalization prior, and the values at which its variables are frozen."""

from dataclasses import dataclass, field

import numpy as np

from plumb_vio.smoothing.linear import Conditional, Factor, Quadratic, eliminate, total
from plumb_vio.smoothing.variables import PLANE, POSE, Key, Values, local, retract

HARMLESS_JUMP_M = 0.002


@dataclass(frozen=True)
class Elimination:
    """Variables that leave the window, with the factors that leave with them. It can be carried out again."""

    gone: tuple[Key, ...]
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Recovery:
    """What an elimination knew of its variables, from which they can be estimated again when their neighbours move."""

    conditional: Conditional
    frozen: Values  # of them and their neighbours, at the time

    def estimate(self, neighbours: Values) -> Values:
        step = self.conditional.solve(local(self.conditional.kept, self.frozen, neighbours))
        return retract(self.conditional.gone, self.frozen, step)


@dataclass(frozen=True)
class Prior:
    """Everything eliminated so far. Every factor on one of its variables must take its Jacobian at `frozen`.

    Otherwise factors would disagree about which steps are a mere turn or shift of the world, and together they
    would claim to know heading and position.
    """

    quadratic: Quadratic = field(default_factory=lambda: Quadratic((), np.zeros((0, 0)), np.zeros(0)))
    frozen: Values = field(default_factory=dict)

    def at(self, values: Values) -> Quadratic:
        return self.quadratic.moved(local(self.quadratic.keys, self.frozen, values))

    def first_estimates(self, values: Values) -> Values:
        return values | self.frozen

    def centred(self, values: Values) -> "Prior":
        """The same prior, with all frozen positions shifted alike, so that the newest is where it is estimated.

        No Jacobian changes by that. But a correction of scale or heading moves the whole window, and without the
        shift the next pose to be frozen would lie a jump away from the last, which looks like an acceleration.
        """
        placed = [key for key in self.quadratic.keys if key[0] in (POSE, PLANE)]
        shift = (values[max(placed)] - self.frozen[max(placed)])[:3, 3] if placed else np.zeros(3)
        if shift @ shift < HARMLESS_JUMP_M**2:
            return self
        frames = np.array([self.frozen[key] for key in placed])
        frames[:, :3, 3] += shift
        frozen = self.frozen | dict(zip(placed, frames, strict=True))
        return Prior(self.at(frozen), frozen)

    def after(self, elimination: Elimination, values: Values) -> tuple["Prior", Recovery]:
        touched = set(self.quadratic.keys).union(*(factor.keys for factor in elimination.factors))
        kept = tuple(sorted(touched.difference(elimination.gone)))
        keys, prior = elimination.gone + kept, self.centred(values)
        frozen = {key: prior.frozen.get(key, values[key]) for key in keys}
        terms = [
            factor.linearize(values, frozen).moved(-local(factor.keys, frozen, values))
            for factor in elimination.factors
        ]
        conditional, marginal = eliminate(total([prior.quadratic, *terms], keys), len(elimination.gone))
        return Prior(marginal, {key: frozen[key] for key in kept}), Recovery(conditional, frozen)
