"""What the smoother does in hard situations, on simulated feature tracks."""

from dataclasses import replace

import numpy as np
import pytest

from feature_runs import run, simulate
from plumb_vio.geometry.rotations import log, steps
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.records import Features, ImuSamples, Status
from plumb_vio.simulation.features import TrackModel
from plumb_vio.smoothing.solver import gauss_newton
from plumb_vio.smoothing.solver.linear import SolveError

both_rigs = pytest.mark.parametrize("stereo", [True, False], ids=["stereo", "mono"])


@pytest.fixture(scope="module")
def flight():
    return simulate(duration_s=10, seed=2)


@pytest.fixture(scope="module")
def clean(flight):
    return run(flight)


def assert_carries_on(result, clean):
    assert result.keyframes[-1].resets == 0
    assert len(result.states) == len(clean.states)
    assert result.accuracy.ate_m < 1.5 * clean.accuracy.ate_m + 0.02


def assert_within_three_sigma(result):
    assert (np.abs(result.errors()) < 3 * result.sigmas() + 0.002).all()


def only(features, kept):
    points = features.point_ids[kept], features.point_rays[kept], features.point_weights[kept]
    return Features(features.stamp_ns, features.is_keyframe, *points)


def blind(begin_s, end_s, left=0):
    return lambda time_s, samples, features: (
        samples,
        only(features, slice(left)) if begin_s <= time_s < end_s else features,
    )


def along_x(distance):
    """A level path straight ahead of a camera that does not turn."""
    return lambda times: (np.outer(distance(times), [1, 0, 0]), np.zeros((len(times), 3)))


def test_a_clean_flight_has_a_pose_for_every_frame_and_no_warning(flight, clean):
    assert clean.times_s[0] <= 1.0
    assert [state.stamp_ns for state in clean.states] == flight[0].frame_stamps_ns[-len(clean.states) :].tolist()
    assert {state.status for state in clean.states} == {Status.TRACKING}
    assert clean.accuracy.ate_m < 0.01
    assert clean.codes == set()


def test_perfect_input_gives_a_nearly_perfect_path():
    perfect = simulate(model=TrackModel(points=80, lines=10, sigma_px=0.3, noise=0), duration_s=6, imu_noise=0)
    assert run(perfect).accuracy.ate_m < 3e-4


@both_rigs
@pytest.mark.parametrize(("motion", "rest_s"), [("flight", 0), ("walk", 0), ("flight", 2)])
def test_it_starts_in_motion_or_at_rest_with_a_large_gyro_bias(stereo, motion, rest_s):
    def biased(_, samples, features):
        return replace(samples, gyro=samples.gyro + np.array([0.0, 0.03, 0.08])), features

    result = run(simulate(motion=motion, rest_s=rest_s, duration_s=7, seed=3, stereo=stereo), spoil=biased)
    assert result.times_s[0] <= (1.0 if stereo or rest_s else 3.0)
    assert result.accuracy.ate_m < (0.015 if stereo else 0.06)
    assert result.codes == set()


@both_rigs
def test_a_long_rest_neither_drifts_nor_costs_the_window_its_views(stereo):
    def path(times):
        """Swaying for five seconds, at rest for forty, and swaying again."""
        amount = np.sin(np.pi / 2 * np.clip(np.maximum(5 - times, times - 45), 0, 1)) ** 4
        waves = amount[:, None] * np.sin(np.outer(times, [1.9, 1.3, 2.3]))
        return 0.3 * waves, 0.1 * waves

    model, kept = TrackModel(points=60, sigma_px=0.3, mean_life_frames=400), {}
    simulated = simulate(path, model, duration_s=48, stereo=stereo)
    result = run(simulated, after=lambda t, r: r.states and kept.update({int(t): list(r.window.scene.keyframes)}))
    resting = (result.times_s > 6) & (result.times_s < 45)
    first, *_, last = (state for state, rests in zip(result.states, resting, strict=True) if rests)
    assert np.linalg.norm(np.ptp(result.positions[resting], axis=0)) < 0.02
    assert np.linalg.norm(log(first.world_T_body.T @ last.world_T_body)) < np.radians(0.2)
    assert {view.number for view in kept[6] if view.has_moved} <= {view.number for view in kept[44]}
    assert np.ptp([keyframe.time_shift_s for keyframe in result.keyframes[30:-20]]) < 2e-4
    assert result.accuracy.ate_m < 0.02
    poses = PoseLog()
    for state in result.states:
        poses.add_state(state)
    for keyframe in result.keyframes:
        poses.add_keyframe(keyframe)
    assert np.linalg.norm(np.ptp(poses.trajectory().world_T_body[resting, :3, 3], axis=0)) < 0.02


