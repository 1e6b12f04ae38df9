"""Marginalization against the batch solution, and the seven properties that make the delayed graph real."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import chi2

from feature_runs import run, simulate
from plumb_vio.evaluation.accuracy import pose_nees
from plumb_vio.simulation.features import TrackModel
from plumb_vio.smoothing.factors.imu import ImuFactor
from plumb_vio.smoothing.factors.priors import GaugePrior, VectorPrior
from plumb_vio.smoothing.initialization import inertial
from plumb_vio.smoothing.solver import delayed
from plumb_vio.smoothing.solver.delayed import Marginalizer
from plumb_vio.smoothing.solver.linear import Quadratic, total
from plumb_vio.smoothing.solver.marginalization import Elimination
from plumb_vio.smoothing.variables import (
    CALIBRATION,
    Kind,
    local,
    motion_key,
    retract,
    size,
)

STATES, LIVE = 14, 4
ORDER = [1, 0, 3, 2, 5, 6, 4, 8, 7, 9]  # not oldest first


@dataclass(frozen=True)
class LinearFactor:
    keys: tuple
    jacobian: np.ndarray
    target: np.ndarray

    def linearize(self, values, first_estimates):
        residual = self.jacobian @ np.concatenate([values[key] for key in self.keys]) - self.target
        return Quadratic.of_rows(self.keys, self.jacobian, residual)


def linear_factor(generator, *numbers):
    keys = tuple(motion_key(number) for number in numbers)
    return LinearFactor(keys, generator.normal(size=(9, 9 * len(keys))), generator.normal(size=9))


class Chain:
    """A linear problem whose states are eliminated out of order, at values that keep changing."""

    def __init__(self, delay):
        self.generator = generator = np.random.default_rng(0)
        self.all = [linear_factor(generator, i, i + span) for span in (1, 2) for i in range(STATES - span)]
        self.live, self.marginalizer = list(self.all), Marginalizer(delay)
        self.values = {motion_key(i): generator.normal(size=9) for i in range(STATES)}

    def eliminate(self, numbers):
        for number in numbers:
            leaving = tuple(factor for factor in self.live if motion_key(number) in factor.keys)
            self.live = [factor for factor in self.live if motion_key(number) not in factor.keys]
            self.marginalizer.eliminate(Elimination((motion_key(number),), leaving), self.values)
            self.values = {key: self.generator.normal(size=9) for key in self.values if key.number != number}

    def finish_rebuild(self):
        while self.marginalizer._rebuild is not None:
            self.marginalizer.advance_rebuild(self.values)

    def assert_equals_batch(self):
        zeros = {motion_key(i): np.zeros(9) for i in range(STATES)}
        batch = total([factor.linearize(zeros, zeros) for factor in self.all], sorted(zeros))
        terms = [self.marginalizer.prior.at(zeros), *(factor.linearize(zeros, zeros) for factor in self.live)]
        window = total(terms, sorted(self.values))
        last = slice(-9 * LIVE, None)
        covariance, expected = np.linalg.inv(window.hessian), np.linalg.inv(batch.hessian)
        np.testing.assert_allclose(covariance, expected[last, last], atol=1e-9)
        np.testing.assert_allclose(covariance @ window.gradient, (expected @ batch.gradient)[last], atol=1e-9)


@pytest.mark.parametrize("delay", [0, 4, 100])
def test_marginalization_equals_the_batch_solution(delay):
    chain = Chain(delay)
    chain.eliminate(ORDER)
    chain.assert_equals_batch()


def test_a_late_factor_counts_inside_the_delay_and_is_refused_beyond_it():
    chain = Chain(delay=4)
    chain.eliminate(ORDER)
    chain.all.append(linear_factor(chain.generator, 4, 12))
    with pytest.raises(AssertionError):
        chain.assert_equals_batch()
    chain.marginalizer.add_late(chain.all[-1], chain.values)
    chain.finish_rebuild()
    chain.assert_equals_batch()
    with pytest.raises(LookupError, match="older than the delay"):
        chain.marginalizer.add_late(linear_factor(chain.generator, 6, 12), chain.values)


def test_eliminations_that_arrive_during_a_rebuild_count_once(monkeypatch):
    monkeypatch.setattr(delayed, "STEPS_A_FRAME", 2)
    chain = Chain(delay=5)
    chain.eliminate(ORDER[:7])
    chain.marginalizer.begin_rebuild("a test", chain.values)
    for number in ORDER[7:]:
        chain.marginalizer.advance_rebuild(chain.values)
        assert chain.marginalizer.rebuilds == 0
        chain.eliminate([number])
    chain.finish_rebuild()
    assert chain.marginalizer.rebuilds == 1
    chain.assert_equals_batch()


def recorded(simulated, *overrides, **options):
    """A run, and each of its eliminations with the values at the time."""
    eliminations, original = [], Marginalizer.eliminate

    def record(self, elimination, values):
        eliminations.append((elimination, dict(values)))
        original(self, elimination, values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Marginalizer, "eliminate", record)
        return run(simulated, *overrides, **options), eliminations


@pytest.fixture(scope="module")
def flight():
    """It begins at rest, so that some keyframes leave before older ones."""
    model = TrackModel(points=60, lines=10, sigma_px=0.3)
    return recorded(simulate(model=model, duration_s=9, rest_s=1.5, seed=1), "smoother.keyframes=8")


def rebuilt(marginalizer, values):
    marginalizer.begin_rebuild("a test", values)
    while marginalizer._rebuild is not None:
        marginalizer.advance_rebuild(values)
    return marginalizer.prior


def test_a_rebuild_at_the_same_point_gives_the_same_prior(flight, monkeypatch):
    _, eliminations = flight
    poses = [key.number for elimination, _ in eliminations for key in elimination.keys if key.kind == Kind.POSE]
    assert poses != sorted(poses)
    values = {key: value for _, then in eliminations for key, value in then.items()}
    monkeypatch.setattr(Marginalizer, "_smooth", lambda *_: None)  # which would move the point
    marginalizer = Marginalizer(delay=15)
    for elimination, _ in eliminations:
        marginalizer.eliminate(elimination, values)
    live, tail, waiting = marginalizer.prior, marginalizer._delayed_prior, list(marginalizer._waiting)
    tail_hessian = tail.quadratic.hessian.copy()
    again = rebuilt(marginalizer, values)
    assert again is not live
    assert again.quadratic.keys == live.quadratic.keys
    np.testing.assert_allclose(again.quadratic.hessian, live.quadratic.hessian, rtol=1e-9)
    np.testing.assert_allclose(again.quadratic.gradient, live.quadratic.gradient, rtol=1e-9)
    assert marginalizer._delayed_prior is tail
    assert np.array_equal(tail.quadratic.hessian, tail_hessian)
    assert all(a is b for a, b in zip(marginalizer._waiting, waiting, strict=True))


@dataclass(frozen=True)
class WithoutFej:
    factor: object

    @property
    def keys(self):
        return self.factor.keys

    def linearize(self, values, first_estimates):
        return self.factor.linearize(values, values)


def gauge_information(prior):
    """What the prior knows of a shift of the world along each axis, and of a turn about the vertical."""
    directions = []
    for shift, turn in [*((unit, np.zeros(3)) for unit in np.eye(3)), (np.zeros(3), np.eye(3)[2])]:
        parts = []
        for key in prior.quadratic.keys:
            value = prior.first_estimates[key]
            if key.kind == Kind.POSE:
                parts += [turn @ value[:3, :3], (shift + np.cross(turn, value[:3, 3])) @ value[:3, :3]]
            elif key.kind == Kind.MOTION:
                parts += [np.cross(turn, value[:3]), np.zeros(6)]
            else:
                parts += [np.zeros(size([key]))]
        directions.append(np.concatenate(parts))
    return np.abs(np.einsum("ni,ij,nj->n", directions, prior.quadratic.hessian, directions))


@pytest.mark.parametrize("first_estimates", [True, False])
def test_the_prior_says_nothing_of_position_and_yaw_only_with_first_estimates(flight, first_estimates):
    result, eliminations = flight
    marginalizer = Marginalizer(delay=15)
    for elimination, values in eliminations:
        factors = [factor for factor in elimination.factors if not isinstance(factor, GaugePrior | VectorPrior)]
        factors = factors if first_estimates else [WithoutFej(factor) for factor in factors]
        marginalizer.eliminate(Elimination(elimination.keys, tuple(factors)), values)
    information = [
        gauge_information(marginalizer.prior),
        gauge_information(rebuilt(marginalizer, result.window.values)),
    ]
    assert (np.max(information) < 1e-3) == first_estimates  # the prior's other entries reach 1e9


def distance_from_batch(result, eliminations):
    """The newest state's distance, in standard deviations, from the optimum of all factors that the run made."""
    window = result.window
    values = {key: value for _, then in eliminations for key, value in then.items()} | window.values
    factors = [factor for elimination, _ in eliminations for factor in elimination.factors]
    factors += [*window.factors, window.scene.factor(window.scene.linearization_point(window.values))]
    keys, free = sorted(values.keys() - set(CALIBRATION)) + list(CALIBRATION), slice(-size(CALIBRATION))
    for _ in range(6):
        system = total([factor.linearize(values, values) for factor in factors], keys)
        covariance = np.linalg.inv(system.hessian[free, free])
        values |= retract(keys[: -len(CALIBRATION)], values, -covariance @ system.gradient[free])
    number = window.scene.keyframes[-1].number
    error = local([motion_key(number)], values, window.values)
    block = slice(9 * number, 9 * number + 9)
    return np.sqrt(error @ np.linalg.solve(covariance[block, block], error))


