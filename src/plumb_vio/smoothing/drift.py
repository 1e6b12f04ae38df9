"""The part of a pose's uncertainty that the window's own covariance lacks.

The window takes the errors of its measurements for independent and its calibration for nearly right. On real images
neither holds, and its covariance is up to ten times too small. So the published one also has an error of scale and
rotation that grows with the distance from the origin, and a random walk that grows with the way that was travelled.
"""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import log, skew
from plumb_vio.records import POSE, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, State

# All are in units of `smoother.drift`, which is larger by these factors for a lesser rig.
WITHOUT_IMU = 2.0
WITH_ONE_CAMERA = 1.5
WINDOW_GAIN = 500.0  # without an IMU, the window's own sigmas are added once more, this many times
POSITION_WALK = 0.3  # m for each square root of a metre travelled
ROTATION_WALK = 0.3  # rad for each square root of a radian turned
TURN_BY_DISTANCE = 0.1  # the radians that a metre counts for
MONO_SCALE = 2.0  # the factor on the window's sigma of scale, where that comes from the IMU alone
MOST_MONO_SCALE = 0.1


class Drift:
    def __init__(self, size: float, rig: Rig) -> None:
        has_imu = rig.has_imu
        self._size = size * (WITHOUT_IMU if not has_imu else WITH_ONE_CAMERA if rig.mode == "mono" else 1.0)
        self._window_gain = 0.0 if has_imu else WINDOW_GAIN * size
        self._free_axes = np.diag([0.0, 0.0, 1.0]) if has_imu else np.eye(3)  # gravity holds the tilt
        self._walk = np.zeros((6, 6))
        self._origin: Array | None = None
        self._world_T_last = np.eye(4)
        self._scale_sigma = self._size

    def advance(self, world_T_body: Array, mono_scale_sigma: float) -> None:
        """Take a keyframe's pose."""
        if self._origin is None:
            self._origin = world_T_body[:3, 3]
            self._world_T_last = world_T_body
        step = (world_T_body - self._world_T_last)[:3, 3].copy()
        distance_m = np.linalg.norm(step)
        angle = np.linalg.norm(log(self._world_T_last[:3, :3].T @ world_T_body[:3, :3])) + TURN_BY_DISTANCE * distance_m
        transition = np.eye(6)
        transition[POSITION, ROTATION] = -skew(step)
        self._walk = transition @ self._walk @ transition.T
        self._walk[ROTATION, ROTATION] += (ROTATION_WALK * self._size) ** 2 * angle * self._free_axes
        self._walk[POSITION, POSITION] += (POSITION_WALK * self._size) ** 2 * distance_m * np.eye(3)
        self._world_T_last = world_T_body
        if self._size:
            self._scale_sigma = max(self._size, min(MONO_SCALE * mono_scale_sigma, MOST_MONO_SCALE))

    def covariance(self, state: State) -> Array:
        offset = state.world_T_body[:3, 3] - (state.world_T_body[:3, 3] if self._origin is None else self._origin)
        by_errors = np.zeros((STATE_SIZE, 4))  # a turn of the whole path about its origin, and its scale
        by_errors[ROTATION, :3] = self._size * np.eye(3)
        by_errors[POSITION, :3] = -self._size * skew(offset)
        by_errors[VELOCITY, :3] = -self._size * skew(np.array(state.velocity))
        by_errors[POSITION, 3] = self._scale_sigma * offset
        by_errors[VELOCITY, 3] = self._scale_sigma * state.velocity
        covariance = by_errors @ by_errors.T
        covariance[POSE, POSE] += self._walk + self._window_gain**2 * state.covariance[POSE, POSE]
        return covariance
