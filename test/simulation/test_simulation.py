import argparse
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.rig import GRAVITY
from plumb_vio.cli import simulate as command
from plumb_vio.errors import InputError
from plumb_vio.evaluation.interpolation import poses_at
from plumb_vio.evaluation.surfaces import read_surfaces
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.recordings.writers import write_asl
from plumb_vio.records import Frame
from plumb_vio.simulation import storage
from plumb_vio.simulation.features import FeatureStream, TrackModel
from plumb_vio.simulation.paths import TWIN_SPACING_M
from plumb_vio.simulation.scenario import MOTIONS, Scenario
from plumb_vio.simulation.world import Simulation


def dead_reckon(simulation):
    """How far the IMU, less its true biases, ends from the true last state: metres and radians."""
    imu = simulation.imu
    first, last = simulation.states(imu.stamps_ns[[0, -1]])
    readings = np.c_[imu.gyro, imu.accel] - simulation.biases(imu.stamps_ns)
    step_s = 1 / simulation.rig.imu.rate_hz
    rotation = first.world_T_body[:3, :3]
    position = first.world_T_body[:3, 3]
    velocity = first.velocity
    for before, after in pairwise(readings):
        turned = rotation @ Rotation.from_rotvec((before[:3] + after[:3]) / 2 * step_s).as_matrix()
        change = ((rotation @ before[3:] + turned @ after[3:]) / 2 - [0, 0, GRAVITY]) * step_s
        rotation = turned
        position = position + (velocity + change / 2) * step_s
        velocity = velocity + change
    error = np.linalg.inv(last.world_T_body) @ pose(rotation, position)
    return np.linalg.norm(error[:3, 3]), Rotation.from_matrix(error[:3, :3]).magnitude()


@pytest.mark.parametrize("motion", MOTIONS)
def test_a_perfect_imu_integrates_to_the_true_motion(motion):
    rest_s = 0.5 if motion == "walk" else 0.0
    metres, radians = dead_reckon(Simulation(Scenario(motion, "bare", duration_s=3, imu_noise=0, rest_s=rest_s)))
    assert metres < 1e-3 and radians < 1e-4


def test_the_imu_is_as_noisy_as_its_calibration_says():
    noisy, perfect = (Simulation(Scenario(scene="bare", duration_s=10, imu_noise=factor)) for factor in (1, 0))
    errors = np.c_[noisy.imu.gyro - perfect.imu.gyro, noisy.imu.accel - perfect.imu.accel] - noisy.motion.biases
    imu = noisy.rig.imu
    np.testing.assert_allclose(errors.std(axis=0), np.repeat([imu.gyro_density, imu.accel_density], 3) * 200**0.5, 0.06)
    steps = np.diff(noisy.motion.biases, axis=0)
    np.testing.assert_allclose(steps.std(axis=0), np.repeat([imu.gyro_walk, imu.accel_walk], 3) / 200**0.5, 0.06)


def test_a_recorded_motion_keeps_its_imu_and_loses_its_jumps(tmp_path):
    source = Simulation(Scenario(scene="bare", duration_s=6))
    poses = source.truth.world_T_body.copy()
    poses[500:, 0, 3] += 0.13
    write_asl(tmp_path / "flight", source.rig, [source.imu], Trajectory(source.truth.stamps_ns, poses))
    copy = Simulation(Scenario(str(tmp_path / "flight"), "bare", start_s=1, duration_s=3))
    np.testing.assert_array_equal(copy.imu.gyro, source.imu.gyro[np.isin(source.imu.stamps_ns, copy.imu.stamps_ns)])
    np.testing.assert_allclose(copy.truth.world_T_body, poses_at(source.truth, copy.truth.stamps_ns), atol=5e-3)
    with pytest.raises(InputError, match=r"lasts 6\.2 s"):
        Simulation(Scenario(str(tmp_path / "flight"), duration_s=7))


