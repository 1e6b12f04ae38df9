"""Increments, their buffer, dead reckoning, and odometry at the IMU's rate."""

from dataclasses import astuple, replace

import gtsam
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import GRAVITY
from plumb_vio.geometry.rotations import exp, log, skew
from plumb_vio.inertial.buffer import CAPACITY, IncrementBuffer
from plumb_vio.inertial.odometry import ImuOdometry
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.inertial.propagation import propagate
from plumb_vio.records import ImuSamples, Increments, State, Status
from plumb_vio.settings import Settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

RIG, SETTINGS = EUROC.rig(), Settings()


def increments_of(samples):
    return Preintegrator(RIG, SETTINGS).add(samples)


def part(samples, index):
    return ImuSamples(samples.stamps_ns[index], samples.gyro[index], samples.accel[index])


@pytest.fixture(scope="module")
def perfect():
    return Simulation(Scenario(duration_s=3, imu_noise=0))


@pytest.mark.parametrize("seed", range(5))
def test_an_increment_solves_the_equations_of_motion(seed):
    gyro, accel = np.random.default_rng(seed).normal(0, [[[2.0]], [[10.0]]], (2, 2, 3))

    def slope(time, state):
        rotation, share = state[:9].reshape(3, 3), np.array([1 - time / 0.01, time / 0.01])
        return np.append(rotation @ skew(share @ gyro), rotation @ (share @ accel))

    exact = solve_ivp(slope, (0, 0.01), np.append(np.eye(3), np.zeros(3)), rtol=1e-11, atol=1e-13).y[:, -1]
    increment = increments_of(ImuSamples(np.array([0, 10**7]), gyro, accel))
    np.testing.assert_allclose(exp(increment.rotation[0]).ravel(), exact[:9], atol=2e-7)
    np.testing.assert_allclose(increment.velocity[0], exact[9:], atol=1e-5)  # the trapezoidal rule is out by 1e-3


def test_increments_do_not_depend_on_how_the_samples_are_batched(perfect):
    preintegrator, whole = Preintegrator(RIG, SETTINGS), increments_of(perfect.imu)
    pieces = [preintegrator.add(part(perfect.imu, slice(i, i + 7))) for i in range(0, len(perfect.imu.gyro), 7)]
    for name in "start_ns", "rotation", "velocity", "noise":
        np.testing.assert_array_equal(np.concatenate([getattr(piece, name) for piece in pieces]), getattr(whole, name))


@pytest.mark.parametrize("seed", range(10))
def test_the_buffer_cuts_anywhere_and_stays_bounded(seed):
    generator = np.random.default_rng(seed)
    stamps_ns = np.cumsum(generator.integers(1_000_000, 9_000_000, 2 * CAPACITY + seed))
    increments = increments_of(ImuSamples(stamps_ns, *generator.normal(size=(2, len(stamps_ns), 3))))
    buffer = IncrementBuffer()
    buffer.add(increments)
    assert not buffer.covers(int(stamps_ns[0]), 0)
    a, b, c = np.sort(generator.integers(stamps_ns[-300], stamps_ns[-1] + 10**8, 3)).tolist()
    first, second, both = (rows[:, 0] @ rows[:, 1:7] for rows in map(buffer.between, (a, b, a), (b, c, c)))
    np.testing.assert_allclose(first + second, both, atol=1e-12)
    assert buffer.between(a, c)[:, 0].sum() == pytest.approx((c - a) * 1e-9)
    np.testing.assert_allclose(
        buffer.mean_rates(*stamps_ns[-2:])[:3] * np.diff(stamps_ns[-2:]) * 1e-9, increments.rotation[-1]
    )


def test_dead_reckoning_follows_the_truth_with_gtsams_covariance(perfect):
    buffer = IncrementBuffer()
    buffer.add(increments_of(perfect.imu))
    first, last = perfect.states(perfect.frame_stamps_ns[[5, 25]] + 1_234_567)
    rows = buffer.between(first.stamp_ns, last.stamp_ns)
    rows[:, 7:] = 0.002, 0.02
    state = propagate(first, last.stamp_ns, rows, replace(RIG.imu, gyro_walk=0.0, accel_walk=0.0))
    np.testing.assert_allclose(state.world_T_body, last.world_T_body, atol=1e-4)

    params = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    params.setGyroscopeCovariance(0.002**2 * np.eye(3))
    params.setAccelerometerCovariance(0.02**2 * np.eye(3))
    params.setIntegrationCovariance(np.zeros((3, 3)))
    integrated = gtsam.PreintegratedImuMeasurements(params)
    for row in rows:
        integrated.integrateMeasurement(row[4:7], row[1:4], row[0])
    to_world = np.kron(np.eye(2), first.world_T_body[:3, :3])
    expected = to_world @ integrated.preintMeasCov()[3:, 3:] @ to_world.T
    np.testing.assert_allclose(state.covariance[3:9, 3:9], expected, atol=0.02 * expected.max())