def test_a_rest_that_outlasts_every_track_does_not_drift():
    def path(times):
        waves = np.sin(np.pi / 2 * np.clip(4 - times, 0, 1))[:, None] ** 4 * np.sin(np.outer(times, [1.9, 1.3, 2.3]))
        return 0.3 * waves, 0.1 * waves

    model = TrackModel(points=40, sigma_px=0.3, mean_life_frames=500, keyframe_interval=6)
    result = run(simulate(path, model, duration_s=150))
    seconds = result.positions[-145 * 20 :].reshape(145, 20, 3).mean(axis=1)  # drift, not each frame's noise
    assert np.linalg.norm(seconds - seconds[0], axis=1).max() < 0.015


def test_the_prior_stays_positive_through_a_rest_on_the_same_tracks():
    model = TrackModel(points=30, sigma_px=0.3, mean_life_frames=1e9, keyframe_interval=6)
    simulation, stream = simulate(model=model, motion="rest", duration_s=150)
    hessian = run((simulation, stream)).window.marginalizer.prior.quadratic.hessian
    scale = hessian.diagonal() ** -0.5
    assert np.linalg.eigvalsh(hessian * scale * scale[:, None])[0] > -1e-5  # unaided, round-off grows with time^4


def test_slow_creep_is_not_taken_for_rest():
    result = run(simulate(along_x(lambda times: 0.01 * times), duration_s=15))
    assert np.linalg.norm(result.positions[-1]) == pytest.approx(0.01 * np.ptp(result.times_s), rel=0.1)


def test_a_ground_robot_keeps_scale_and_height_in_stereo_and_is_told_that_one_camera_cannot():
    simulated = simulate(along_x(lambda times: 0.25 * times), duration_s=10, seed=1)
    stereo, mono = run(simulated), run(simulated, rig=simulated[0].rig.mono())
    assert stereo.accuracy.scale == pytest.approx(1, abs=0.02)
    assert np.abs(stereo.errors()[:, 2]).max() < 0.03
    assert (stereo.codes, mono.codes) == (set(), {"weak_scale"})
    assert mono.states[-1].status == Status.WEAK_SCALE
    assert mono.sigmas()[-1].max() > 10 * stereo.sigmas()[-1].max()
    assert_within_three_sigma(mono)


@both_rigs
def test_turning_on_the_spot(stereo):
    def path(times):
        return np.zeros((len(times), 3)), np.outer(np.maximum(times - 1, 0) ** 2 / (abs(times) + 1), [1, 0, 0])

    result = run(simulate(path, duration_s=9, stereo=stereo))
    assert result.codes == (set() if stereo else {"weak_scale"})
    assert_within_three_sigma(result)
    assert np.abs(result.errors()).max() < (0.03 if stereo else 0.5)


def far_away(simulation, stream, distance_m):
    """The same motion among 80 points that are always ahead and that far off."""
    generator, rig = np.random.default_rng(0), simulation.rig
    ahead = distance_m * np.column_stack((generator.uniform(-0.5, 0.5, (80, 2)), generator.uniform(1, 2, 80)))
    points = np.column_stack((ahead, np.ones(80))) @ (stream[0][2].world_T_body @ rig.body_T_cameras[0]).T
    for samples, features, state in stream:
        seen = np.stack([points @ np.linalg.inv(state.world_T_body @ mount).T for mount in rig.body_T_cameras], 1)
        rays = seen[..., :2] / seen[..., 2:3] + generator.normal(0, 1 / 1500, (80, 2, 2))
        weights = np.tile(1500 * np.eye(2), (80, 2, 1, 1))
        yield samples, Features(features.stamp_ns, features.is_keyframe, np.arange(80), rays, weights), state


@pytest.mark.parametrize("distance_m", [50, 2000])
def test_a_far_scene_is_said_to_be_weak(distance_m):
    simulation, stream = simulate(along_x(lambda times: 0.5 * times), TrackModel(points=10), duration_s=8)
    result = run((simulation, list(far_away(simulation, stream, distance_m))))
    assert result.codes == {"weak_scale"}
    assert_within_three_sigma(result)


@both_rigs
@pytest.mark.parametrize("shift_s", [-0.04, 0.04])
def test_the_time_offset_is_found(stereo, shift_s):
    result = run(simulate(duration_s=8, seed=4, stereo=stereo, time_shift_s=shift_s))
    assert result.keyframes[-1].time_shift_s == pytest.approx(shift_s, abs=0.002)
    assert result.states[-1].stamp_ns == pytest.approx(result.simulation.exposure_stamps_ns[-1], abs=4e6)
    assert result.accuracy.ate_m < (0.02 if stereo else 0.08)


