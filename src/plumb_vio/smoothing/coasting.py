"""The pose while there is no window: after vision was lost, and until the estimator has started again."""

import numpy as np

from plumb_vio.geometry.rotations import skew
from plumb_vio.inertial.propagation import TRUSTED_SPEED_SIGMA
from plumb_vio.records import Array, State, Status

BRISK = 2.0  # m/s and rad/s


def doubted(state: State) -> State:
    """A state of which only the pose is still believed."""
    covariance, zero = state.covariance.copy(), np.zeros(3)
    covariance[6:9, 6:9] += (TRUSTED_SPEED_SIGMA**2 + min(float(state.velocity @ state.velocity), 9.0)) * np.eye(3)
    covariance[9:, 9:] += np.diag(np.concatenate((state.accel_bias, state.gyro_bias)) ** 2)
    return State(state.stamp_ns, state.world_T_body, zero, zero, zero, state.angular_velocity, covariance, state.status)


def hold(state: State, stamp_ns: int) -> State:
    """The last pose, for when not even the IMU can be believed. Its covariance allows for any brisk motion since."""
    sigmas = np.sqrt(np.abs(state.covariance.diagonal()))
    sigmas[:6] += BRISK * min(abs(stamp_ns - state.stamp_ns) * 1e-9, 1.0)
    sigmas[:3], sigmas[6:9] = np.minimum(sigmas[:3], np.pi), BRISK
    zero = np.zeros(3)
    return State(stamp_ns, state.world_T_body, zero, zero, zero, zero, np.diag(sigmas**2), Status.LOST)


def inherited_covariance(restart: State, state: State, has_gravity: bool) -> Array:
    """What a later state owes to the doubt about the pose at the last restart. Gravity tells the tilt anew."""
    gauge, free = np.eye(15, 6), slice(2 if has_gravity else 0, 6)
    gauge[3:6, :3] = -skew((state.world_T_body - restart.world_T_body)[:3, 3].copy())
    gauge[6:9, :3] = -skew(state.velocity)
    return gauge[:, free] @ restart.covariance[free, free] @ gauge[:, free].T