def test_odometry_comes_with_each_sample_and_spreads_a_correction(perfect):
    preintegrator, odometry, states = Preintegrator(RIG, SETTINGS), ImuOdometry(RIG), []
    for index, stamp_ns in enumerate(perfect.imu.stamps_ns):
        states += odometry.advance(preintegrator.add(part(perfect.imu, [index])))
        if index in (20, 60):  # the smoother's state comes late, and the second is 10 cm from the first
            late = perfect.states(np.array([stamp_ns - 32_000_000]))[0]
            late.world_T_body[0, 3] += 0.1 * (index == 60)
            odometry.correct(late)
    assert [state.stamp_ns for state in states] == perfect.imu.stamps_ns[21:].tolist()
    truth = perfect.states(perfect.imu.stamps_ns[21:])
    offsets = np.array(
        [(state.world_T_body - true.world_T_body)[0, 3] for state, true in zip(states, truth, strict=True)]
    )
    assert np.abs(np.diff(offsets)).max() < 0.006
    assert offsets[160] == pytest.approx(0.1, abs=0.001)
    assert np.linalg.norm(log(states[160].world_T_body.T @ truth[160].world_T_body)) < 1e-4
    assert states[400].covariance[3, 3] > states[300].covariance[3, 3] > 0
    assert (states[160].status, states[-1].status) == (Status.TRACKING, Status.LOST)


def test_odometry_does_not_fly_away_or_jump_when_the_smoother_falls_silent():
    stamps_ns = np.arange(6000) * 10**7
    samples = ImuSamples(stamps_ns, np.zeros((6000, 3)), np.tile([0.05, 0, GRAVITY], (6000, 1)))
    preintegrator, odometry = Preintegrator(RIG, SETTINGS), ImuOdometry(RIG)
    at_origin = State(0, np.eye(4), *np.zeros((4, 3)), np.diag(np.repeat([0, 0, 0, 0.05, 0], 3) ** 2))
    states = []
    for index, stamp_ns in (slice(2), 0), (slice(2, 5900), stamps_ns[5899]), (slice(5900, None), stamps_ns[-1]):
        states += odometry.advance(preintegrator.add(part(samples, index)))
        odometry.correct(replace(at_origin, stamp_ns=int(stamp_ns)))
    along = np.array([state.world_T_body[0, 3] for state in states])
    assert 1 < along.max() < 4  # free integration would give 87 m
    assert np.abs(np.diff(along)).max() < 0.011


def test_a_state_from_before_a_jump_of_the_clock_is_ignored(perfect):
    odometry, increments = ImuOdometry(RIG), increments_of(perfect.imu)
    odometry.advance(increments_of(part(perfect.imu, slice(10))))
    odometry.correct(State(0, np.eye(4), *np.zeros((4, 3)), np.eye(15)))
    assert odometry.advance(replace(increments, **{name: value[9:] for name, value in vars(increments).items()})) == []


def at_rest(count=200, gravity=GRAVITY):
    return ImuSamples(np.arange(count) * 5_000_000, np.zeros((count, 3)), np.tile([0.0, 0.0, gravity], (count, 1)))


def test_increments_are_trusted_less_over_a_gap_when_clipped_and_when_shaken():
    def accel_noise(samples):
        return increments_of(samples).noise[:, 1].max()

    rest = at_rest()
    shaken = replace(rest, accel=rest.accel + np.outer((-1) ** np.arange(200), [0.5, 0, 0]))
    clipped = replace(rest, accel=np.tile([0.0, 0.0, 4 * GRAVITY], (200, 1)))
    assert accel_noise(rest) == pytest.approx(RIG.imu.accel_density)
    assert accel_noise(shaken) > 3 * accel_noise(rest)
    assert accel_noise(part(rest, np.r_[:50, 150:200])) > 1.0
    assert accel_noise(clipped) > 5.0


def test_the_local_gravity_is_used():
    odometry, increments = ImuOdometry(RIG.with_gravity(9.78)), increments_of(at_rest(gravity=9.78))
    first = Increments(*(field[:2] for field in astuple(increments)))
    odometry.advance(first)
    odometry.correct(State(0, np.eye(4), *np.zeros((4, 3)), 1e-6 * np.eye(15)))
    states = odometry.advance(Increments(*(field[2:] for field in astuple(increments))))
    assert abs(states[-1].world_T_body[2, 3]) < 1e-6  # with 9.81 it would sink by 15 mm
