"""One graph's marginalization prior, and the values at which its variables are frozen."""

from dataclasses import dataclass, field

import numpy as np

from plumb_vio.smoothing.linear import Conditional, Factor, Quadratic, eliminate, total
from plumb_vio.smoothing.variables import Key, Values, local, retract


@dataclass(frozen=True)
class Elimination:
    """Variables that leave the window, with the factors that leave with them. It can be carried out again."""

    gone: tuple[Key, ...]
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Recovery:
    """What an elimination knew of its variables, from which they can be estimated again when their neighbours move."""

    conditional: Conditional
    values: Values  # of them and their neighbours, at the time

    def estimate(self, neighbours: Values) -> Values:
        step = self.conditional.solve(local(self.conditional.kept, self.values, neighbours))
        return retract(self.conditional.gone, self.values, step)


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

    def after(self, elimination: Elimination, values: Values) -> tuple["Prior", Recovery]:
        touched = set(self.quadratic.keys).union(*(factor.keys for factor in elimination.factors))
        kept = tuple(sorted(touched.difference(elimination.gone)))
        values = {key: values[key] for key in elimination.gone + kept}
        frozen = self.first_estimates(values)
        terms = [self.at(values), *(factor.linearize(values, frozen) for factor in elimination.factors)]
        conditional, marginal = eliminate(total(terms, elimination.gone + kept), len(elimination.gone))
        prior = Prior(marginal.moved(-local(kept, frozen, values)), {key: frozen[key] for key in kept})
        return prior, Recovery(conditional, values)