@pytest.mark.parametrize(("scene", "rig"), [("rich", "euroc"), ("curved", "fisheye")])
def test_images_show_each_point_where_the_truth_puts_it(scene, rig):
    """The other camera is also turned upside down, so that an offset common to all images cannot cancel."""
    simulation = Simulation(Scenario(scene=scene, rig=rig, duration_s=1, time_shift_s=0.03))
    left = simulation.frame(10).left
    stamp_ns = simulation.frame_stamps_ns[10]
    turned = simulation.rig.body_T_cameras[1] @ np.diag([-1.0, -1.0, 1.0, 1.0])
    simulation.true_rig = replace(simulation.rig, body_T_cameras=(simulation.rig.body_T_cameras[0], turned))
    other = simulation.frame(12).right
    other_stamp_ns = simulation.frame_stamps_ns[12]

    grid = np.mgrid[: left.shape[0], : left.shape[1]][::-1].reshape(2, -1).T
    there = simulation.pixels_of(other_stamp_ns, simulation.points_behind(stamp_ns, grid), camera=1)
    there = np.nan_to_num(there, nan=-9).reshape(*left.shape, 2).astype(np.float32)
    shared = cv2.erode((there[:, :, 0] >= 0).astype(np.uint8), np.ones((25, 25)))
    warped = cv2.remap(other, there, None, cv2.INTER_CUBIC)
    corners = cv2.goodFeaturesToTrack(left, 300, 0.01, 10, mask=shared)
    left, warped = (
        (128 + 2.0 * (image - cv2.blur(1.0 * image, (9, 9)))).clip(0, 255).astype(np.uint8) for image in (left, warped)
    )
    errors_px = (cv2.calcOpticalFlowPyrLK(left, warped, corners, None, maxLevel=0)[0] - corners)[:, 0]
    assert len(errors_px) > 150
    assert np.abs(np.median(errors_px, axis=0)).max() < 0.01
    assert np.median(np.linalg.norm(errors_px, axis=1)) < 0.06


def test_bare_rooms_have_few_corners_and_a_projector_adds_many():
    scenarios = [Scenario(scene="bare", rig="d435i", duration_s=1, stereo=False, projector=on) for on in (False, True)]
    plain, dotted = (len(cv2.FastFeatureDetector_create(20).detect(Simulation(s).frame(0).left)) for s in scenarios)
    assert 5 < plain < 200 and dotted > 1000


@pytest.mark.parametrize(("rig", "disparity_px_m"), [("vga", 525 * 0.075), ("d435i", 424 * 0.05)])
def test_depth_is_unbiased_noisier_with_range_squared_and_missing_at_edges(rig, disparity_px_m):
    simulation = Simulation(Scenario("walk", "bare", rig, duration_s=1, stereo=False, depth=True, time_shift_s=0.03))
    frame = simulation.frame(9)
    world_T_camera = simulation.world_T_camera(simulation.frame_stamps_ns[9])
    pixels = np.mgrid[: frame.depth.shape[0], : frame.depth.shape[1]][::-1].reshape(2, -1).T
    points = simulation.points_behind(frame.stamp_ns, pixels)
    true = ((points - world_T_camera[:3, 3]) @ world_T_camera[:3, 2]).reshape(frame.depth.shape)
    valid = frame.depth > 0
    assert simulation.rig.mode == "rgbd" and frame.depth.dtype == np.float32 and 0.75 < valid.mean() < 0.99
    assert len(np.unique(frame.depth)) < 1000
    errors_px = (frame.depth - true) / true**2 * disparity_px_m
    for part in valid & (true < np.median(true)), valid & (true > np.median(true)):
        np.testing.assert_allclose(np.percentile(errors_px[part], [16, 50, 84]), [-0.08, 0, 0.08], atol=0.01)
    at_edge = np.abs(np.gradient(true, axis=1)) > 0.025 * true
    assert at_edge.sum() > 50 and valid[at_edge].mean() < 0.05


def test_the_twin_rooms_look_the_same_and_the_tour_comes_back():
    simulation = Simulation(Scenario("twins", rig="vga", duration_s=40, stereo=False))
    path = simulation.truth.world_T_body[::40, :3, 3]
    assert simulation.surfaces.distances(path).min() > 0.5
    assert path[:, 0].max() > TWIN_SPACING_M and np.abs(path[-30:, :2]).max() < 1.3
    here = simulation.frame(50).left  # facing a side wall
    poses = simulation.motion.poses
    simulation.motion.poses = lambda times_s: pose(np.eye(3), np.array([TWIN_SPACING_M, 0, 0])) @ poses(times_s)
    there = simulation.frame(50).left
    assert np.abs(1.0 * here - there).mean() < 1 and here.std() > 15