@pytest.mark.parametrize("stereo", [True, False])
def test_after_a_bad_start_the_prior_is_rebuilt_unaided_and_ends_nearer_to_batch(stereo, monkeypatch):
    monkeypatch.setattr(inertial, "LONGEST_S", 0.0)  # one camera must start before it knows the scale

    def biased(_, samples, features):
        return replace(samples, accel=samples.accel + np.array([0.0, 0.5, -0.5])), features

    ratios = []
    for seed in range(3):
        simulated = simulate(duration_s=6, seed=seed, stereo=stereo)
        settings = "smoother.keyframes=8", "smoother.calibrate=false"
        with_delay = recorded(simulated, *settings, spoil=biased)
        plain = recorded(simulated, *settings, "smoother.delay=0", spoil=biased)
        assert with_delay[0].keyframes[-1].prior_rebuilds > 0
        assert plain[0].keyframes[-1].prior_rebuilds == 0
        ratios.append(distance_from_batch(*with_delay) / distance_from_batch(*plain))
    assert np.exp(np.log(ratios).mean()) < 0.5


def test_every_measurement_is_live_marginalized_or_dropped(flight):
    result, eliminations = flight
    window = result.window
    assert window.marginalizer.rebuilds > 0
    for kind in window.scene.tables:
        assert min(kind.counts["marginalized"], kind.counts["dropped"], len(kind.observations)) > 0
        assert kind.counts["added"] == kind.counts["marginalized"] + kind.counts["dropped"] + len(kind.observations)
    factors = [factor for elimination, _ in eliminations for factor in elimination.factors] + window.factors
    intervals = sorted(factor.keys[0].number for factor in factors if isinstance(factor, ImuFactor))
    assert intervals == list(range(window.scene.keyframes[-1].number))


