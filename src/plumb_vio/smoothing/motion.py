"""What carries the state from one image to the next: the IMU, or without one the motion so far."""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.geometry.rotations import differences, exp, invert, pose, skew
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.propagation import coast, propagate
from plumb_vio.records import Array, Features, State
from plumb_vio.smoothing.coasting import hold
from plumb_vio.smoothing.inertial_factor import InertialFactor
from plumb_vio.smoothing.linear import Factor, Quadratic
from plumb_vio.smoothing.priors import VectorPrior
from plumb_vio.smoothing.variables import MOTION, POSE, Key, Values

FURTHEST_FROM_IMU_NS = 500_000_000

# Without an IMU:
ACCELERATION, SPIN_UP = 0.7, 2.0  # white-noise densities, in m/s^2 and rad/s^2 per square root of a hertz
FADING_S = 1.0  # a motion that is no longer seen dies down
MATCHED_SIGMAS = np.repeat([0.01, 0.015], 3)  # rad and m, of a step that matching found
GUESS_SIGMA = 0.03  # rad and m; wide, because a guess comes from the same images as the landmarks


class Inertial:
    def __init__(self, increments: IncrementBuffer, noise: ImuNoise) -> None:
        self.increments, self._noise = increments, noise

    def reaches(self, stamp_ns: int) -> bool:
        return self.increments.reaches(stamp_ns)

    def covers(self, stamp_ns: int) -> bool:
        return self.increments.covers(stamp_ns, FURTHEST_FROM_IMU_NS)

    def predict(self, state: State, stamp_ns: int, features: Features) -> State:
        return propagate(state, stamp_ns, self.increments.between(state.stamp_ns, stamp_ns), self._noise)

    def corrected(self, state: State, change: Array) -> State:
        return replace(state, velocity=state.velocity + change[6:9], gyro_bias=state.gyro_bias + change[12:])

    def coast(self, state: State, stamp_ns: int) -> State | None:
        """None if the IMU did not measure that span."""
        if not (stamp_ns > state.stamp_ns and self.increments.covers(state.stamp_ns, 0) and self.covers(stamp_ns)):
            return None
        return coast(state, stamp_ns, self.increments.between(state.stamp_ns, stamp_ns), self._noise)

    def factors(self, number: int, since_ns: int, guess: State, values: Values, jolted: bool) -> list[Factor]:
        """What ties keyframe `number` to the one before."""
        rows = self.increments.between(since_ns, guess.stamp_ns)
        return [InertialFactor(number - 1, number, rows, self._noise, values[MOTION, number], jolted)]


class Steady:
    """The camera goes on moving and turning as it did. The biases are zero, and in a covariance the place of the
    gyro's holds the error of the angular velocity."""

    def __init__(self) -> None:
        self.metre = 1.0  # for one camera, whose lengths are not metres, a guess from the depth of the scene

    def reaches(self, stamp_ns: int) -> bool:
        return True

    def covers(self, stamp_ns: int) -> bool:
        return True

    def predict(self, state: State, stamp_ns: int, features: Features) -> State:
        dt, rotation = (stamp_ns - state.stamp_ns) * 1e-9, state.world_T_body[:3, :3]
        fading = np.exp(-dt / FADING_S)
        span_s = FADING_S * (1.0 - fading)
        transition, noise = np.eye(15), np.zeros((15, 15))
        for part, rate, axes, density in ((0, 12, -rotation, SPIN_UP), (3, 6, np.eye(3), self.metre * ACCELERATION)):
            a, b = slice(part, part + 3), slice(rate, rate + 3)
            transition[a, b], transition[b, b] = span_s * axes, fading * np.eye(3)
            noise[a, a], noise[b, b] = density**2 * dt * span_s**2 / 3 * np.eye(3), density**2 * span_s * np.eye(3)
            noise[a, b] = density**2 * span_s**2 / 2 * axes
            noise[b, a] = noise[a, b].T
        turning, velocity = fading * state.angular_velocity, fading * state.velocity
        covariance = transition @ state.covariance @ transition.T + noise
        if features.twist is not None:
            turning, velocity, span_s = features.twist[:3], rotation @ features.twist[3:], dt
            covariance = state.covariance + np.diag(np.concatenate((MATCHED_SIGMAS**2, np.zeros(9))))
        world_T_body = pose(rotation @ exp(turning * span_s), state.world_T_body[:3, 3] + velocity * span_s)
        moved = replace(state, stamp_ns=stamp_ns, world_T_body=world_T_body, covariance=covariance)
        return replace(moved, velocity=velocity, angular_velocity=turning)

    def corrected(self, state: State, change: Array) -> State:
        turning = state.angular_velocity - change[12:]
        return replace(state, velocity=state.velocity + change[6:9], angular_velocity=turning)

    def coast(self, state: State, stamp_ns: int) -> State | None:
        return hold(state, stamp_ns)

    def factors(self, number: int, since_ns: int, guess: State, values: Values, jolted: bool) -> list[Factor]:
        """`guess` has the covariance of its pose relative to the keyframe before."""
        sigmas, keys = np.sqrt(guess.covariance.diagonal()), ((POSE, number - 1), (POSE, number))
        doubts = GUESS_SIGMA * np.repeat([1.0, self.metre], 3) + 2.0 * sigmas[:6]
        return [
            StepFactor(keys, invert(values[keys[0]]) @ guess.world_T_body, doubts),
            VectorPrior(((MOTION, number),), values[MOTION, number], sigmas[6:]),
        ]


Motion = Inertial | Steady


def motion_of(rig: Rig, increments: IncrementBuffer) -> Motion:
    return Inertial(increments, rig.imu) if rig.has_imu else Steady()


@dataclass(frozen=True)
class StepFactor:
    """The second pose as seen from the first."""

    keys: tuple[Key, Key]
    first_T_second: Array
    sigmas: Array

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        first, second = self.keys
        residual = differences((values[first] @ self.first_T_second)[None], np.array([values[second]]))[0]
        second_T_first, jacobian = invert(frozen[second]) @ frozen[first], np.eye(6, 12, 6)
        jacobian[:3, :3] = jacobian[3:, 3:6] = -second_T_first[:3, :3]
        jacobian[3:, :3] = -skew(second_T_first[:3, 3].copy()) @ second_T_first[:3, :3]
        return Quadratic.of_rows(self.keys, jacobian / self.sigmas[:, None], residual / self.sigmas)
