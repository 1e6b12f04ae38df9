"""Tracking with a calibration that is a little wrong, and with the smoother's correction of it."""

from dataclasses import replace

import numpy as np
import pytest

import provoked
from image_runs import track
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.pipeline import Pipeline
from plumb_vio.settings.loading import load_settings
from plumb_vio.tracking.tracker import Tracker
from provoked import Clip


@pytest.fixture(scope="module")
def clip(short_flight):
    return Clip.read(short_flight, duration_s=2.5)


def right_turned(rig, degrees):
    left, right = rig.body_T_cameras
    return replace(rig, body_T_cameras=(left, right @ pose(exp(np.radians(degrees)), np.zeros(3))))


def zoomed(rig, *factors):
    cameras = [
        replace(camera, intrinsics=tuple(np.multiply(camera.intrinsics, (factor, factor, 1, 1)).tolist()))
        for camera, factor in zip(rig.cameras, factors, strict=True)
    ]
    return replace(rig, cameras=tuple(cameras))


def first_matches(clip, rig, refined=None):
    """The right pixels of the first keyframe's corners, by the lens that was stated."""
    (features,) = track(replace(clip, rig=rig, frames=clip.frames[:1]), "lines.enabled=false", refined=refined)
    return rig.cameras[1].pixels(features.point_rays[:, 1])


FLAWS = {
    **{f"{axis} {sign}": (right_turned, sign * 0.3 * np.eye(3)[axis]) for axis in range(3) for sign in (1, -1)},
    **{f"right focal {factor}": (zoomed, 1.0, factor) for factor in (0.97, 1.03)},
    **{f"both focals {factor}": (zoomed, factor, factor) for factor in (0.97, 1.03)},
}


@pytest.mark.parametrize("name", FLAWS)
def test_a_small_flaw_of_calibration_costs_no_stereo_matches_and_moves_none(clip, name):
    spoil, *arguments = FLAWS[name]
    clean, flawed = first_matches(clip, clip.rig), first_matches(clip, spoil(clip.rig, *arguments))
    assert (np.linalg.norm(flawed - clean, axis=1) < 0.2).sum() > 0.95 * np.isfinite(clean[:, 0]).sum() > 100


@pytest.mark.parametrize("sign", [1, -1])
def test_far_corners_are_matched_on_either_side_of_infinity(clip, sign):
    left, right = clip.rig.body_T_cameras
    parallel = replace(
        clip.rig, cameras=clip.rig.cameras[:1] * 2, body_T_cameras=(left, pose(left[:3, :3], right[:3, 3]))
    )
    far = clip.with_frames(lambda _, frame: {"right": frame.left})
    assert np.isfinite(first_matches(far, right_turned(parallel, [0, sign * 0.3, 0]))).mean() > 0.8


def test_matches_off_the_epipolar_line_are_refused(clip):
    def with_a_part_lowered(_, frame):
        right = frame.right.copy()
        right[150:330, 280:470] = frame.right[147:327, 280:470]
        return {"right": right}

    def in_that_part(pixels):
        return (np.abs(pixels - (375, 240)) < 75).all(axis=1).sum()

    assert in_that_part(first_matches(clip, clip.rig)) > 5
    assert in_that_part(first_matches(clip.with_frames(with_a_part_lowered), clip.rig)) == 0


def test_the_refined_calibration_guides_the_stereo_search_but_leaves_the_rays_as_stated(clip):
    stated = zoomed(right_turned(clip.rig, [2.0, 0, 0]), 1.03, 1.06)
    clean, refined = first_matches(clip, clip.rig), first_matches(clip, stated, (clip.rig, np.zeros(3)))
    assert np.isfinite(first_matches(clip, stated)).mean() < 0.1
    assert (np.linalg.norm(refined - clean, axis=1) < 0.2).sum() > 0.9 * np.isfinite(clean[:, 0]).sum()


def test_the_gyro_bias_and_the_refined_transform_guide_the_prediction(clip):
    def kept(changed, refined=None):
        first, second = track(replace(changed, frames=clip.frames[30:35:4]), "lines.enabled=false", refined=refined)
        return np.isin(first.point_ids, second.point_ids).mean()

    bias = np.array([1.5, 0.0, 0.0])
    biased = clip.with_imu(gyro=clip.imu.gyro + bias)
    assert kept(biased) < 0.5 * kept(clip)
    assert kept(provoked.turned(biased, 90.0), (clip.rig, bias)) == pytest.approx(kept(clip), abs=0.02)


def test_the_pipeline_gives_the_tracker_what_the_smoother_has_learnt(clip, monkeypatch):
    bias = np.array([0.03, -0.02, 0.0])
    pipeline, given = Pipeline(clip.rig, load_settings(None, ["lines.enabled=false", "loops.enabled=false"])), []
    monkeypatch.setattr(pipeline.tracker, "refine", lambda *arguments: given.append(arguments))
    steps = [step for item in clip.with_imu(gyro=clip.imu.gyro + bias).stream() for step in pipeline.add(item)]
    last = [step for step in steps if step.keyframe][-1]
    np.testing.assert_allclose(given[-1][0].body_T_cameras[0], last.keyframe.body_T_camera, atol=1e-9)
    np.testing.assert_array_equal(given[-1][1], last.state.gyro_bias)


@pytest.mark.parametrize("seconds", [0.06, -0.1, 0.15, -0.15])
def test_an_offset_of_up_to_150_ms_is_measured_and_voids_nothing(clip, seconds):
    tracker = Tracker(clip.rig, load_settings(None, ["lines.enabled=false"]))
    assert all(each.is_trusted for each in track(provoked.shifted(clip, seconds), tracker=tracker))
    assert tracker.monitor.time_shift_s == pytest.approx(-seconds, abs=0.008)
