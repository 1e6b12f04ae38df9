"""Self-calibration and a moving world, on simulated tracks. Defences are switched off too, to show that they count."""

from dataclasses import replace

import numpy as np
import pytest

from feature_runs import run, simulate
from plumb_vio.calibration.intrinsics import refined_rig
from plumb_vio.geometry.rotations import invert, log, steps
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.records import Features, Planes
from plumb_vio.simulation.features import TrackModel
from plumb_vio.smoothing import frame_filter, jitter
from plumb_vio.smoothing import window as window_module
from plumb_vio.smoothing.factors import imu_misfit
from plumb_vio.smoothing.landmarks import planes
from plumb_vio.smoothing.landmarks.table import FORGIVING_KEYFRAMES, MOST_REJECTIONS
from plumb_vio.smoothing.solver.gauss_newton import ReducedSystem

HELD = "smoother.calibrate=false"
MODEL = TrackModel(points=60, sigma_px=0.3, keyframe_interval=5)


@pytest.fixture(scope="module")
def flight():
    return simulate(model=MODEL, duration_s=7, seed=2)


@pytest.fixture(scope="module")
def clean(flight):
    return run(flight)


def seen_through(true_rig, stated_rig):
    """The rays that a tracker with the stated lenses would report."""

    def spoil(_, samples, features):
        rays = [
            stated.rays(true.pixels(features.point_rays[:, index]))
            for index, (true, stated) in enumerate(zip(true_rig.cameras, stated_rig.cameras, strict=True))
        ]
        return samples, replace(features, point_rays=np.stack(rays, axis=1))

    return spoil


def test_a_right_calibration_is_written_back_as_it_was(flight, clean):
    rig = flight[0].rig
    refined = refined_rig(rig, clean.keyframes[-1])
    assert refined.cameras == rig.cameras
    np.testing.assert_allclose(refined.right_T_left, rig.right_T_left, atol=1e-12)


@pytest.mark.parametrize(("axis", "degrees"), [(0, -0.3), (1, 0.1), (1, -0.3), (2, 0.3)])
def test_a_turned_right_camera_is_found_to_a_fifth(flight, clean, axis, degrees):
    rig = flight[0].rig
    left, right = rig.body_T_cameras
    stated = replace(rig, body_T_cameras=(left, right @ steps(np.radians(degrees) * np.eye(6)[axis : axis + 1])[0]))
    result = run(flight, rig=stated)
    error = refined_rig(stated, result.keyframes[-1]).right_T_left @ invert(rig.right_T_left)
    assert np.degrees(np.linalg.norm(log(error))) < abs(degrees) / 5
    assert result.accuracy.ate_m < 3 * clean.accuracy.ate_m
    assert result.codes == ({"calibration_refined"} if abs(degrees) > 0.2 else set())


@pytest.mark.parametrize(("share", "shift_px"), [(0.03, 0), (-0.03, 0), (0, 5)])
def test_a_wrong_focal_length_or_centre_is_found_to_a_fifth(flight, clean, share, shift_px):
    rig = flight[0].rig
    error = np.array([share, share, 0, 0]) * rig.cameras[0].intrinsics + [0, 0, shift_px, -shift_px]
    stated = replace(
        rig, cameras=tuple(replace(each, intrinsics=tuple(each.intrinsics + error)) for each in rig.cameras)
    )
    result = run(flight, rig=stated, spoil=seen_through(rig, stated))
    refined = refined_rig(stated, result.keyframes[-1]).cameras[0]
    assert np.abs(np.subtract(refined.intrinsics, rig.cameras[0].intrinsics)).max() < np.abs(error).max() / 5
    assert result.accuracy.ate_m < 2.5 * clean.accuracy.ate_m


def test_wrong_distortion_is_refitted(flight):
    rig = flight[0].rig
    k1, *others = rig.cameras[0].distortion
    stated = replace(rig, cameras=(replace(rig.cameras[0], distortion=(k1 + 0.06, *others)), rig.cameras[1]))
    result = run(flight, rig=stated.mono(), spoil=seen_through(rig, stated))
    rays = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 2))
    before, after = (
        np.abs(camera.pixels(rays) - rig.cameras[0].pixels(rays)).max()
        for camera in (stated.cameras[0], refined_rig(stated.mono(), result.keyframes[-1]).cameras[0])
    )
    assert after < before / 3


def test_a_rolling_shutter_is_found_in_stereo_and_a_stated_one_is_used():
    simulated = simulate(model=MODEL, duration_s=6, seed=2, flaws="shutter")
    true_s = simulated[0].true_rig.cameras[0].readout_s
    found = run(simulated)
    assert refined_rig(simulated[0].rig, found.keyframes[-1]).cameras[1].readout_s == pytest.approx(true_s, rel=0.1)
    ignored = run(simulated, HELD).accuracy.ate_m
    assert found.accuracy.ate_m < 0.6 * ignored
    assert run(simulated, HELD, f"tracker.readout_s={true_s}").accuracy.ate_m < 0.6 * ignored


