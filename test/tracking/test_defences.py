"""Each test here isolates one defence of the front end, and fails without it."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import provoked
from image_runs import track
from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.records import Frame
from plumb_vio.settings import Settings
from plumb_vio.tracking.tracker import Tracker
from provoked import Clip

CAMERA = Camera(640, 480, (400.0, 400.0, 319.5, 239.5))
PERIOD_NS = 50_000_000


def texture(seed, cell=8, size=(640, 480)):
    tiles = np.random.default_rng(seed).integers(0, 256, (size[1] // cell, size[0] // cell), np.uint8)
    return cv2.resize(tiles, size, interpolation=cv2.INTER_CUBIC)


def tracker_of(*cameras, baseline_m=0.05, right_rotation=(0.0, 0.0, 0.0), **settings):
    mounts = np.eye(4), pose(exp(np.radians(right_rotation)), [baseline_m, 0.0, 0.0])
    rig = Rig(cameras, mounts[: len(cameras)], ImuNoise(1e-4, 1e-3, 1e-5, 1e-3), has_imu=False)
    return Tracker(rig, Settings(lines={"enabled": False}, tracker=settings))


def test_few_corners_catch_on_an_unrelated_texture():
    """The left third stays, so that the frame is tracked at all. No keyframe's outlier test follows."""
    tracker = tracker_of(CAMERA, max_points=900)
    previews = []
    first = tracker.track(Frame(0, texture(0)))
    tracker.track(Frame(PERIOD_NS, np.where(np.arange(640) < 210, texture(0), texture(1))), previews.append)
    covered = first.point_ids[CAMERA.pixels(first.point_rays[:, 0])[:, 0] > 230]
    assert np.isin(covered, previews[0].point_ids).mean() < 0.16


def test_a_track_that_leaves_its_epipolar_line_ends_at_the_next_keyframe(short_flight):
    clip = Clip.read(short_flight, start_s=2.0, duration_s=0.7).mono()
    patch = texture(0, size=(96, 96))

    def with_a_small_mover(index, frame):
        left = frame.left.copy()
        left[100 + 4 * index :][:96, 100:196] = patch
        return {"left": left}

    first, second, *_ = (each for each in track(clip.with_frames(with_a_small_mover)) if each.is_keyframe)
    on_it = (np.abs(clip.rig.cameras[0].pixels(first.point_rays[:, 0]) - 148) < 38).all(axis=1)
    assert on_it.sum() >= 2
    assert not np.isin(first.point_ids[on_it], second.point_ids).any()


def test_without_an_imu_tracks_outlast_a_blank_frame():
    tracker = tracker_of(CAMERA)
    images = texture(0), np.roll(texture(0), 2, 1), np.full((480, 640), 9, np.uint8), np.roll(texture(0), 6, 1)
    first, *_, last = (tracker.track(Frame(index * PERIOD_NS, image)) for index, image in enumerate(images))
    assert np.isin(first.point_ids, last.point_ids).mean() > 0.9


def test_a_fisheye_is_tracked_to_85_degrees_from_its_axis():
    fisheye = Camera(512, 512, (165.0, 165.0, 255.5, 255.5), "equidistant")
    bearings = fisheye.unproject(np.indices((512, 512))[::-1].reshape(2, -1).T)
    sky = texture(0, size=(640, 640))

    def view(rotation):
        x, y, z = np.nan_to_num(bearings @ rotation).T
        places = (320 + 290 * np.stack((x, y)) / (1 + z)).astype(np.float32).reshape(2, 512, 512)
        return cv2.remap(sky, *places, cv2.INTER_LINEAR)

    new_R_old, tracker = exp(np.array([0.005, 0.01, 0.02])), tracker_of(fisheye)
    first, second = tracker.track(Frame(0, view(np.eye(3)))), tracker.track(Frame(6 * PERIOD_NS, view(new_R_old)))
    _, then, now = np.intersect1d(first.point_ids, second.point_ids, return_indices=True)
    old, new = (fisheye.pixels(rays[:, 0]) for rays in (first.point_rays[then], second.point_rays[now]))
    angles_deg = np.degrees(np.arccos(fisheye.unproject(new)[:, 2]))
    assert second.is_keyframe and (angles_deg > 76).sum() >= 10 and angles_deg.max() < 85
    assert np.abs(fisheye.project(fisheye.unproject(old) @ new_R_old.T) - new)[angles_deg > 76].max() < 0.5


@pytest.mark.parametrize("sign", [1, -1])
def test_a_steady_error_of_calibration_is_not_taken_for_a_late_right_image(sign):
    """The camera pitches so that the last left image is just where the wrong calibration expects the right one."""
    tracker = tracker_of(CAMERA, CAMERA, right_rotation=(sign * 0.3, 0.0, 0.0))
    for index in range(45):
        left = np.roll(texture(0), 2 * index, axis=0)
        tracker.track(Frame(index * PERIOD_NS, left, np.roll(left, -10, axis=1)))
    assert not tracker.faults.drain()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_far_scene_and_a_small_error_of_calibration_are_not_taken_for_swapped_cameras(sign):
    tracker = tracker_of(CAMERA, CAMERA, right_rotation=(0.0, sign * 0.3, 0.0))
    for index in range(20):
        left = np.roll(texture(0), index, axis=1)
        tracker.track(Frame(index * PERIOD_NS, left, left // 2 + 40))
    assert not tracker.faults.drain()


def test_a_frozen_image_gives_no_tracks_that_claim_rest(short_flight):
    clip = Clip.read(short_flight, start_s=1.0, duration_s=2.0)
    features = track(provoked.frozen(replace(clip, frames=clip.frames[:30])), "lines.enabled=false")
    assert features[20].count > 100 and not any(each.count for each in features[21:])
