"""Stock GTSAM factors in the window, and the pose that a robot gets."""

import gtsam
import numpy as np
import pytest

from feature_runs import run, simulate
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import steps
from plumb_vio.simulation.features import TrackModel
from plumb_vio.smoothing.factors.user import UserFactor
from plumb_vio.smoothing.variables import pose_key, retract

FIX_NOISE = gtsam.noiseModel.Isotropic.Sigma(3, 0.002)
LOOSE = gtsam.noiseModel.Isotropic.Sigma(3, 1.0)


@pytest.fixture(scope="module")
def drifting():
    """Few, short and noisy tracks, and the run on them alone."""
    simulated = simulate(model=TrackModel(points=12, sigma_px=1.0, mean_life_frames=15), duration_s=7, seed=1)
    return simulated, run(simulated, "smoother.keyframes=6")


def test_a_stock_factor_has_the_derivatives_of_its_cost_whatever_the_order_of_its_keys():
    first, second, *offsets = steps(np.random.default_rng(0).normal(0, 0.5, (4, 6)))
    measured = np.linalg.inv(second @ offsets[1]) @ first @ offsets[0] @ steps(np.full((1, 6), 1e-3))[0]
    between = gtsam.BetweenFactorPose3(1, 0, gtsam.Pose3(measured), gtsam.noiseModel.Isotropic.Sigma(6, 0.01))
    values = {pose_key(0): first, pose_key(1): second}
    factor = UserFactor(tuple(values), tuple(offsets), between)

    def cost(step):
        return factor.linearize(retract(factor.keys, values, step), values).cost

    numerical = [(cost(1e-6 * unit) - cost(-1e-6 * unit)) / 2e-6 for unit in np.eye(12)]
    np.testing.assert_allclose(factor.linearize(values, values).gradient, numerical, atol=0.1)


@pytest.mark.parametrize("late_frames", [0, 35], ids=["at once", "after the keyframe has left"])
def test_position_fixes_take_out_drift_and_stay_in_the_prior(drifting, late_frames):
    simulated, alone = drifting
    true_positions = alone.positions - alone.errors()

    def add_fix(_, result):
        index = len(result.states) - 1 - late_frames
        if 0 <= index < 60 and index % 7 == 3:
            fix = true_positions[index]
            result.smoother.add_factor([alone.states[index].stamp_ns], lambda key: gtsam.GPSFactor(key, fix, FIX_NOISE))

    result = run(simulated, "smoother.keyframes=6", after=add_fix)
    assert "factor_unused" not in result.codes
    assert not any(isinstance(factor, UserFactor) for factor in result.window.factors)
    assert np.linalg.norm(result.sigmas()[-1]) < 0.85 * np.linalg.norm(alone.sigmas()[-1])
    assert np.linalg.norm(result.errors()[-20:]) < np.linalg.norm(alone.errors()[-20:])


def test_a_stream_of_late_factors_is_all_used_and_does_not_pile_up(drifting):
    simulated, alone = drifting

    def add_fix(_, result):
        if len(result.states) > 35:
            late = result.states[-35]
            result.smoother.add_factor(
                [late.stamp_ns], lambda key: gtsam.GPSFactor(key, late.world_T_body[:3, 3], LOOSE)
            )

    result = run(simulated, "smoother.keyframes=6", "smoother.delay=10", after=add_fix)
    assert result.codes == alone.codes
    assert len(result.window.marginalizer._waiting) <= 12
    assert len(result.smoother._user_factors._waiting) <= 8


def test_a_robust_factor_has_the_cost_of_its_loss():
    noise = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy.Create(1.0), LOOSE)
    values = {pose_key(0): np.eye(4)}
    factor = UserFactor(tuple(values), (np.eye(4),), gtsam.GPSFactor(0, np.array([10.0, 0, 0]), noise))
    assert factor.linearize(values, values).cost == pytest.approx(0.5 * np.log(101))


def test_a_motion_between_two_keyframes_is_said_to_be_unused(drifting):
    def add_motion(time_s, result):
        if len(result.states) == 23:
            stamps_ns = [state.stamp_ns for state in result.states[-2:]]
            noise = gtsam.noiseModel.Isotropic.Sigma(6, 0.01)
            result.smoother.add_factor(stamps_ns, lambda a, b: gtsam.BetweenFactorPose3(a, b, gtsam.Pose3(), noise))

    (simulation, stream), _ = drifting
    assert "no keyframe lies between" in run((simulation, stream[:60]), after=add_motion).messages[0]


def test_a_factor_from_before_the_first_pose_is_said_to_be_unused(drifting):
    def add_fix(time_s, result):
        if round(time_s, 2) == 2.0:
            result.smoother.add_factor([1], lambda key: gtsam.GPSFactor(key, np.zeros(3), FIX_NOISE))

    simulated, alone = drifting
    result = run(simulated, "smoother.keyframes=6", after=add_fix)
    assert "factor_unused" in result.codes
    np.testing.assert_array_equal(result.positions, alone.positions)


@pytest.mark.parametrize(
    ("make_factor", "message"),
    [
        (lambda key: gtsam.GPSFactor(key, np.zeros(3), gtsam.noiseModel.Constrained.All(3)), "sigma of zero"),
        (lambda key: None, "Return a GTSAM factor"),
        (lambda key: gtsam.GPSFactor(key + 7, np.zeros(3), FIX_NOISE), "other keys"),
        (lambda key: gtsam.PriorFactorPoint3(key, np.zeros(3), FIX_NOISE), "3D poses only"),
        (lambda key: gtsam.GPSFactor(key, np.full(3, np.nan), FIX_NOISE), "not finite"),
    ],
)
def test_a_factor_that_cannot_work_is_refused_at_once(drifting, make_factor, message):
    with pytest.raises(InputError, match=message):
        drifting[1].smoother.add_factor([0], make_factor)


@pytest.mark.parametrize("preview", [True, False])
def test_the_live_state_of_a_keyframe_is_its_preview_unless_that_is_switched_off(drifting, preview):
    (simulation, stream), _ = drifting
    previews = {}
    live = []

    def look(time_s, result):
        if result.states:
            live.append(result.smoother.live_state)
        for _, features, _ in stream[round(20 * time_s) + 1 :][:1]:
            if state := result.smoother.preview(features):
                previews[state.stamp_ns] = state

    result = run((simulation, stream[:60]), f"smoother.preview={preview}", after=look)
    assert bool(previews) == preview
    differs = [not np.array_equal(a.world_T_body, b.world_T_body) for a, b in zip(live, result.states, strict=True)]
    assert sum(differs) == (len(result.keyframes) - 1 if preview else 0)
    for state in live[1:] if preview else []:
        np.testing.assert_allclose(state.world_T_body, previews[state.stamp_ns].world_T_body, atol=0.02)


def test_the_first_pose_is_at_the_origin_that_was_set(drifting):
    (simulation, stream), alone = drifting
    origin = steps(np.array([[0, 0, 0.7, 1.0, 2.0, 0.35]]))[0] @ alone.states[0].world_T_body
    result = run((simulation, stream[:30]), after=lambda _, result: result.smoother.set_origin(origin))
    np.testing.assert_allclose(result.states[0].world_T_body, origin, atol=0.01)
