"""The constant-velocity motion model, for a rig without an IMU (as in Davison et al., "MonoSLAM", 2007).

The camera goes on moving and turning as it did, and a motion that is no longer seen dies down.
"""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.geometry.rotations import differences, exp, invert, pose
from plumb_vio.records import GYRO_BIAS, MOTION, POSE, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, Features, State
from plumb_vio.smoothing.coasting import hold
from plumb_vio.smoothing.factors.priors import VectorPrior
from plumb_vio.smoothing.factors.source import Interval
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.solver.linear import Factor, Quadratic
from plumb_vio.smoothing.variables import ANGULAR, LINEAR, Key, Values, adjoint

# The error state has no gyro bias here. Its place holds the true angular velocity's shortfall from the estimated one,
# which turns the pose just as a bias would.
ANGULAR_VELOCITY_ERROR = GYRO_BIAS

# White-noise densities, per square root of a hertz.
ACCELERATION = 0.7  # m/s^2
ANGULAR_ACCELERATION = 2.0  # rad/s^2
DECAY_S = 1.0
MATCHED_SIGMAS = np.repeat([0.01, 0.015], 3)  # rad and m, of a step that descriptor matching found
GUESS_SIGMA = 0.03  # rad and m; wide, because a guess comes from the same images as the landmarks


class ConstantVelocityModel:
    is_measured = False

    def __init__(self) -> None:
        self._metre = 1.0  # in the window's units, which one camera alone must guess

    def reaches(self, stamp_ns: int) -> bool:
        return True

    def covers(self, stamp_ns: int) -> bool:
        return True

    def predict(self, state: State, stamp_ns: int, features: Features) -> State:
        dt = (stamp_ns - state.stamp_ns) * 1e-9
        rotation = state.world_T_body[:3, :3]
        if features.twist is None:
            decay = np.exp(-dt / DECAY_S)
            span_s = DECAY_S * (1.0 - decay)
            angular_velocity = decay * state.angular_velocity
            velocity = decay * state.velocity
            covariance = self._propagated(state.covariance, rotation, dt, span_s, decay)
        else:
            span_s = dt
            angular_velocity = features.twist[ANGULAR]
            velocity = rotation @ features.twist[LINEAR]
            covariance = state.covariance.copy()
            covariance[POSE, POSE] += np.diag(MATCHED_SIGMAS**2)
        world_T_body = pose(rotation @ exp(angular_velocity * span_s), state.world_T_body[:3, 3] + velocity * span_s)
        moved = replace(state, stamp_ns=stamp_ns, world_T_body=world_T_body, covariance=covariance)
        return replace(moved, velocity=velocity, angular_velocity=angular_velocity)

    def corrected(self, state: State, change: Array) -> State:
        angular_velocity = state.angular_velocity - change[ANGULAR_VELOCITY_ERROR]
        return replace(state, velocity=state.velocity + change[VELOCITY], angular_velocity=angular_velocity)

    def coast(self, state: State, stamp_ns: int) -> State | None:
        return hold(state, stamp_ns)

    def factors(self, interval: Interval) -> list[Factor]:
        """A wide prior on the predicted step, which matters only while the camera is blind."""
        previous = interval.previous
        newest = interval.newest
        sigmas = np.sqrt(interval.guess.covariance.diagonal())
        step_sigmas = GUESS_SIGMA * np.repeat([1.0, self._metre], 3) + 2.0 * sigmas[POSE]
        step = invert(interval.values[previous.pose]) @ interval.guess.world_T_body
        return [
            BetweenFactor((previous.pose, newest.pose), step, step_sigmas),
            VectorPrior((newest.motion,), interval.values[newest.motion], sigmas[MOTION]),
        ]

    def update_twists(self, scene: Scene, values: Values) -> None:
        """They stay as the frame pose filter estimated them."""

    def review(self, factors: list[Factor], scene: Scene, has_gauge: bool) -> None:
        self._metre = scene.metre

    def _propagated(self, covariance: Array, rotation: Array, dt: float, span_s: float, decay: float) -> Array:
        transition = np.eye(STATE_SIZE)
        noise = np.zeros((STATE_SIZE, STATE_SIZE))
        identity = np.eye(3)
        for part, rate, axes, density in (
            (ROTATION, ANGULAR_VELOCITY_ERROR, -rotation, ANGULAR_ACCELERATION),
            (POSITION, VELOCITY, identity, self._metre * ACCELERATION),
        ):
            transition[part, rate] = span_s * axes
            transition[rate, rate] = decay * identity
            noise[part, part] = density**2 * dt * span_s**2 / 3 * identity
            noise[rate, rate] = density**2 * span_s * identity
            noise[part, rate] = density**2 * span_s**2 / 2 * axes
            noise[rate, part] = noise[part, rate].T
        return transition @ covariance @ transition.T + noise


@dataclass(frozen=True)
class BetweenFactor:
    """The second pose as seen from the first."""

    keys: tuple[Key, Key]
    first_T_second: Array
    sigmas: Array

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        first, second = self.keys
        residual = differences((values[first] @ self.first_T_second)[None], np.array([values[second]]))[0]
        second_T_first = invert(first_estimates[second]) @ first_estimates[first]
        jacobian = np.hstack((-adjoint(second_T_first), np.eye(6)))
        return Quadratic.of_rows(self.keys, jacobian / self.sigmas[:, None], residual / self.sigmas)