def test_stamps_on_arrival_are_carried(flight, monkeypatch):
    def late(time_s, samples, features):
        late_ns = np.random.default_rng(round(100 * time_s)).integers(20_000_000)
        return samples, replace(features, stamp_ns=features.stamp_ns + int(late_ns))

    result = run(flight, rig=flight[0].rig.mono(), spoil=late)
    monkeypatch.setattr(jitter, "MOST_SIGMA_S", 1e-9)
    assert result.accuracy.ate_m < min(0.025, 0.6 * run(flight, rig=flight[0].rig.mono(), spoil=late).accuracy.ate_m)


@pytest.mark.parametrize("shift_s", [-0.14, 0.14])
def test_a_large_time_offset_is_found(shift_s):
    result = run(simulate(model=MODEL, duration_s=6, seed=4, time_shift_s=shift_s))
    assert result.keyframes[-1].time_shift_s == pytest.approx(shift_s, abs=0.003)
    assert (np.diff(result.times_s) > 0).all()


def test_a_time_offset_that_the_tracker_has_measured_is_taken_up_before_the_start():
    simulated = simulate(model=MODEL, duration_s=2, seed=4, time_shift_s=0.14, rest_s=2)
    result = run(simulated, spoil=lambda _, samples, features: (samples, replace(features, time_shift_s=0.135)))
    assert result.keyframes[0].time_shift_s == pytest.approx(0.135, abs=0.002)


def test_in_a_lift_the_pose_follows_the_images_and_says_so(flight, clean, monkeypatch):
    ups = {features.stamp_ns: state.world_T_body[2, :3] for _, features, state in flight[1]}

    def lifted(time_s, samples, features):
        push = 0.8 * ((2.5 < time_s < 4.5) - 1.0 * (4.5 < time_s < 6.5))
        return replace(samples, accel=samples.accel + push * ups[features.stamp_ns]), features

    assert run(flight, spoil=lifted).codes == {"imu_disagrees"}
    monkeypatch.setattr(frame_filter, "FEWEST_KNOWN_POINTS", 1000)  # as in a far scene, where no frame shows a jolt
    result = run(flight, spoil=lifted)
    assert result.codes == {"imu_disagrees"}
    assert result.accuracy.ate_m < 2.5 * clean.accuracy.ate_m
    monkeypatch.setattr(imu_misfit, "OUTLIER", np.full(2, 1e12))
    monkeypatch.setattr(imu_misfit, "MOST_INFLATION", 1.0)
    assert run(flight, spoil=lifted).accuracy.ate_m > 2 * result.accuracy.ate_m


def with_a_board(simulated, begin_s, end_s, static_left):
    """A hundred points on a thing that is carried before the cameras, and hides all but a few of the others."""
    rig = simulated[0].rig
    board = np.random.default_rng(0).uniform((-0.3, -0.2, 0.6), (0.1, 0.2, 0.6), (100, 3))

    def spoil(time_s, samples, features):
        if not begin_s <= time_s < end_s:
            return samples, features
        left = board + np.array([0.15 * (time_s - begin_s), 0, 0])
        both = np.stack((left, left @ rig.right_T_left[:3, :3].T + rig.right_T_left[:3, 3]), axis=1)
        kept = slice(static_left)
        ids = np.append(features.point_ids[kept], 10**6 + np.arange(100))
        rays = np.concatenate((features.point_rays[kept], both[..., :2] / both[..., 2:]))
        weights = np.concatenate((features.point_weights[kept], np.tile(1500 * np.eye(2), (100, 2, 1, 1))))
        return samples, Features(features.stamp_ns, features.is_keyframe, ids, rays, weights)

    return spoil


@pytest.mark.parametrize("static_left", [20, 0])
def test_a_majority_of_points_on_a_moving_thing_does_not_take_the_pose_along(flight, static_left, monkeypatch):
    spoil = with_a_board(flight, 3.5, 5.8, static_left)
    result = run(flight, spoil=spoil)
    assert result.keyframes[-1].resets == 0
    assert result.accuracy.ate_m < 0.015
    monkeypatch.setattr(frame_filter, "STATIC_CONFIRMATIONS", 0)
    assert run(flight, spoil=spoil).accuracy.ate_m > 2 * result.accuracy.ate_m


