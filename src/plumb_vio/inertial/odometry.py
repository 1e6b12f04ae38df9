"""Odometry at the IMU's rate, from the smoother's latest state and biases."""

import math
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import exp, log
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.propagation import coast, propagate
from plumb_vio.records import POSE, POSITION, ROTATION, Increments, State, Status

BLEND_S = 0.1  # time constant over which a correction appears
FASTEST_BLEND = 1.0  # m/s
STALE_NS = 2_000_000_000  # without word from the smoother for this long, the status is lost


class ImuOdometry:
    """Each correction is spread over a moment, so that a controller sees no step."""

    def __init__(self, rig: Rig) -> None:
        self._noise = rig.imu
        self._increments = IncrementBuffer()
        self._state: State | None = None
        self._corrected_ns = 0
        self._lag = np.zeros(6)  # rotation and position by which the output trails the state

    def correct(self, state: State) -> None:
        if not self._increments.covers(state.stamp_ns, STALE_NS):
            return  # from before a jump of the clock
        old = self._state
        self._corrected_ns = state.stamp_ns
        self._state = self._at(state, old.stamp_ns) if old is not None and old.stamp_ns > state.stamp_ns else state
        if old is not None:
            was = self._at(old, self._state.stamp_ns).world_T_body
            now = self._state.world_T_body
            self._lag[ROTATION] = log(exp(self._lag[ROTATION]) @ was[:3, :3] @ now[:3, :3].T)
            self._lag[POSITION] += was[:3, 3] - now[:3, 3]

    def advance(self, increments: Increments) -> list[State]:
        breaks = self._increments.breaks
        self._increments.add(increments)
        if self._increments.breaks != breaks:
            self._state = None
            self._lag = np.zeros(6)
        states = []
        for stamp_ns in increments.end_ns.tolist():
            if self._state is not None and stamp_ns > self._state.stamp_ns:
                dt = (stamp_ns - self._state.stamp_ns) * 1e-9
                self._lag *= max(
                    math.exp(-dt / BLEND_S), 1 - FASTEST_BLEND * dt / (math.hypot(*self._lag[POSITION]) + 1e-12)
                )
                self._state = self._at(self._state, stamp_ns)
                states.append(self._blended(self._state))
        return states

    def newest(self) -> State | None:
        """At the last increment's end, with every correction so far."""
        state = self._state
        end_ns = self._increments.end_ns
        if state is None or end_ns is None:
            return None
        return self._blended(self._at(state, end_ns) if end_ns > state.stamp_ns else state)

    def _at(self, state: State, stamp_ns: int) -> State:
        is_lost = state.status == Status.LOST or stamp_ns - self._corrected_ns > STALE_NS
        return (coast if is_lost else propagate)(
            state, stamp_ns, self._increments.between(state.stamp_ns, stamp_ns), self._noise
        )

    def _blended(self, state: State) -> State:
        world_T_body = state.world_T_body.copy()
        covariance = state.covariance.copy()
        world_T_body[:3, :3] = exp(self._lag[ROTATION]) @ world_T_body[:3, :3]
        world_T_body[:3, 3] += self._lag[POSITION]
        covariance[POSE, POSE] += self._lag[:, None] * self._lag
        return replace(state, world_T_body=world_T_body, covariance=covariance)
