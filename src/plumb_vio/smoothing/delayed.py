"""Delayed marginalization (von Stumberg and Cremers, 2022): a prior that can be made again.

The live prior eliminates at once. A second graph carries out the same eliminations in the same order, `delay`
keyframes later. When the estimate has moved away from where the live prior was linearized, a copy of the second
graph is *re-advanced* through the waiting eliminations at today's estimates, and replaces it.
"""

import logging
import time
from dataclasses import dataclass, field

import numpy as np

from plumb_vio.smoothing.linear import Factor
from plumb_vio.smoothing.marginalization import Elimination, Prior, Recovery
from plumb_vio.smoothing.variables import CALIBRATION, MOTION, POSE, Key, Values, local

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
SHORTEST_INTERVAL = 4  # eliminations between the starts of two rebuilds
SMOOTHING_INTERVAL = 15  # eliminations between estimates of the variables that have left the window
STEPS_A_FRAME = 6  # a rebuild is spread over frames; by count, not by the clock, so that a run repeats exactly

_log = logging.getLogger(__name__)


@dataclass
class _Rebuild:
    cause: str
    prior: Prior
    values: Values
    recoveries: list[Recovery] = field(default_factory=list)
    cpu_s: float = 0.0


class Marginalizer:
    def __init__(self, delay: int) -> None:
        self.prior = Prior()
        self.past: Values = {}  # the latest estimates of what has left the window but not the delayed graph
        self.rebuilds = 0
        self._delay = delay
        self._tail = Prior()
        self._waiting: list[Elimination] = []
        self._recoveries: list[Recovery] = []
        self._rebuild: _Rebuild | None = None
        self._reference: Values | None = None  # the window when the live prior was last made
        self._since_rebuild = 0

    def eliminate(self, elimination: Elimination, values: Values) -> None:
        self.prior, recovery = self.prior.after(elimination, values)
        if self._delay == 0:
            return
        self._waiting.append(elimination)
        self._recoveries.append(recovery)
        self.past.update({key: values[key] for key in elimination.gone})
        self._reference = self._reference or dict(values)
        self._since_rebuild += 1
        if self._since_rebuild % SMOOTHING_INTERVAL == 0:
            self._smooth(values)
        while self._rebuild is None and len(self._waiting) > self._delay:
            oldest = self._waiting.pop(0)
            del self._recoveries[0]
            self._tail, _ = self._tail.after(oldest, values | self.past)
            for key in oldest.gone:
                del self.past[key]

    def add_late(self, factor: Factor, values: Values) -> None:
        """Add a factor on variables of which some have left the window, and rebuild the prior with it."""
        if any(key not in values and key not in self.past for key in factor.keys):
            raise LookupError("a variable of this factor is older than the delay")
        index = next(i for i, waiting in enumerate(self._waiting) if set(waiting.gone) & set(factor.keys))
        self._waiting[index] = Elimination(self._waiting[index].gone, (*self._waiting[index].factors, factor))
        self.begin_rebuild("a late factor", values)

    def rebuild_if_stale(self, values: Values) -> None:
        if self._rebuild is None and self._since_rebuild >= SHORTEST_INTERVAL:
            moves = self._moves(values)
            cause = max(moves, key=lambda name: moves[name] / LIMITS[name])
            if moves[cause] > LIMITS[cause]:
                self.begin_rebuild(cause, values)

    def begin_rebuild(self, cause: str, values: Values) -> None:
        self._smooth(values)
        self._rebuild = _Rebuild(cause, self._tail, values | self.past)
        self._reference, self._since_rebuild = dict(values), 0

    def advance_rebuild(self, values: Values) -> None:
        """Do one frame's share. Eliminations that came meanwhile are replayed too; then the priors are swapped."""
        if (rebuild := self._rebuild) is None:
            return
        started = time.process_time()
        done = len(rebuild.recoveries)
        known = values | self.past | rebuild.values
        for elimination in self._waiting[done : done + STEPS_A_FRAME]:
            rebuild.prior, recovery = rebuild.prior.after(elimination, known)
            rebuild.recoveries.append(recovery)
        rebuild.cpu_s += time.process_time() - started
        if len(rebuild.recoveries) == len(self._waiting):
            self.prior, self._recoveries, self._rebuild = rebuild.prior, rebuild.recoveries, None
            self.rebuilds += 1
            _log.info("rebuilt the prior in %.0f ms because of %s", 1e3 * rebuild.cpu_s, rebuild.cause)

    def _smooth(self, values: Values) -> None:
        """Back-substitution from the window: one Gauss-Newton step for everything within the delay."""
        known = values | self.past
        for recovery in reversed(self._recoveries):
            known.update(recovery.estimate(known))
        self.past = {key: known[key] for key in self.past}

    def _moves(self, values: Values) -> dict[str, float]:
        assert self._reference is not None
        biases = np.abs(_latest_motion(values) - _latest_motion(self._reference))
        calibration = np.abs(local(CALIBRATION, self._reference, values))
        moves = {
            "accelerometer bias": biases[3:6].max(),
            "gyro bias": biases[6:].max(),
            "camera rotation": calibration[:3].max(),
            "camera position": calibration[3:6].max(),
            "time offset": calibration[6],
        }
        # What touches the tail stays frozen in a rebuild too, so its moves are no reason for one.
        keys: list[Key] = [key for key in self.prior.frozen if key[0] == POSE and key not in self._tail.frozen]
        if keys:
            then, now = np.array([self.prior.frozen[key] for key in keys]), np.array([values[key] for key in keys])
            moves["tilt"] = np.linalg.norm(now[:, 2, :3] - then[:, 2, :3], axis=1).max()
            spans = [np.linalg.norm(poses[:, :3, 3].std(axis=0)) + 0.1 for poses in (then, now)]
            moves["scale"] = abs(np.log(spans[1] / spans[0]))
        return moves


def _latest_motion(values: Values) -> np.ndarray:
    return values[max(key for key in values if key[0] == MOTION)]
