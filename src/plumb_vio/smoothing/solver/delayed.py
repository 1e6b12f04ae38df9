"""Delayed marginalization: a prior that can be made again (von Stumberg and Cremers, "DM-VIO", 2022).

The live prior eliminates at once. The delayed graph is that prior as it was `delay` keyframes ago, with the
eliminations since then still waiting. When the estimate has moved away from where the live prior was linearized, the
delayed graph is *re-advanced* through those eliminations at today's estimates, and replaces it. We call that a
rebuild. Until one is needed, the delay costs only memory.
"""

import logging
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.solver.linear import Factor
from plumb_vio.smoothing.solver.marginalization import BackSubstitution, Elimination, Prior
from plumb_vio.smoothing.variables import ANGULAR, EXTRINSIC, LINEAR, TIME_OFFSET, Kind, Motion, Values, local, newest

# How far each quantity may move from its linearization point before the prior is rebuilt.
LIMITS = {
    "scale": 0.02,
    "tilt": 0.005,  # rad
    "gyro bias": 0.003,  # rad/s
    "accelerometer bias": 0.15,  # m/s^2
    "camera rotation": 0.004,  # rad
    "camera position": 0.01,  # m
    "time offset": 0.002,  # s
}
SHORTEST_INTERVAL = 4  # eliminations between the starts of two rebuilds; a long rebuild waits longer
KEPT_PRIORS = 8  # within the delay
SMOOTHING_INTERVAL = 15  # eliminations between estimates of the variables that have left the window
STEPS_A_FRAME = 6  # a rebuild is spread over frames; by count, not by the clock, so that a run repeats exactly
LEAST_STEP_M = 0.005
SMALLEST_SPREAD_M = 0.1  # added to the size of the window, whose scale means nothing at rest

_log = logging.getLogger(__name__)


class _Outcome(NamedTuple):
    """Of one waiting elimination."""

    back_substitution: BackSubstitution
    prior: Prior | None  # after it; only every few are kept


@dataclass
class _Rebuild:
    cause: str
    prior: Prior
    values: Values
    outcomes: list[_Outcome] = field(default_factory=list)
    cpu_s: float = 0.0


