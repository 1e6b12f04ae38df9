"""The odometry on real images, with default settings."""

from dataclasses import replace

import numpy as np
import pytest

from image_runs import ate, run
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.records import Frame
from plumb_vio.settings import Settings


def first_pose_s(recording, steps):
    return (next(step.state.stamp_ns for step in steps if step.state) - recording.first_stamp_ns) * 1e-9


@pytest.mark.parametrize(("name", "within_s", "most_m"), [("mh01_stereo", 1.0, 0.006), ("mh05_mono", 3.0, 0.12)])
def test_it_starts_in_motion_and_follows_the_truth(real, name, within_s, most_m):
    recording = open_recording(real(name))
    steps = run(recording.rig, recording.stream())
    assert first_pose_s(recording, steps) <= within_s
    assert ate(steps, recording.truth) <= most_m


@pytest.mark.parametrize(("name", "most_m"), [("tum_fr1_rpy", 0.02), ("mh01_stereo", 0.006), ("mh05_mono", 0.15)])
def test_it_follows_the_truth_without_an_imu(real, name, most_m):
    recording = open_recording(real(name), duration_s=15 if name == "mh01_stereo" else None, use_imu=False)
    steps = run(recording.rig, recording.stream())
    assert first_pose_s(recording, steps) <= 1.0
    assert ate(steps, recording.truth, recording.rig.is_metric) <= most_m


def test_a_car_starts_at_speed_in_stereo(real):
    recording = open_recording(real("kitti06_stereo"))
    assert ate(run(recording.rig, recording.stream()), recording.truth) < 0.15


def test_one_camera_does_not_start_on_gyro_readings_that_contradict_the_images(real):
    """Those of this drive's first seconds do. Started on them, the error is three times as large."""
    recording = open_recording(real("kitti00_mono"))
    steps = run(recording.rig, recording.stream())
    assert 3.0 < first_pose_s(recording, steps) < 4.5
    assert ate(steps, recording.truth) < 1.5


def test_one_camera_alone_meshes_a_hall_after_starting_close_above_its_floor(real):
    recording = open_recording(real("mh05_mono"), duration_s=10, use_imu=False)
    pipeline = Pipeline(recording.rig, Settings())
    last = [step for frame in recording.stream() for step in pipeline.add(frame) if step.keyframe][-1].keyframe
    mesh = pipeline.mesh_detector.mesh()
    assert len(mesh.triangles) > 300
    reaches = [np.median(np.linalg.norm(points, axis=1)) for points in (mesh.vertices, last.points)]
    assert reaches[0] == pytest.approx(reaches[1], rel=0.5) and reaches[1] > 50  # in the smoother's lengths


@pytest.mark.parametrize("cameras", ["stereo", "mono"])
def test_it_starts_and_stays_at_rest_with_motors_running(real, cameras):
    recording = open_recording(real("v101_still"), cameras=cameras)
    steps = run(recording.rig, recording.stream())
    assert first_pose_s(recording, steps) <= 1.0
    assert np.linalg.norm([step.state.world_T_body[:3, 3] for step in steps if step.state], axis=1).max() < 0.01


@pytest.mark.parametrize(("cameras", "late_s"), [("stereo", 0.025), ("stereo", -0.025), ("mono", 0.025)])
def test_the_offset_of_early_or_late_images_is_found(real, cameras, late_s):
    recording = open_recording(real("mh01_stereo"), cameras=cameras, duration_s=6)
    stream = (
        replace(item, stamp_ns=item.stamp_ns + round(late_s * 1e9)) if isinstance(item, Frame) else item
        for item in recording.stream()
    )
    steps = run(recording.rig, stream)
    assert [step.keyframe for step in steps if step.keyframe][-1].time_shift_s == pytest.approx(-late_s, abs=0.003)
    assert ate(steps, recording.truth) < 0.01
