"""The tracker alone: on a vehicle, beside a large moving thing, on large images, and with little time."""

from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np
import pytest

from image_runs import track
from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.geometry.rays import bearings_of, directions_of, rays_of
from plumb_vio.geometry.relative_pose import fit_relative_pose
from plumb_vio.geometry.rotations import exp, log
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.tracking.effort import LEAST_EFFORT, EffortGovernor
from plumb_vio.tracking.points import outliers
from plumb_vio.tracking.tracker import Tracker
from provoked import Clip

NO_LINES = "lines.enabled=false"
PIXEL = 1 / 450


def seen_twice(random, count, new_R_old, translation, widest=0.8):
    """Pairs of bearings, with a third of a pixel of noise."""
    points = directions_of(random.uniform(-widest, widest, (count, 2))) * random.uniform(2.0, 9.0, (count, 1))
    rays = rays_of(np.stack((points, points @ new_R_old.T + translation)))
    return bearings_of(rays + random.normal(0.0, 0.2 * PIXEL, rays.shape))


def scattered(random, count):
    pairs = seen_twice(random, count, np.eye(3), np.zeros(3))
    pairs[1] = bearings_of(rays_of(pairs[1]) + random.normal(0.0, 0.05, (count, 2)))
    return pairs


@pytest.mark.parametrize("seed", range(20))
def test_the_relative_pose_is_found_among_outliers(seed):
    random = np.random.default_rng(seed)
    new_R_old, direction = exp(random.normal(0.0, 0.05, 3)), random.normal(size=3)
    direction /= np.linalg.norm(direction)
    pairs = np.concatenate((seen_twice(random, 100, new_R_old, 0.3 * direction), scattered(random, 40)), axis=1)
    rotation, t, errors, _ = fit_relative_pose(pairs, exp(random.normal(0.0, 0.02, 3)) @ new_R_old, PIXEL)
    assert np.linalg.norm(log(rotation.T @ new_R_old)) < 0.003
    assert t @ direction > 0.998
    assert (np.abs(errors[:100]) < PIXEL).mean() > 0.95


@pytest.mark.parametrize(
    ("static", "moving", "keeps_moving"), [(40, 110, True), (25, 125, True), (130, 14, False)], ids=str
)
def test_established_tracks_are_not_voted_out_by_a_moving_majority(static, moving, keeps_moving):
    random, new_R_old = np.random.default_rng(0), exp(np.array([0.02, 0.05, 0.0]))
    groups = seen_twice(random, static, new_R_old, [0, 0.2, 0.1]), seen_twice(random, moving, new_R_old, [0.6, 0, 0])
    pairs = np.concatenate((*groups, scattered(random, 6)), axis=1)
    kept = outliers.inliers(pairs, new_R_old, PIXEL, np.arange(pairs.shape[1]) < static)
    assert kept[:static].mean() > 0.9
    assert kept[static:-6].mean() == pytest.approx(float(keeps_moving), abs=0.1)
    assert kept[-6:].sum() <= 1


def test_the_world_that_a_board_uncovers_is_not_voted_out_by_the_boards_older_tracks():
    random, new_R_old = np.random.default_rng(0), exp(np.array([0.02, 0.05, 0.0]))
    groups = seen_twice(random, 25, new_R_old, [0, 0.2, 0.1]), seen_twice(random, 110, new_R_old, [0.6, 0, 0])
    assert outliers.inliers(np.concatenate(groups, axis=1), new_R_old, PIXEL, np.arange(135) >= 25).mean() > 0.97


def test_a_board_over_most_of_the_view_leaves_tracks_and_new_corners_on_the_rest(short_flight):
    clip = Clip.read(short_flight, duration_s=3.0).mono()
    board = cv2.resize(np.random.default_rng(0).integers(0, 256, (120, 45), np.uint8), (450, 1200), interpolation=0)

    def covered(index, frame):
        left = frame.left.copy()
        left[:, :450] = board[9 * index :][:480]
        return {"left": left} if index >= 20 else {}

    def beside_the_board(features):
        keyframes = [each for each in features[25:] if each.is_keyframe]
        ids = [each.point_ids[clip.rig.cameras[0].pixels(each.point_rays[:, 0])[:, 0] > 470] for each in keyframes]
        return np.mean(list(map(len, ids))), np.mean([np.isin(new, old).mean() for old, new in pairwise(ids)])

    _, clean_kept = beside_the_board(track(clip, NO_LINES))
    count, kept = beside_the_board(track(clip.with_frames(covered), NO_LINES))
    assert count > 0.75 * 160 * (752 - 470) / 752  # of its share by area
    assert kept > 0.85 * clean_kept