def test_a_wrong_camera_transform_is_mended_and_a_right_one_is_left(flight, clean):
    rig = flight[0].rig
    wrong = rig.body_T_cameras[0] @ steps(np.array([[0.03, -0.03, 0.02, 0.03, -0.02, 0.03]]))[0]
    result = run(flight, rig=rig.refined(wrong, 0.0))
    for estimate, most_rad, most_m in (result, 0.003, 0.025), (clean, 0.001, 0.002):
        error = np.linalg.inv(rig.body_T_cameras[0]) @ estimate.keyframes[-1].body_T_camera
        assert np.linalg.norm(log(error)) < most_rad
        assert np.linalg.norm(error[:3, 3]) < most_m
    assert_carries_on(result, clean)


@pytest.mark.parametrize("left", [0, 3])
def test_the_imu_bridges_a_second_with_little_or_no_vision(flight, clean, left):
    result = run(flight, spoil=blind(5, 6, left))
    assert_carries_on(result, clean)
    assert result.codes == set()


@both_rigs
def test_after_ten_blind_seconds_it_starts_again_without_a_jump(stereo):
    result = run(simulate(duration_s=19, seed=5, stereo=stereo), spoil=blind(5, 15))
    lost = result.times_s[[state.status == Status.LOST for state in result.states]]
    assert 5 < lost[0] <= 7
    assert 15 <= lost[-1] <= 17
    assert result.codes == {"tracking_lost", "restarted"}
    assert result.keyframes[-1].resets == 1
    np.testing.assert_allclose(np.diff(result.times_s), 0.05, atol=0.005)
    assert np.linalg.norm(np.diff(result.positions, axis=0), axis=1).max() < 0.15
    assert (np.diff(result.sigmas()[(result.times_s > 5.5) & (result.times_s < 15)].sum(axis=1)) > 0).all()
    assert_within_three_sigma(result)


def test_a_failed_solve_or_a_reset_starts_again_from_the_last_pose(flight, monkeypatch):
    def fail(*_):
        monkeypatch.undo()
        raise SolveError("provoked")

    def provoke(time_s, result):
        if round(time_s, 2) == 3.0:
            monkeypatch.setattr(gauss_newton, "eliminate", fail)
        if round(time_s, 2) == 7.0:
            result.smoother.reset()

    result = run(flight, after=provoke)
    assert result.codes == {"solver", "restarted"}
    assert result.keyframes[-1].resets == 2
    lost = result.times_s[[state.status == Status.LOST for state in result.states]]
    assert ((lost < 4.5) | ((lost > 7) & (lost < 8.5))).all()
    assert np.linalg.norm(np.diff(result.positions, axis=0), axis=1).max() < 0.1
    assert_within_three_sigma(result)


def test_it_says_what_is_missing_while_it_cannot_start(flight):
    result = run(flight, spoil=blind(0, 6, left=2))
    assert result.codes == {"not_started"}
    assert 6 < result.times_s[0] <= 7


def test_a_preview_is_near_the_fitted_keyframe_and_changes_nothing(flight, clean):
    stream, previews = flight[1], {}

    def look_ahead(time_s, result):
        index = round(20 * time_s) + 1
        if (
            index < len(stream)
            and stream[index][1].is_keyframe
            and (state := result.smoother.preview(stream[index][1]))
        ):
            previews[state.stamp_ns] = state.world_T_body

    result = run(flight, after=look_ahead)
    np.testing.assert_array_equal(result.positions, clean.positions)
    fitted = [state for state in result.states if state.stamp_ns in previews]
    assert len(fitted) > 40
    assert np.median([np.abs(state.world_T_body - previews[state.stamp_ns]).max() for state in fitted]) < 0.003


def test_a_stereo_rig_without_its_right_images_waits_for_the_scale():
    def left_only(_, samples, features):
        rays = features.point_rays.copy()
        rays[:, 1] = np.nan
        return samples, replace(features, point_rays=rays)

    model = TrackModel(points=120, sigma_px=0.3, keyframe_interval=6)
    result = run(simulate(model=model, duration_s=5, seed=1), spoil=left_only)
    assert result.times_s[0] <= 3.0
    assert result.accuracy.ate_m < 0.06


