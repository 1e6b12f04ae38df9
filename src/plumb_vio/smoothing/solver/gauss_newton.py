"""One Gauss-Newton step of the window, and the marginal covariance of the variables that are ordered last."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.solver.linear import Quadratic, SolveError, eliminate, total
from plumb_vio.smoothing.variables import Key, blocks


@dataclass(frozen=True)
class Solution:
    step: Array  # of all keys of the system
    last_keys: tuple[Key, ...]
    covariance: Array  # of those

    def covariance_of(self, first: Key, last: Key) -> Array:
        """The block from one of the last keys to another, both included."""
        places = blocks(self.last_keys)
        part = slice(places[first].start, places[last].stop)
        return self.covariance[part, part]


class ReducedSystem:
    """A system with all but its last keys eliminated. It can be solved under several priors on those."""

    def __init__(self, system: Quadratic, count: int) -> None:
        self._conditional, self.marginal = eliminate(system, len(system.keys) - count)

    def solve(self, prior: Quadratic, held: Array | None) -> Solution:
        """`held` is a row on the step of the last keys that must come out as zero."""
        marginal = total([self.marginal, prior], self.marginal.keys)
        try:
            covariance = np.linalg.inv(marginal.hessian)
        except np.linalg.LinAlgError as error:
            raise SolveError("the newest state is not determined") from error
        last_step = -covariance @ marginal.gradient
        if held is not None:
            last_step -= covariance @ held * (held @ last_step) / (held @ covariance @ held)
        step = np.concatenate((self._conditional.solve(last_step), last_step))
        if not (np.isfinite(step).all() and (covariance.diagonal() > 0).all()):
            raise SolveError("the step is not finite")
        return Solution(step, marginal.keys, covariance)
