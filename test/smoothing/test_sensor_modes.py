"""The one estimator with a depth camera, and without an IMU."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from test_smoother import along_x, blind

import image_runs
from feature_runs import run, simulate
from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import DEPTH_BASELINE
from plumb_vio.evaluation.accuracy import align
from plumb_vio.geometry.rotations import exp, log, steps
from plumb_vio.recordings import open_recording
from plumb_vio.records import Features, Frame, Status
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import read_scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.smoothing.factors.constant_velocity import BetweenFactor
from plumb_vio.smoothing.factors.priors import ScalePrior
from plumb_vio.smoothing.initialization.structure_from_motion import reconstruct
from plumb_vio.smoothing.variables import (
    pose_key,
    retract,
)
from plumb_vio.tracking.depth import line_observations, point_observations
from plumb_vio.tracking.rolling_shutter import compensated
from plumb_vio.tracking.tracker import Tracker

CAMERA = Camera(320, 240, (250.0, 250.0, 159.5, 119.5))


@pytest.fixture(scope="module")
def flight():
    return simulate(duration_s=8, seed=2)


@pytest.fixture(scope="module")
def depth_walk():
    simulation = Simulation(Scenario("walk", rig="vga", duration_s=2.5, stereo=False, depth=True))
    return simulation, list(simulation.stream())


def without_imu(simulated, mono=False, **options):
    rig = simulated[0].rig.without_imu()
    return run(simulated, rig=rig.mono() if mono else rig, **options)


def true_cameras(simulation, states):
    bodies = [true.world_T_body for true in simulation.states(np.array([state.stamp_ns for state in states]))]
    return np.array(bodies) @ simulation.rig.body_T_cameras[0]


def camera_error_m(simulation, states, up_to_scale=False):
    truth = true_cameras(simulation, states)[:, :3, 3]
    positions = np.array([state.world_T_body[:3, 3] for state in states])
    true_T_own, scale = align(positions, truth)
    turned = (positions - positions.mean(axis=0)) @ true_T_own[:3, :3].T * (scale if up_to_scale else 1.0)
    return np.sqrt(((turned - truth + truth.mean(axis=0)) ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_that_stand_in_for_an_imu_have_their_numerical_gradients(seed):
    generator, keys = np.random.default_rng(seed), (pose_key(0), pose_key(1))
    values = dict(zip(keys, steps(generator.normal(0, 0.7, (2, 6))), strict=True))
    step = np.linalg.inv(values[keys[0]]) @ values[keys[1]]
    off = step @ steps(generator.normal(0, 1e-4, (1, 6)))[0]
    for factor in BetweenFactor(keys, off, generator.uniform(0.1, 1, 6)), ScalePrior(keys, 1.0):
        costs = [
            [factor.linearize(retract(keys, values, side * nudge), values).cost for side in (1, -1)]
            for nudge in 1e-6 * np.eye(12)
        ]
        gradient = factor.linearize(values, values).gradient
        np.testing.assert_allclose(np.dot(costs, [1, -1]) / 2e-6, gradient, atol=2e-3 * np.abs(gradient).max())


def test_stereo_alone_has_a_pose_from_the_first_frame_in_the_world_that_it_looked_into(flight):
    result = without_imu(flight)
    assert len(result.states) == len(flight[1])
    np.testing.assert_array_equal(result.states[0].world_T_body[:3], [[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0]])
    assert camera_error_m(flight[0], result.states) < 0.008
    assert ({state.status for state in result.states}, result.codes) == ({Status.TRACKING}, set())
    truth = true_cameras(flight[0], result.states)
    speeds = np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1) / np.diff(result.times_s)
    assert np.abs([np.linalg.norm(state.velocity) for state in result.states[1:]] - speeds)[5:].mean() < 0.1


def test_one_camera_alone_is_right_up_to_scale_and_says_so(flight):
    result = without_imu(flight, mono=True)
    assert result.times_s[0] < 1.5
    assert camera_error_m(flight[0], result.states, up_to_scale=True) < 0.015
    assert ({state.status for state in result.states}, result.codes) == ({Status.WEAK_SCALE}, {"up_to_scale"})


def test_one_camera_alone_waits_while_it_only_turns_and_starts_when_it_moves():
    def path(times):
        return along_x(lambda t: 0.5 * np.maximum(t - 5, 0))(times)[0], np.outer(0.3 * np.sin(times), [1, 0, 0])

    result = without_imu(simulate(path, duration_s=7), mono=True)
    assert 5.0 < result.times_s[0] < 6.5
    assert result.codes == {"not_started", "up_to_scale"}


@pytest.mark.parametrize("seed", range(8))
def test_lines_alone_give_the_first_poses_in_three_views_but_not_in_two(seed):
    generator = np.random.default_rng(seed)
    starts = generator.uniform((-2, -1.5, 2), (2, 1.5, 5), (30, 3))
    ends = np.stack((starts, starts + generator.normal(0, 0.4, (30, 3))), axis=1)
    course = generator.normal(0, [1, 1, 0.3])
    twist = np.concatenate((generator.normal(0, 0.03, 3), 0.25 * course / np.linalg.norm(course)))
    poses, views = steps(np.outer([0, 1, 2], twist) + generator.normal(0, 0.03, (3, 6)) * [[0], [1], [1]]), []
    for index, pose in enumerate(poses):
        slid = ends + generator.uniform(-0.2, 0.2, (30, 2, 1)) * np.diff(ends, axis=1)
        seen = (slid - pose[:3, 3]) @ pose[:3, :3]
        rays = seen[..., :2] / seen[..., 2:] + generator.normal(0, 1e-4, (30, 2, 2))
        lines = {"line_ids": np.arange(30), "line_rays": rays[:, None], "line_weights": np.full((30, 1), 3e3)}
        views.append(replace(Features.empty(index * 300_000_000), **lines))
    assert reconstruct([views[0], views[2]]) is None
    found = reconstruct(views).first_T_keyframes[-1]
    assert np.linalg.norm(log(found.T @ poses[-1])) < 0.01
    assert found[:3, 3] @ poses[-1, :3, 3] > 0.995 * np.linalg.norm(found[:3, 3]) * np.linalg.norm(poses[-1, :3, 3])


def test_one_camera_follows_a_rendered_flight_by_its_lines_alone(short_flight):
    simulation = Simulation(read_scenario(short_flight))
    rig = simulation.rig.without_imu().mono()
    tracker, none = Tracker(rig, load_settings(None, ["lines.max_lines=80"])), Features.empty(0)
    points = {name: getattr(none, name) for name in ("point_ids", "point_rays", "point_weights")}
    frames = open_recording(short_flight, cameras="mono", use_imu=False).stream()
    stream = [(None, replace(tracker.track(frame), **points), None) for frame in frames]
    result = run((simulation, stream), rig=rig)
    assert result.times_s[0] < 2.0 and result.keyframes[-1].resets == 0
    assert camera_error_m(simulation, result.states, up_to_scale=True) < 0.03


@pytest.mark.parametrize("mono", [False, True], ids=["stereo", "mono"])
def test_without_an_imu_blindness_is_said_and_covered_by_the_covariance(flight, mono):
    result = without_imu(flight, mono, spoil=blind(2, 5))
    statuses = dict(zip(result.times_s.round(2), (state.status for state in result.states), strict=True))
    assert statuses[4.0] == Status.LOST and statuses[7.0] in (Status.TRACKING, Status.WEAK_SCALE)
    assert {"tracking_lost", "restarted"} <= result.codes
    assert np.linalg.norm(np.diff(result.positions, axis=0), axis=1).max() < 0.15
    truth = true_cameras(flight[0], result.states)
    errors = (result.states[0].world_T_body @ np.linalg.inv(truth[0]) @ truth)[:, :3, 3] - result.positions
    assert (np.abs(errors) < 3 * result.sigmas())[result.times_s > 3].all()


def test_depths_of_points_and_lines_come_from_the_nearer_surface_and_not_from_holes():
    rays = CAMERA.rays(np.mgrid[:240, :320][::-1].reshape(2, -1).T).reshape(240, 320, 2)
    board = (0.5 + 0.1 * rays[..., 0] + 0.2 * rays[..., 1]).astype(np.float32)  # inverse depths of a slanted plane
    depth = np.where(np.arange(320) < 200, 1 / board, 6.0).astype(np.float32)
    depth[:40, :40] = 0.0
    pixels = np.array([[100.0, 100.0], [20.0, 20.0], [200.0, 100.0]])  # on the board, in a hole, on its rim
    seen, weights = point_observations(depth, pixels, CAMERA.rays(pixels), 0.006)
    np.testing.assert_allclose(seen[0], rays[100, 100] - board[100, 100] * DEPTH_BASELINE, atol=1e-3)
    assert np.isnan(seen[1:]).all() and np.linalg.matrix_rank(weights[0]) == 1

    ends = np.array([[rays[50, 199], rays[200, 199]], [rays[10, 5], rays[20, 35]]])  # the rim, and within the hole
    seen, _ = line_observations(depth, CAMERA, ends, np.full(2, 500.0), 0.006)
    np.testing.assert_allclose(seen[0], ends[0] - board[[50, 200], 199, None] * DEPTH_BASELINE, atol=4e-3)
    assert np.isnan(seen[1]).all()


@pytest.mark.parametrize("has_imu", [True, False])
def test_a_depth_camera_gives_metres_even_with_a_third_of_its_pixels_missing(depth_walk, has_imu):
    simulation, stream = depth_walk
    kept = np.random.default_rng(0).random((480, 640)) > 0.3
    stream = [replace(item, depth=item.depth * kept) if isinstance(item, Frame) else item for item in stream]
    if not has_imu:
        stream = [item for item in stream if isinstance(item, Frame)]
    taken = image_runs.run(simulation.rig if has_imu else simulation.rig.without_imu(), stream, "dense.enabled=false")
    states = [step.state for step in taken if step.state]
    assert len(states) >= len(taken) - 25 * has_imu
    error_m = image_runs.ate(taken, simulation.truth) if has_imu else camera_error_m(simulation, states)
    assert error_m < 0.005


@pytest.mark.parametrize("lapse", ["blank", "frozen", "missing"])
def test_without_an_imu_the_tracks_are_taken_up_again_after_a_lapse(depth_walk, lapse):
    simulation, stream = depth_walk
    frames = [item for item in stream if isinstance(item, Frame)]
    image = np.zeros_like(frames[0].left) if lapse == "blank" else frames[29].left
    frames[30:50] = [] if lapse == "missing" else [replace(frame, left=image) for frame in frames[30:50]]
    taken = image_runs.run(simulation.rig.without_imu(), frames, "dense.enabled=false", "loops.enabled=false")
    assert (Status.COASTING in {step.state.status for step in taken}) == (lapse != "missing")
    assert [step.keyframe for step in taken if step.keyframe][-1].resets == 0
    assert camera_error_m(simulation, [step.state for step in taken[:30] + taken[-20:]]) < 0.005


def test_without_an_imu_a_jump_of_the_clock_is_said_and_a_pause_is_not(depth_walk):
    frame = next(item for item in depth_walk[1] if isinstance(item, Frame))
    for step_s, codes in (5, []), (-60, ["time_jump"]), (60, ["time_jump"]):
        tracker = Tracker(depth_walk[0].rig.without_imu(), load_settings(None, []))
        for index, time_s in enumerate((0.0, 0.1, step_s, step_s + 0.1, step_s + 0.2)):
            tracker.track(replace(frame, stamp_ns=frame.stamp_ns + round(time_s * 1e9), left=frame.left // 2 + index))
        assert [fault.code for fault in tracker.faults.drain()] == codes


def test_depth_that_stops_is_said(depth_walk):
    frames = [item for item in depth_walk[1] if isinstance(item, Frame)][:25]
    for has_depth in True, False:
        tracker = Tracker(depth_walk[0].rig.without_imu(), load_settings(None, []))
        for index, frame in enumerate(frames):
            depth = frame.depth if has_depth or index < 3 else None
            tracker.track(replace(frame, stamp_ns=frames[0].stamp_ns + index * 190_000_000, depth=depth))
        assert ("unpaired" in {fault.code for fault in tracker.faults.drain()}) != has_depth


def test_matching_finds_a_turn_too_sudden_for_the_flow(depth_walk):
    simulation, stream = depth_walk
    frame, camera = next(item for item in stream if isinstance(item, Frame)), simulation.rig.cameras[0]
    fx, fy, cx, cy = camera.intrinsics
    matrix, old_R_new = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), exp(np.array([0.1, -0.2, 0.1]))
    turned = cv2.warpPerspective(frame.left, matrix @ old_R_new.T @ np.linalg.inv(matrix), (640, 480))
    tracker = Tracker(simulation.rig.without_imu(), load_settings(None, []))
    before, after = tracker.track(frame), tracker.track(Frame(frame.stamp_ns + 100_000_000, turned))
    assert np.isin(before.point_ids, after.point_ids).mean() > 0.4
    np.testing.assert_allclose(after.twist * 0.1, [*log(old_R_new), 0, 0, 0], atol=0.02)


def test_a_rolling_shutter_is_undone():
    rate, readout_s = np.array([0.5, -2.0, 0.7]), 0.03
    true = np.column_stack((np.random.default_rng(0).uniform(-0.4, 0.4, (50, 2)), np.ones(50)))
    rays = true[:, :2]
    for _ in range(5):  # the row decides the time, and the time the row
        lags_s = (CAMERA.pixels(rays)[:, 1] / CAMERA.height - 0.5) * readout_s
        seen = np.array([exp(rate * lag_s) @ ray for lag_s, ray in zip(lags_s, true, strict=True)])
        rays = seen[:, :2] / seen[:, 2:]
    features = Features(0, True, np.arange(50), np.stack((rays, rays), axis=1), np.ones((50, 2, 2, 2)))
    assert np.abs(rays - true[:, :2]).max() > 0.02
    np.testing.assert_allclose(
        compensated(features, CAMERA, readout_s, rate, 0.0).point_rays[:, 0], true[:, :2], atol=4e-4
    )
