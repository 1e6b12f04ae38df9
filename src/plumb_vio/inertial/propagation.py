"""IMU propagation: a state and its error-state covariance carried through increments.

The rotation's error is about the world's axes (Solà, "Quaternion kinematics for the error-state Kalman filter", 2017).
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import exp, product, rotate, skew
from plumb_vio.inertial.buffer import ACCEL_DENSITY, DURATION, FORCE_X, GYRO_DENSITY, RATE_X
from plumb_vio.records import ACCEL_BIAS, GYRO_BIAS, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, State, Status

TRUSTED_SPEED_SIGMA = 0.5  # m/s; once the velocity is less certain than this, the position comes to rest
_COAST_ROWS = 10
# Where each part of the covariance begins, for kernels, which cannot read a global slice.
_ROTATION = ROTATION.start
_POSITION = POSITION.start
_VELOCITY = VELOCITY.start
_ACCEL_BIAS = ACCEL_BIAS.start
_GYRO_BIAS = GYRO_BIAS.start
_ACCEL_AXES, _GYRO_AXES = range(2)  # in `State.imu_axes`


def propagate(state: State, stamp_ns: int, rows: Array, noise: ImuNoise) -> State:
    """The state at `stamp_ns`, given the buffer's rows from its own stamp until then."""
    world_T_body = state.world_T_body.copy()
    velocity = state.velocity.copy()
    covariance = state.covariance.copy()
    biases = np.array(state.accel_bias), np.array(state.gyro_bias)
    axes = np.array(state.imu_axes)
    angular_velocity = np.array(state.angular_velocity)
    _advance(
        world_T_body,
        velocity,
        angular_velocity,
        covariance,
        *biases,
        axes,
        rows,
        noise.accel_walk,
        noise.gyro_walk,
        noise.gravity,
    )
    return State(stamp_ns, world_T_body, velocity, *biases, angular_velocity, covariance, state.status, state.imu_axes)


def coast(state: State, stamp_ns: int, rows: Array, noise: ImuNoise) -> State:
    """Dead reckoning that does not fly away: the covariance keeps growing, but the position comes to rest."""
    for first in range(0, len(rows), _COAST_ROWS):
        part = rows[first : first + _COAST_ROWS]
        moved = propagate(state, stamp_ns, part, noise)
        if moved.covariance.diagonal()[VELOCITY].max() >= TRUSTED_SPEED_SIGMA**2:
            dt = part[:, DURATION].sum()
            velocity = state.velocity * np.exp(-dt)
            moved.world_T_body[:3, 3] = state.world_T_body[:3, 3] + velocity * dt
            moved.covariance[VELOCITY, VELOCITY] += np.outer(moved.velocity - velocity, moved.velocity - velocity)
            moved = replace(moved, velocity=velocity)
        state = moved
    return replace(state, status=Status.LOST)


@kernel
def integrate_gyro(rows: Array) -> Array:
    """start_R_end of the body over the rows."""
    rotation = exp(np.zeros(3))
    angle = np.empty(3)
    for n in range(len(rows)):
        for i in range(3):
            angle[i] = rows[n, DURATION] * rows[n, RATE_X + i]
        rotation = product(rotation, exp(angle))
    return rotation


@kernel
def _advance(
    pose: Array,
    velocity: Array,
    angular_velocity: Array,
    covariance: Array,
    accel_bias: Array,
    gyro_bias: Array,
    axes: Array,
    rows: Array,
    accel_walk: float,
    gyro_walk: float,
    gravity: float,
) -> None:
    angle = np.empty(3)
    force = np.empty(3)
    for n in range(len(rows)):
        dt = rows[n, DURATION]
        for i in range(3):
            angular_velocity[i] = rows[n, RATE_X + i] - gyro_bias[i]
            force[i] = rows[n, FORCE_X + i] - accel_bias[i]
            for j in range(3):
                force[i] += axes[_ACCEL_AXES, i, j] * rows[n, FORCE_X + j]
                angular_velocity[i] += axes[_GYRO_AXES, i, j] * rows[n, RATE_X + j]
            angle[i] = angular_velocity[i] * dt
        acceleration = rotate(pose, force)
        force_skew = skew(acceleration)
        _transition(covariance, pose, force_skew, dt)
        for i in range(STATE_SIZE):
            for j in range(i):
                covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
        _transition(covariance, pose, force_skew, dt)
        acceleration[2] -= gravity
        step = exp(angle)
        for i in range(3):
            covariance[_ROTATION + i, _ROTATION + i] += rows[n, GYRO_DENSITY] ** 2 * dt
            covariance[_POSITION + i, _POSITION + i] += rows[n, ACCEL_DENSITY] ** 2 * dt**3 / 3.0
            covariance[_VELOCITY + i, _VELOCITY + i] += rows[n, ACCEL_DENSITY] ** 2 * dt
            covariance[_ACCEL_BIAS + i, _ACCEL_BIAS + i] += accel_walk**2 * dt
            covariance[_GYRO_BIAS + i, _GYRO_BIAS + i] += gyro_walk**2 * dt
            pose[i, 3] += (velocity[i] + 0.5 * acceleration[i] * dt) * dt
            velocity[i] += acceleration[i] * dt
            x, y, z = pose[i, 0], pose[i, 1], pose[i, 2]
            for j in range(3):
                pose[i, j] = x * step[0, j] + y * step[1, j] + z * step[2, j]


@kernel
def _transition(matrix: Array, pose: Array, force_skew: Array, dt: float) -> None:
    """Multiply from the left by one step's error transition."""
    for c in range(STATE_SIZE):
        for i in range(3):
            change = 0.0
            for k in range(3):
                change -= dt * (force_skew[i, k] * matrix[_ROTATION + k, c] + pose[i, k] * matrix[_ACCEL_BIAS + k, c])
            matrix[_POSITION + i, c] += dt * (matrix[_VELOCITY + i, c] + 0.5 * change)
            matrix[_VELOCITY + i, c] += change
        for i in range(3):
            for k in range(3):
                matrix[_ROTATION + i, c] -= dt * pose[i, k] * matrix[_GYRO_BIAS + k, c]
