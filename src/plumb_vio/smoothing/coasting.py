"""The pose while there is no window: after vision was lost, and until the estimator has started again."""

import numpy as np

from plumb_vio.geometry.rotations import skew
from plumb_vio.inertial.propagation import TRUSTED_SPEED_SIGMA
from plumb_vio.records import BIASES, POSE, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, State, Status

BRISK = 2.0  # m/s and rad/s
LONGEST_GAP_S = 30.0  # a longer one, or a step back, is a jump of the clock
JUMP_S = 1.0  # the time that a jump is taken to have cost
FASTEST_DOUBTED = 3.0  # m/s
_YAW_AND_POSITION = slice(ROTATION.stop - 1, POSITION.stop)


def pose_only(state: State) -> State:
    """A state whose velocity and biases are no longer believed."""
    covariance = state.covariance.copy()
    speed_squared = min(float(state.velocity @ state.velocity), FASTEST_DOUBTED**2)
    covariance[VELOCITY, VELOCITY] += (TRUSTED_SPEED_SIGMA**2 + speed_squared) * np.eye(3)
    covariance[BIASES, BIASES] += np.diag(np.concatenate((state.accel_bias, state.gyro_bias)) ** 2)
    zero = np.zeros(3)
    return State(state.stamp_ns, state.world_T_body, zero, zero, zero, state.angular_velocity, covariance, state.status)


def hold(state: State, stamp_ns: int) -> State:
    """The last pose, for when not even the IMU can be believed. Its covariance allows for any brisk motion since."""
    sigmas = np.sqrt(np.abs(state.covariance.diagonal()))
    elapsed_s = (stamp_ns - state.stamp_ns) * 1e-9
    sigmas[POSE] += BRISK * (elapsed_s if 0 <= elapsed_s < LONGEST_GAP_S else JUMP_S)
    sigmas[ROTATION] = np.minimum(sigmas[ROTATION], np.pi)
    sigmas[VELOCITY] = BRISK
    zero = np.zeros(3)
    return State(stamp_ns, state.world_T_body, zero, zero, zero, zero, np.diag(sigmas**2), Status.LOST)


def inherited_covariance(restart: State, state: State, has_gravity: bool) -> Array:
    """What a later state owes to the uncertainty of the pose at the last restart. Gravity tells the tilt anew."""
    jacobian = np.eye(STATE_SIZE, POSE.stop)
    jacobian[POSITION, ROTATION] = -skew((state.world_T_body - restart.world_T_body)[:3, 3].copy())
    jacobian[VELOCITY, ROTATION] = -skew(state.velocity)
    gauge = _YAW_AND_POSITION if has_gravity else POSE
    return jacobian[:, gauge] @ restart.covariance[gauge, gauge] @ jacobian[:, gauge].T
