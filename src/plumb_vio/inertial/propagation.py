"""Dead reckoning: a state and its covariance carried through increments."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import GRAVITY, ImuNoise
from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import exp, product, rotate, skew
from plumb_vio.records import Array, State, Status

TRUSTED_SPEED_SIGMA = 0.5  # m/s; once the velocity is less certain than this, the position comes to rest
_COAST_ROWS = 10


def propagate(state: State, stamp_ns: int, rows: Array, noise: ImuNoise) -> State:
    """The state at `stamp_ns`, given the buffer's rows from its own stamp until then."""
    world_T_body, velocity, covariance = state.world_T_body.copy(), state.velocity.copy(), state.covariance.copy()
    biases, axes = np.concatenate((state.gyro_bias, state.accel_bias)), np.array(state.imu_axes)
    turning = np.array(state.angular_velocity)
    _advance(world_T_body, velocity, turning, covariance, biases, axes, rows, noise.accel_walk, noise.gyro_walk)
    biased = state.accel_bias, state.gyro_bias
    return State(stamp_ns, world_T_body, velocity, *biased, turning, covariance, state.status, state.imu_axes)


def coast(state: State, stamp_ns: int, rows: Array, noise: ImuNoise) -> State:
    """Dead reckoning that does not fly away: the covariance keeps growing, but the position comes to rest."""
    for first in range(0, len(rows), _COAST_ROWS):
        part = rows[first : first + _COAST_ROWS]
        moved = propagate(state, stamp_ns, part, noise)
        if moved.covariance.diagonal()[6:9].max() >= TRUSTED_SPEED_SIGMA**2:
            dt = part[:, 0].sum()
            velocity = state.velocity * np.exp(-dt)
            moved.world_T_body[:3, 3] = state.world_T_body[:3, 3] + velocity * dt
            moved.covariance[6:9, 6:9] += np.outer(moved.velocity - velocity, moved.velocity - velocity)
            moved = replace(moved, velocity=velocity)
        state = moved
    return replace(state, status=Status.LOST)


@kernel
def turn(rows: Array) -> Array:
    """start_R_end of the body over the rows, with the gyro's bias still in it."""
    rotation, angle = exp(np.zeros(3)), np.empty(3)
    for n in range(len(rows)):
        for i in range(3):
            angle[i] = rows[n, 0] * rows[n, 1 + i]
        rotation = product(rotation, exp(angle))
    return rotation


@kernel
def _advance(
    pose: Array,
    velocity: Array,
    turning: Array,
    covariance: Array,
    biases: Array,
    axes: Array,
    rows: Array,
    accel_walk: float,
    gyro_walk: float,
) -> None:
    angle, force = np.empty(3), np.empty(3)
    for n in range(len(rows)):
        dt = rows[n, 0]
        for i in range(3):
            turning[i], force[i] = rows[n, 1 + i] - biases[i], rows[n, 4 + i] - biases[3 + i]
            for j in range(3):
                force[i] += axes[0, i, j] * rows[n, 4 + j]
                turning[i] += axes[1, i, j] * rows[n, 1 + j]
            angle[i] = turning[i] * dt
        acceleration = rotate(pose, force)
        lever = skew(acceleration)
        _transition(covariance, pose, lever, dt)
        for i in range(15):
            for j in range(i):
                covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
        _transition(covariance, pose, lever, dt)
        acceleration[2] -= GRAVITY
        step = exp(angle)
        for i in range(3):
            covariance[i, i] += rows[n, 7] ** 2 * dt
            covariance[3 + i, 3 + i] += rows[n, 8] ** 2 * dt**3 / 3.0
            covariance[6 + i, 6 + i] += rows[n, 8] ** 2 * dt
            covariance[9 + i, 9 + i] += accel_walk**2 * dt
            covariance[12 + i, 12 + i] += gyro_walk**2 * dt
            pose[i, 3] += (velocity[i] + 0.5 * acceleration[i] * dt) * dt
            velocity[i] += acceleration[i] * dt
            x, y, z = pose[i, 0], pose[i, 1], pose[i, 2]
            for j in range(3):
                pose[i, j] = x * step[0, j] + y * step[1, j] + z * step[2, j]


@kernel
def _transition(matrix: Array, pose: Array, lever: Array, dt: float) -> None:
    """Multiply from the left by one step's error transition."""
    for c in range(15):
        for i in range(3):
            change = 0.0
            for k in range(3):
                change -= dt * (lever[i, k] * matrix[k, c] + pose[i, k] * matrix[9 + k, c])
            matrix[3 + i, c] += dt * (matrix[6 + i, c] + 0.5 * change)
            matrix[6 + i, c] += change
        for i in range(3):
            for k in range(3):
                matrix[i, c] -= dt * pose[i, k] * matrix[12 + k, c]