@pytest.mark.parametrize("scene", ["rich", "curved"])
@pytest.mark.parametrize("motion", ["flight", "walk", "drive"])
def test_the_path_keeps_clear_of_the_scene(scene, motion):
    simulation = Simulation(Scenario(motion, scene, duration_s=30, seed=3))
    assert simulation.surfaces.distances(simulation.truth.world_T_body[::40, :3, 3]).min() > 0.3


def test_features_are_as_noisy_as_their_weights_say():
    simulation = Simulation(Scenario(duration_s=2, time_shift_s=-0.02))
    stream = FeatureStream(simulation, TrackModel(lines=30, mean_life_frames=20))
    point_errors = []
    line_errors = []
    known = set()
    for samples, features, state in stream:
        assert samples.stamps_ns[-1] > features.stamp_ns == state.stamp_ns + 20_000_000
        assert (np.diff(features.point_ids) > 0).all() and (np.diff(features.line_ids) > 0).all()
        if not features.is_keyframe:
            assert known >= set(features.point_ids) and np.isnan(features.point_rays[:, 1]).all()
        known = set(features.point_ids)
        for side, body_T_camera in enumerate(simulation.rig.body_T_cameras):
            world_T_camera = state.world_T_body @ body_T_camera
            points = np.array([stream.points[i] for i in features.point_ids]) - world_T_camera[:3, 3]
            points = points @ world_T_camera[:3, :3]
            misses = features.point_rays[:, side] - points[:, :2] / points[:, 2:]
            point_errors += [*np.einsum("nij,nj->ni", features.point_weights[:, side], misses)]
            for line, rays, weights in zip(features.line_ids, features.line_rays, features.line_weights, strict=True):
                normal = np.cross(*(stream.lines[line] - world_T_camera[:3, 3]) @ world_T_camera[:3, :3])
                line_errors += [(rays[side] @ normal[:2] + normal[2]) / np.hypot(*normal[:2]) * weights[side]]
    assert np.sqrt(np.nanmean(np.square(point_errors))) == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.nanmean(np.square(line_errors))) == pytest.approx(1, abs=0.1)
    assert len(stream.points) > 300
    assert simulation.surfaces.distances(np.array([*stream.points.values()])).min(axis=1).max() < 1e-9
    np.testing.assert_array_equal(list(stream)[-1][1].point_rays, features.point_rays)


def simulate(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.main(parser.parse_args([str(argument) for argument in arguments]))


def test_laps_are_rendered_once_and_read_back_from_folder_and_bag(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    options = "--scene", "bare", "--duration", 0.25, "--laps", 3, "--time-shift", 0.01, "--cameras", "stereo+depth"
    simulate(tmp_path / "folder", *options)
    simulation = Simulation(storage.read_scenario(tmp_path / "folder"))
    expected = simulation.frame(2)
    monkeypatch.setattr(Simulation, "frame", None)
    simulate(tmp_path / "bag", *options, "--format", "mcap")
    assert len(list((tmp_path / "folder").rglob("*.png"))) == 15
    for name in "folder", "bag":
        recording = open_recording(tmp_path / name)
        frames = [item for item in recording.stream() if isinstance(item, Frame)]
        assert [frame.stamp_ns for frame in frames] == simulation.frame_stamps_ns.tolist()
        np.testing.assert_array_equal(frames[12].right, expected.right)
        np.testing.assert_allclose(frames[12].depth, expected.depth, atol=1e-6)
        poses = poses_at(recording.truth, simulation.exposure_stamps_ns)
        np.testing.assert_allclose(poses[10:], poses[:5], atol=1e-6)
        surfaces = read_surfaces(tmp_path / name)
        assert len(surfaces.seen_points) > 500 and surfaces.distances(surfaces.seen_points).min(axis=1).max() < 1e-3
    with pytest.raises(InputError, match="exists already"):
        simulate(tmp_path / "folder")


def test_an_interrupted_rendering_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(stream):
        yield next(stream)
        raise KeyboardInterrupt

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(KeyboardInterrupt):
        storage.cached_recording(Scenario(duration_s=1), interrupt)
    assert not list((tmp_path / "plumb-vio" / "simulated").iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--duration 0", "duration cannot be"),
        ("--duration nan", "duration cannot be"),
        ("--seed -1", "seed cannot be"),
        ("--motion fly", "not a motion"),
        ("--motion loop --rest 2", "cannot begin at rest"),
        ("--motion twins --scene curved", "its own rooms"),
        ("--motion twins --laps 2 --duration 5", "20 s or more"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path / "out", *options.split())
    assert not list(tmp_path.iterdir())