class Marginalizer:
    def __init__(self, delay: int) -> None:
        self.prior = Prior()
        self.past: Values = {}  # the latest estimates of what has left the window but not the delayed graph
        self.rebuilds = 0
        self._delay = delay
        self._delayed_prior = Prior()
        self._waiting: list[Elimination] = []
        self._outcomes: list[_Outcome] = []  # one for each waiting elimination
        self._rebuild: _Rebuild | None = None
        self._reference: Values = {}  # the window when the live prior was last made
        self._smoothed_from: Values = {}  # the window when the past was last estimated
        self._since_rebuild = 0

    @property
    def is_rebuilding(self) -> bool:
        return self._rebuild is not None

    def eliminate(self, elimination: Elimination, values: Values) -> None:
        self.prior, back_substitution = self.prior.after(elimination, values)
        if self._delay == 0:
            return
        self._waiting.append(elimination)
        self._record(self._outcomes, back_substitution, self.prior)
        self.past.update({key: values[key] for key in elimination.keys})
        self._reference = self._reference or dict(values)
        self._since_rebuild += 1
        if self._since_rebuild % SMOOTHING_INTERVAL == 0 or self._has_left_the_past(values):
            self._smooth(values)
        if self._rebuild is None:
            self._advance_delayed_graph()

    def add_late(self, factor: Factor, values: Values) -> None:
        """Add a factor on variables of which some have left the window, and rebuild the prior with it."""
        if any(key not in values and key not in self.past for key in factor.keys):
            raise LookupError("a variable of this factor is older than the delay")
        index = next(i for i, waiting in enumerate(self._waiting) if set(waiting.keys) & set(factor.keys))
        first = self._waiting[index]
        self._waiting[index] = Elimination(first.keys, (*first.factors, factor))
        self.begin_rebuild("a late factor", values)

    def rebuild_if_stale(self, values: Values) -> None:
        if self._rebuild is None and self._since_rebuild >= max(SHORTEST_INTERVAL, len(self._waiting) // 2):
            changes = self._changes(values)
            cause = max(changes, key=lambda name: changes[name] / LIMITS[name])
            if changes[cause] > LIMITS[cause]:
                self.begin_rebuild(cause, values)

    def begin_rebuild(self, cause: str, values: Values) -> None:
        self._smooth(values)
        self._rebuild = _Rebuild(cause, self._delayed_prior, values | self.past)
        self._reference = dict(values)
        self._since_rebuild = 0

    def advance_rebuild(self, values: Values) -> None:
        """Do one frame's share. Eliminations that came meanwhile are replayed too; then the priors are swapped."""
        rebuild = self._rebuild
        if rebuild is None:
            return
        started = time.process_time()
        done = len(rebuild.outcomes)
        known = values | self.past | rebuild.values
        for elimination in self._waiting[done : done + STEPS_A_FRAME]:
            rebuild.prior, back_substitution = rebuild.prior.after(elimination, known)
            self._record(rebuild.outcomes, back_substitution, rebuild.prior)
        rebuild.cpu_s += time.process_time() - started
        if len(rebuild.outcomes) == len(self._waiting):
            self.prior = rebuild.prior
            self._outcomes = rebuild.outcomes
            self._rebuild = None
            self._advance_delayed_graph()
            self.rebuilds += 1
            _log.info("rebuilt the prior in %.0f ms because of %s", 1e3 * rebuild.cpu_s, rebuild.cause)

    def _record(self, outcomes: list[_Outcome], back_substitution: BackSubstitution, prior: Prior) -> None:
        is_kept = (len(outcomes) + 1) % max(self._delay // KEPT_PRIORS, 1) == 0
        outcomes.append(_Outcome(back_substitution, prior if is_kept else None))

    def _advance_delayed_graph(self) -> None:
        """Move it on to the latest kept prior that is older than the delay."""
        for count in range(len(self._waiting) - self._delay, 0, -1):
            if (prior := self._outcomes[count - 1].prior) is not None:
                self._delayed_prior = prior
                for key in (key for elimination in self._waiting[:count] for key in elimination.keys):
                    del self.past[key]
                del self._waiting[:count]
                del self._outcomes[:count]
                return

    def _smooth(self, values: Values) -> None:
        """Back-substitution from the window: one Gauss-Newton step for everything within the delay."""
        self._smoothed_from = dict(values)
        known = values | self.past
        for outcome in reversed(self._outcomes):
            known.update(outcome.back_substitution.estimate(known))
        self.past = {key: known[key] for key in self.past}

    def _has_left_the_past(self, values: Values) -> bool:
        """Whether the window has moved so far since the past was estimated that the path would show a step."""
        self._smoothed_from = self._smoothed_from or dict(values)
        keys = [key for key in self._smoothed_from if key.kind == Kind.POSE and key in values]
        if not keys:
            return True
        now = np.array([values[key] for key in keys])
        moved_m = np.linalg.norm((now[0] - self._smoothed_from[keys[0]])[:3, 3])
        return bool(moved_m > LIMITS["scale"] * _spread(now) + LEAST_STEP_M)

    def _changes(self, values: Values) -> dict[str, float]:
        """How far each quantity of `LIMITS` has moved since the live prior was made."""
        motion = np.abs(_newest_motion(values) - _newest_motion(self._reference))
        extrinsic = np.abs(local([EXTRINSIC], self._reference, values))
        changes = {
            "accelerometer bias": motion[Motion.ACCEL_BIAS].max(),
            "gyro bias": motion[Motion.GYRO_BIAS].max(),
            "camera rotation": extrinsic[ANGULAR].max(),
            "camera position": extrinsic[LINEAR].max(),
            "time offset": np.abs(values[TIME_OFFSET] - self._reference[TIME_OFFSET]).max(),
        }
        # What touches the delayed prior keeps its first estimate in a rebuild too, so its moves are no reason for one.
        fixed = self._delayed_prior.first_estimates
        keys = [key for key in self.prior.first_estimates if key.kind == Kind.POSE and key not in fixed]
        if keys:
            then = np.array([self.prior.first_estimates[key] for key in keys])
            now = np.array([values[key] for key in keys])
            changes["tilt"] = np.linalg.norm(now[:, 2, :3] - then[:, 2, :3], axis=1).max()
            changes["scale"] = abs(np.log(_spread(now) / _spread(then)))
        return changes


def _newest_motion(values: Values) -> Array:
    key = newest(values, Kind.MOTION)
    assert key is not None
    return values[key]


def _spread(poses: Array) -> float:
    return float(np.linalg.norm(poses[:, :3, 3].std(axis=0))) + SMALLEST_SPREAD_M