def test_everything_levels_off_over_many_times_the_delay():
    sizes = []

    def measure(_, result):
        if result.states:
            window = result.window
            graph = window.marginalizer
            factors = [*window.factors, *(factor for waiting in graph._waiting for factor in waiting.factors)]
            samples = sum(len(factor._rows) for factor in factors if isinstance(factor, ImuFactor))
            held = (
                len(factors),
                samples,
                sum(key.kind in (Kind.POSE, Kind.MOTION) for key in window.values | graph.past),
                len(result.smoother._summarizer._published),
            )
            sizes.append(
                (
                    *held,
                    len(graph.prior.first_estimates),
                    len(graph._delayed_prior.first_estimates),
                    len(window.scene.points.observations),
                )
            )

    run(simulate(motion="loop", duration_s=10, laps=3), "smoother.delay=12", "smoother.keyframes=8", after=measure)
    second_lap, third_lap = np.array(sizes[-400:-200]), np.array(sizes[-200:])
    assert (third_lap.max(axis=0) <= 1.1 * second_lap.max(axis=0)).all()
    assert third_lap[:, 2].max() <= 2 * (12 + 8)


def test_rebuilds_end_also_when_every_frame_is_a_keyframe():
    model = TrackModel(points=40, sigma_px=0.3, keyframe_interval=1)
    graph = run(simulate(model=model, duration_s=4), "smoother.delay=20").window.marginalizer
    assert graph.rebuilds > 0
    assert len(graph._waiting) <= 25


def test_the_pose_covariance_is_honest_across_rebuilds(monkeypatch):
    """The window's own covariance. These tracks have none of the drift that the published one allows for."""
    monkeypatch.setitem(delayed.LIMITS, "tilt", 1e-4)  # so that every run has rebuilds
    runs = [run(simulate(duration_s=6, seed=seed, stereo=seed % 2 == 0), "smoother.drift=0") for seed in range(20)]
    assert all(result.keyframes[-1].prior_rebuilds > 0 for result in runs)
    mean = np.mean([pose_nees(result.states, result.simulation.truth).mean() for result in runs])
    low, high = chi2.ppf([0.005, 0.995], 6 * len(runs)) / len(runs)
    assert low < mean < high, mean