def test_a_rejected_landmark_stays_rejected_for_a_long_time(flight):
    last_seen = {}

    def with_a_wanderer(time_s, samples, features):
        ray = np.random.default_rng(round(100 * time_s)).normal(0, 0.05, (1, 2, 2))
        parts = zip((features.point_ids, features.point_rays), ([10**6], ray), strict=True)
        weights = np.concatenate((features.point_weights, np.tile(1500 * np.eye(2), (1, 2, 1, 1))))
        return samples, Features(features.stamp_ns, features.is_keyframe, *map(np.concatenate, parts), weights)

    def look(_, result):
        if result.states and 10**6 in result.window.scene.points.landmarks["id"]:
            last_seen["keyframe"] = result.window.scene.keyframes[-1].number

    result = run((flight[0], flight[1][:80]), spoil=with_a_wanderer, after=look)
    counted = result.window.scene.points._rejections[10**6]
    assert counted == MOST_REJECTIONS
    assert last_seen.get("keyframe", 0) <= MOST_REJECTIONS + 1
    for _ in range(FORGIVING_KEYFRAMES):  # a track may last for as long as the rig rests
        result.window.scene.points.observe(0, np.array([10**6]), np.full((1, 2, 6), np.nan), 0.3)
    assert result.window.scene.points._rejections[10**6] == MOST_REJECTIONS - 1


def test_a_step_that_raises_the_cost_is_taken_back(flight, monkeypatch):
    solve = ReducedSystem.solve

    def overshooting(self, prior, held):
        solution = solve(self, prior, held)
        return replace(solution, step=6 * solution.step)

    def once_started(_, result):
        monkeypatch.setattr(ReducedSystem, "solve", overshooting if result.states else solve)

    monkeypatch.setattr(window_module, "CONVERGED", 0.0)
    monkeypatch.setattr(window_module, "NEARLY_CONVERGED", 0.0)
    short = flight[0], flight[1][:60]
    result = run(short, after=once_started)
    assert result.codes == set()
    assert result.accuracy.ate_m < 0.02
    monkeypatch.setattr(window_module, "HARMLESS_RISE", np.inf)
    unchecked = run(short, after=once_started)
    assert unchecked.accuracy.ate_m > 3 * result.accuracy.ate_m


def test_a_full_table_of_planes_stays_as_it_is(clean, monkeypatch):
    monkeypatch.setattr(planes, "MOST_PLANES", 2)
    scene = clean.window.scene
    table = planes.PlaneTable(*scene.tables)
    ids = scene.points.landmarks["id"][:45]
    members = np.column_stack((ids, np.arange(45) % 3))
    found = Planes(0, np.arange(3), np.eye(3, 4), np.zeros((3, 3)), np.ones(3), members, members[:0])
    for keyframe in range(4):
        assert table.dismiss(found, keyframe) == []
        table.admit(found, {}, keyframe)
    assert table.ids == [0, 1]
    others = replace(found, point_members=members[members[:, 1] > 0])
    assert [key.number for key in table.dismiss(others, 50)] == [1]  # the unseen one makes room for the third


def test_the_final_path_has_no_steps_where_keyframes_were_revised():
    """One camera's scale is revised by much, and slow motion leaves redundant keyframes between the others."""

    def path(times):
        waves = np.sin(np.outer(times, [0.9, 0.7, 1.1]))
        return 0.12 * waves * np.clip(times - 2, 0.3, 3)[:, None], 0.05 * waves

    result = run(simulate(path, MODEL, duration_s=8, stereo=False, seed=1))
    poses = PoseLog()
    for state in result.states:
        poses.add_state(state)
    for keyframe in result.keyframes:
        poses.add_keyframe(keyframe)
    online, final = (
        np.linalg.norm(np.diff(each.world_T_body[:, :3, 3], 2, axis=0), axis=1).max()
        for each in (poses.odometry(), poses.trajectory())
    )
    assert online > 0.02
    assert final < 0.2 * online


def test_without_an_imu_a_stretch_with_few_and_blurred_tracks_is_said_to_be_weak(flight):
    def blurred(time_s, samples, features):
        if not 2 < time_s < 3.5:
            return samples, features
        points = features.point_ids[-12:], features.point_rays[-12:], features.point_weights[-12:] / 30
        return samples, Features(features.stamp_ns, features.is_keyframe, *points)

    short = flight[0], flight[1][:80]
    rig = flight[0].rig.without_imu()
    assert run(short, rig=rig).codes == set()
    assert "weak_tracking" in run(short, rig=rig, spoil=blurred).codes


def test_the_covariance_allows_for_a_baseline_that_is_a_little_off(flight):
    """No part of the calibration mends that, and without an IMU nothing shows it."""
    rig = flight[0].rig.without_imu()
    stretched = rig.body_T_cameras[1].copy()
    stretched[:3, 3] *= 1.02
    for drift, is_covered in (0.005, True), (0.0, False):
        result = run(flight, f"smoother.drift={drift}", rig=replace(rig, body_T_cameras=(np.eye(4), stretched)))
        distances = np.linalg.norm(result.positions, axis=1)
        assert (0.02 * distances <= 3 * result.sigmas().max(axis=1))[20:].all() == is_covered