def test_near_corners_are_tracked_from_a_vehicle():
    """The camera drives at a textured wall, which grows by a sixth in each frame."""
    camera = Camera(1000, 400, (600.0, 600.0, 499.5, 199.5))
    rig = Rig((camera,), (np.eye(4),), ImuNoise(1e-4, 1e-3, 1e-5, 1e-3), has_imu=False)
    random = np.random.default_rng(0)
    wall = cv2.resize(random.integers(0, 256, (57, 143), np.uint8), (1000, 400), interpolation=cv2.INTER_CUBIC)
    far = np.abs(np.arange(1000) - 499.5) < 120
    tracker, features = Tracker(rig, Settings(lines={"enabled": False})), []
    for index in range(3):
        images = [
            cv2.warpAffine(wall, cv2.getRotationMatrix2D((499.5, 199.5), 0, depth / (depth - index)), (1000, 400))
            for depth in (40, 7)
        ]
        features.append(tracker.track(Frame(index * 100_000_000, np.where(far, *images))))
    first, last = features[0], features[-1]
    expected = first.point_rays[:, 0] * 7 / 5
    stays_in_view = (np.abs(first.point_rays[:, 0, 0]) > 0.23) & (np.abs(expected) < (0.8, 0.31)).all(axis=1)
    _, then, now = np.intersect1d(first.point_ids[stays_in_view], last.point_ids, return_indices=True)
    assert len(then) > 0.8 * stays_in_view.sum() > 20
    assert np.percentile(np.abs(last.point_rays[now, 0] - expected[stays_in_view][then]), 90) * 600 < 0.5


def test_real_tracks_last_on_a_drive(real):
    features = track(Clip.read(real("kitti06_stereo"), duration_s=1.5), NO_LINES)
    assert np.mean([np.isin(old.point_ids, new.point_ids).mean() for old, new in pairwise(features)]) > 0.58


def test_a_large_image_is_tracked_as_its_half(short_flight, tmp_path):
    clip = Clip.read(short_flight, duration_s=0.4)

    def doubled(camera):
        fx, fy, cx, cy = camera.intrinsics
        return replace(camera, width=1505, height=961, intrinsics=(2 * fx, 2 * fy, 2 * cx + 0.5, 2 * cy + 0.5))

    def enlarged(image):
        return np.pad(image.repeat(2, axis=0).repeat(2, axis=1), ((0, 1), (0, 1)))

    mask = np.full((480, 752), 255, np.uint8)
    mask[:, :200] = 0
    cv2.imwrite(str(tmp_path / "small.png"), mask)
    cv2.imwrite(str(tmp_path / "large.png"), enlarged(mask))
    large = clip.with_frames(lambda _, frame: {"left": enlarged(frame.left), "right": enlarged(frame.right)})
    large = replace(large, rig=replace(clip.rig, cameras=tuple(map(doubled, clip.rig.cameras))))
    expected = track(clip, f"tracker.mask={tmp_path / 'small.png'}")
    for small, halved in zip(expected, track(large, f"tracker.mask={tmp_path / 'large.png'}"), strict=True):
        np.testing.assert_allclose(halved.point_rays, small.point_rays, atol=1e-6)


def test_effort_falls_while_frames_are_late_and_returns_afterwards():
    governor, efforts = EffortGovernor(), []
    for index in range(900):
        governor.add_frame(index * 50_000_000, is_late=100 <= index < 200 or index % 6 == 0)
        efforts.append(governor.effort)
    assert min(efforts[:100]) == 1.0 and efforts[200] == LEAST_EFFORT and efforts[-1] == 1.0


def test_less_effort_gives_fewer_corners_lines_and_keyframes(short_flight):
    clip = Clip.read(short_flight, duration_s=2.5)
    full, least = track(clip), track(clip, effort=LEAST_EFFORT)
    assert max(len(each.point_ids) for each in least) == round(LEAST_EFFORT * 160)
    assert 0 < sum(len(each.line_ids) for each in least) < 0.6 * sum(len(each.line_ids) for each in full)
    assert sum(each.is_keyframe for each in least) < 0.85 * sum(each.is_keyframe for each in full)
