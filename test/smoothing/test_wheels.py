"""Wheel odometry and planar motion, on simulated tracks."""

from dataclasses import replace

import numpy as np
import pytest

from feature_runs import run, simulate
from plumb_vio.geometry.rotations import steps
from plumb_vio.inertial.wheels import WheelBuffer, WheelMotion
from plumb_vio.records import Features, Status, WheelSamples
from plumb_vio.simulation.features import TrackModel
from plumb_vio.smoothing.factors import wheel
from plumb_vio.smoothing.factors.planar import HeightPrior
from plumb_vio.smoothing.variables import WHEEL_MOUNT, WHEEL_SCALES, pose_key, retract, size

MODEL = TrackModel(points=40, sigma_px=0.4, mean_life_frames=30, keyframe_interval=6)


@pytest.fixture(scope="module")
def drive():
    return simulate(model=MODEL, motion="drive", duration_s=14, seed=1, wheels=True)


def test_the_buffer_integrates_an_arc_and_knows_its_gaps():
    stamps_ns = np.delete(np.arange(200) * 20_000_000, slice(100, 130))
    buffer = WheelBuffer()
    buffer.add(WheelSamples(stamps_ns, np.full(170, 0.5), np.full(170, 1.0), np.eye(4)))
    motion = buffer.between(105_000_000, 1_105_000_000)
    np.testing.assert_allclose([*motion.chord, motion.yaw], [np.sin(0.5), 0.0, 1.0], atol=1e-4)
    assert buffer.between(1_900_000_000, 2_700_000_000) is None
    assert buffer.between(3_900_000_000, 4_300_000_000) is None


def test_the_factor_has_the_derivatives_of_its_cost():
    first, mount = steps(np.random.default_rng(0).normal(0, 0.5, (2, 6)))
    moved = mount @ steps(np.array([[0.002, 0.004, 0.05, 0.201, 0.006, 0.001]]))[0] @ np.linalg.inv(mount)
    values = {pose_key(0): first, pose_key(1): first @ moved, WHEEL_SCALES: np.array([1.01, 0.98]), WHEEL_MOUNT: mount}
    factor = wheel.WheelFactor(tuple(values), WheelMotion(np.array([0.2, 0.001]), 0.052))

    def cost(step):
        return factor.linearize(retract(factor.keys, values, step), values).cost

    numerical = np.array([(cost(1e-7 * unit) - cost(-1e-7 * unit)) / 2e-7 for unit in np.eye(size(factor.keys))])
    np.testing.assert_allclose(factor.linearize(values, values).gradient, numerical, atol=0.01 * abs(numerical).max())


def test_the_scales_are_refined_and_the_height_is_held(drive):
    wheels = drive[0].wheels
    result = run(drive, wheels=replace(wheels, speeds=1.04 * wheels.speeds))
    assert result.codes == set()
    assert result.window.values[WHEEL_SCALES][0] * 1.04 * wheels.speed_scale == pytest.approx(1, abs=0.012)
    assert np.ptp(result.positions[:, 2]) < 0.02


def test_one_camera_has_scale_at_a_steady_speed():
    simulated = simulate(
        lambda times: (np.outer(0.3 * times, [1, 0, 0]), np.zeros((len(times), 3))), MODEL, duration_s=6
    )
    stamps_ns = simulated[0].imu.stamps_ns[::4]
    start, end = (simulated[1][index][2].world_T_body for index in (0, -1))
    ahead = (end - start)[:3, 3] / np.linalg.norm((end - start)[:3, 3])
    body_T_base = np.eye(4)
    body_T_base[:3, :3] = start[:3, :3].T @ np.column_stack((ahead, np.cross([0, 0, 1], ahead), [0, 0, 1]))
    wheels = WheelSamples(stamps_ns, np.full(len(stamps_ns), 0.3), np.zeros(len(stamps_ns)), body_T_base)
    result = run(simulated, rig=simulated[0].rig.mono(), wheels=wheels)
    assert result.codes == set()
    assert result.states[-1].status == Status.TRACKING
    assert result.accuracy.scale == pytest.approx(1, abs=0.02)


def test_wheels_bridge_a_long_darkness(drive):
    def dark(time_s, samples, features):
        blank = replace(Features.empty(features.stamp_ns), is_keyframe=features.is_keyframe)
        return samples, blank if 4 < time_s < 13 else features

    result = run(drive, spoil=dark, wheels=drive[0].wheels)
    assert result.keyframes[-1].resets == 0
    assert Status.LOST not in {state.status for state in result.states}
    assert np.abs(result.errors()).max() < 0.02 * result.accuracy.length_m


def test_slip_is_left_out(drive, monkeypatch):
    wheels = drive[0].wheels
    times_s = (wheels.stamps_ns - drive[0].frame_stamps_ns[0]) * 1e-9
    spinning = replace(wheels, speeds=wheels.speeds + 0.4 * ((times_s > 5) & (times_s < 6.5)))
    used = []
    make = wheel.WheelOdometry.factors

    def recording(self, interval):
        factors = make(self, interval)
        used.append(((interval.newest.stamp_ns - drive[0].frame_stamps_ns[0]) * 1e-9, bool(factors)))
        return factors

    monkeypatch.setattr(wheel.WheelOdometry, "factors", recording)
    run((drive[0], drive[1][:180]), wheels=spinning)
    assert not any(is_used for time_s, is_used in used if 5.3 < time_s < 6.5)
    assert np.mean([is_used for time_s, is_used in used if not 5 < time_s < 7]) > 0.8


@pytest.mark.parametrize(
    ("field", "factor", "words"),
    [("speeds", -1, "speed has the wrong sign"), ("speeds", 1000, "give it in m/s"), ("yaw_rates", 57.3, "in rad/s")],
)
def test_wheels_in_other_units_or_reversed_are_named_and_do_no_harm(drive, field, factor, words):
    wheels = drive[0].wheels
    result = run(drive, wheels=replace(wheels, **{field: factor * getattr(wheels, field)}))
    assert result.codes == {"wheels"}
    assert words in result.messages[0]
    assert result.accuracy.ate_m < 0.03


def test_wheels_that_stop_coming_are_named(drive):
    wheels = drive[0].wheels
    result = run(
        (drive[0], drive[1][:120]),
        wheels=replace(wheels, stamps_ns=np.minimum(wheels.stamps_ns, wheels.stamps_ns[100])),
    )
    assert result.codes == {"wheels"}
    assert "has stopped" in result.messages[0]


def test_the_height_is_let_go_on_a_slope_that_is_climbed_slowly():
    def path(times):
        return np.column_stack((0.1 * times, 0 * times, 0.007 * np.maximum(times - 3, 0))), np.zeros((len(times), 3))

    simulated = simulate(path, MODEL, duration_s=11)
    result = run(simulated, "smoother.planar=always")
    held = [factor.keys[0].number for factor in result.window.factors if isinstance(factor, HeightPrior)]
    assert max(held) < result.window.scene.keyframes[-1].number - 12
    assert result.positions[-1, 2] == pytest.approx(run(simulated).positions[-1, 2], abs=0.006)


def test_the_height_is_let_go_on_a_ramp():
    simulated = simulate(model=MODEL, motion="ramp", duration_s=16, seed=1, wheels=True)
    result = run(simulated, wheels=simulated[0].wheels)
    assert np.ptp(result.positions[:, 2]) > 0.12
    assert np.abs(result.errors()[:, 2]).max() < 0.03