def test_outliers_are_removed(clean):
    result = run(simulate(model=TrackModel(80, sigma_px=0.3, outliers=0.05), duration_s=10, seed=2))
    points = result.window.scene.points
    assert result.accuracy.ate_m < 2 * clean.accuracy.ate_m
    assert points.counts["dropped"] - clean.window.scene.points.counts["dropped"] > 0.04 * points.counts["added"]
    assert points.observations["error"].max() <= 16


def picked(samples, index):
    return ImuSamples(samples.stamps_ns[index], samples.gyro[index], samples.accel[index])


def with_first(samples, **values):
    changed = {name: np.concatenate(([value], getattr(samples, name)[1:])) for name, value in values.items()}
    return replace(samples, **changed)


IMU_FAULTS = {
    "repeated": ("imu_stamps", lambda t, s: picked(s, np.r_[0, : len(s.gyro)])),
    "swapped": ("imu_stamps", lambda t, s: picked(s, np.r_[1, 0, 2 : len(s.gyro)]) if len(s.gyro) > 2 else s),
    "years ahead": ("imu_stamps", lambda t, s: with_first(s, stamps_ns=2 * 10**18) if round(t, 2) == 5 else s),
    "not a number": ("imu_values", lambda t, s: with_first(s, accel=[np.nan, 0, 0]) if round(t, 2) == 5 else s),
    "half a second missing": ("imu_gap", lambda t, s: picked(s, slice(0)) if 5 <= t < 5.5 else s),
    "thinned to 50 Hz": (None, lambda t, s: picked(s, s.stamps_ns % 20_000_000 == 0)),
    "a large bias": (None, lambda t, s: replace(s, accel=s.accel + np.array([0.5, 0, 0]))),
    "vibration": (None, lambda t, s: replace(s, accel=s.accel + 3 * np.sin(s.stamps_ns % 10**9 * 5.03e-7)[:, None])),
    "a clipped knock": (None, lambda t, s: replace(s, accel=s.accel * 0 + 39.2) if 5 <= round(t, 2) < 5.1 else s),
}


@pytest.mark.parametrize("name", IMU_FAULTS)
def test_it_carries_on_through_a_faulty_imu(flight, clean, name):
    code, spoil = IMU_FAULTS[name]
    result = run(flight, spoil=lambda time_s, samples, features: (spoil(time_s, samples), features))
    assert result.codes == ({code} if code else set())
    assert_carries_on(result, clean)


def test_a_jolt_that_the_imu_misreads_is_left_to_the_cameras(flight, clean):
    def misread(time_s, samples, features):
        return with_first(samples, accel=[0, 150, 0], gyro=[4, 0, 0]) if round(time_s, 2) == 5 else samples, features

    result = run(flight, spoil=misread)
    assert_carries_on(result, clean)
    assert_within_three_sigma(result)


def test_it_carries_on_with_noise_values_ten_times_too_small(flight, clean):
    rig = flight[0].rig
    names = "gyro_density", "accel_density", "gyro_walk", "accel_walk"
    timid = replace(rig.imu, **{name: getattr(rig.imu, name) / 10 for name in names})
    assert_carries_on(run(flight, rig=replace(rig, imu=timid)), clean)


def test_an_imu_that_nobody_has_calibrated_is_calibrated_on_the_way(flight, clean):
    error = np.array([[0.015, 0.005, -0.006], [0.004, -0.012, 0.007], [-0.005, 0.006, 0.015]])

    def skewed(_, samples, features):
        gyro, accel = samples.gyro + samples.gyro @ error.T, samples.accel + samples.accel @ error
        return replace(samples, gyro=gyro, accel=accel), features

    result, held = run(flight, spoil=skewed), run(flight, "smoother.calibrate=false", spoil=skewed)
    assert result.accuracy.ate_m < min(1.5 * clean.accuracy.ate_m, 0.6 * held.accuracy.ate_m)
    np.testing.assert_allclose(result.states[-1].imu_axes[1].diagonal(), -error.diagonal(), atol=0.003)
    assert np.abs(clean.states[-1].imu_axes).max() < 0.001


def test_after_a_jump_of_the_clock_it_says_so_and_starts_again(flight):
    def jumped(time_s, samples, features):
        jump_ns = -60 * 10**9 if time_s >= 5 else 0
        samples = replace(samples, stamps_ns=samples.stamps_ns + jump_ns)
        return samples, replace(features, stamp_ns=features.stamp_ns + jump_ns)

    result = run(flight, spoil=jumped)
    assert result.codes == {"time_jump", "restarted"}
    assert result.states[-1].status == Status.TRACKING
    assert np.linalg.norm(np.diff(result.positions, axis=0), axis=1).max() < 0.1
