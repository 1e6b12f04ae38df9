"""Wheel odometry as a differential drive reports it: from encoders on two wheels of uncertain size, which slip."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.records import Array, WheelSamples
from plumb_vio.simulation.flaws import draw_errors
from plumb_vio.simulation.layout import placed
from plumb_vio.simulation.motion import SimulatedMotion
from plumb_vio.simulation.scenario import Scenario, Seed

RATE_HZ = 50.0
_TRACK_M = 0.3  # between the wheels
_TICK_M = 0.0002  # of an encoder, at the rim

_RADIUS_ERROR = 0.02  # relative, like the next two; common to both wheels
_RADIUS_DIFFERENCE = 0.002
_TRACK_ERROR = 0.03
_MOUNT_YAW_ERROR = np.radians(1.0)
_MOUNT_ERROR_M = 0.01
_CREEP_M = 0.002  # each wheel's random error after a metre; it grows with the root of the distance

_SLIP_INTERVAL_S = 20.0  # one slip begins at a random time in each
_SLIP_S = (0.3, 1.0)
_SLIP_RATIO = (0.3, 1.0)  # how much further the rim goes than the floor


@dataclass(frozen=True)
class Wheels(WheelSamples):
    """All samples, and the truth behind them. Each is the mean over the period that ends at its stamp."""

    true_body_T_base: Array
    speed_scale: float  # what is reported, over the truth
    yaw_rate_scale: float
    is_slipping: Array  # (n,)


def simulate_wheels(scenario: Scenario, motion: SimulatedMotion) -> Wheels:
    first_s, last_s = motion.times_s(motion.imu.stamps_ns[[0, -1]])
    times_s = np.arange(np.ceil(first_s * RATE_HZ) - 1, np.floor(last_s * RATE_HZ) + 1) / RATE_HZ
    poses = motion.base_poses(times_s)
    steps = np.linalg.inv(poses[:-1]) @ poses[1:]
    turns = Rotation.from_matrix(steps[:, :3, :3]).as_rotvec()[:, 2]
    arcs_m = steps[:, 0, 3] / np.sinc(turns / np.pi)
    rolled_m = arcs_m[:, None] + np.outer(turns, [-_TRACK_M / 2, _TRACK_M / 2])  # by the left and the right wheel

    def errors(size: float, count: int = 1) -> Array:
        return draw_errors(sizes, scenario.wheel_noise * size, count)

    sizes = scenario.generator(Seed.WHEEL_SIZES)
    speed_scale = 1.0 + errors(_RADIUS_ERROR).item()
    gains = speed_scale + errors(_RADIUS_DIFFERENCE).item() * np.array([-0.5, 0.5])
    believed_track_m = _TRACK_M * (1.0 + errors(_TRACK_ERROR).item())
    base_T_believed = placed([*errors(_MOUNT_ERROR_M, 2), 0.0], errors(_MOUNT_YAW_ERROR).item())

    slips = scenario.wheel_noise * _slip_ratios(scenario, times_s[1:])
    creep = scenario.daily_generator(Seed.WHEEL_CREEP).standard_normal(rolled_m.shape)
    counted_m = gains * rolled_m * (1.0 + slips) + scenario.wheel_noise * _CREEP_M * np.sqrt(abs(rolled_m)) * creep
    if scenario.wheel_noise:
        counted_m = _TICK_M * np.diff(np.round(counted_m.cumsum(axis=0) / _TICK_M), axis=0, prepend=0.0)
    left, right = RATE_HZ * counted_m.T
    return Wheels(
        stamps_ns=motion.epoch_ns + np.round(1e9 * times_s[1:]).astype(np.int64),
        speeds=(left + right) / 2.0,
        yaw_rates=(right - left) / believed_track_m,
        body_T_base=motion.body_T_base @ base_T_believed,
        true_body_T_base=motion.body_T_base,
        speed_scale=speed_scale,
        yaw_rate_scale=speed_scale * _TRACK_M / believed_track_m,
        is_slipping=slips.sum(axis=1) > 0.0,
    )


def _slip_ratios(scenario: Scenario, times_s: Array) -> Array:
    """(n, 2) for the left and the right wheel. Either or both may spin."""
    ratios = np.zeros((len(times_s), 2))
    for number in range(max(int(times_s[0] / _SLIP_INTERVAL_S), 0), int(times_s[-1] / _SLIP_INTERVAL_S) + 1):
        generator = scenario.generator(Seed.WHEEL_SLIP, scenario.day, number)
        start_s = _SLIP_INTERVAL_S * (number + generator.uniform(0.2, 0.9))
        is_during = (times_s >= start_s) & (times_s < start_s + generator.uniform(*_SLIP_S))
        ratios[is_during] = generator.uniform(*_SLIP_RATIO) * generator.choice([[1, 0], [0, 1], [1, 1]])
    return ratios
