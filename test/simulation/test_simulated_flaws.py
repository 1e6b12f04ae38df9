import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plumb_vio.errors import InputError
from plumb_vio.recordings import open_recording
from plumb_vio.records import Frame
from plumb_vio.simulation import storage
from plumb_vio.simulation.features import FeatureStream, TrackModel
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

PLAIN = Scenario(scene="bare", duration_s=10, stereo=False, image_noise=0)


def test_flaws_are_named_in_any_order_or_by_group():
    assert Scenario(flaws="shutter, d435i") == Scenario(flaws="all") != Scenario(flaws="d435i")
    assert Scenario(flaws="none") == Scenario()
    with pytest.raises(InputError, match="no flaw 'rain'"):
        Scenario(flaws="people,rain")


def test_the_true_rig_is_a_little_off_and_a_negative_scale_reverses_that():
    def errors(scale):
        simulation = Simulation(replace(PLAIN, stereo=True, duration_s=1, flaws="calibration", flaw_scale=scale))
        written = simulation.rig
        true = simulation.true_rig
        stereo_deg = Rotation.from_matrix((written.right_T_left @ np.linalg.inv(true.right_T_left))[:3, :3])
        zoom = true.cameras[1].focal_px / written.cameras[1].focal_px - 1
        return np.r_[stereo_deg.as_rotvec(degrees=True) / 0.06, zoom / 0.005, true.time_shift_s / 0.006]

    assert (abs(errors(1)) >= 0.5).all() and (abs(errors(1)) <= 1).all()
    np.testing.assert_allclose(errors(-3), -3 * errors(1), 1e-6)


def test_images_follow_the_true_rig_and_its_rolling_shutter():
    """A rolling and a global shutter take the same view, and the truth says how each corner differs between them."""
    scenario = Scenario(duration_s=1, stereo=False, exposure_s=0, flaws="calibration,jitter,shutter", flaw_scale=3)
    flawed = Simulation(scenario)
    plain = Simulation(replace(scenario, flaws=""))
    before = plain.frame(10)
    after = flawed.frame(10)
    corners = cv2.goodFeaturesToTrack(before.left, 200, 0.01, 20)
    found = cv2.calcOpticalFlowPyrLK(before.left, after.left, corners, None, winSize=(11, 11))[0][:, 0]
    points = plain.points_behind(before.stamp_ns, corners[:, 0])
    expected = flawed.pixels_of(after.stamp_ns, points)
    unrolled = Simulation(replace(scenario, flaws="calibration,jitter")).pixels_of(after.stamp_ns, points)
    assert np.nanmedian(np.linalg.norm(found - expected, axis=1)) < 0.15
    assert np.nanmedian(np.linalg.norm(found - unrolled, axis=1)) > 0.7
    assert np.nanmedian(np.linalg.norm(flawed.points_behind(after.stamp_ns, expected) - points, axis=1)) < 1e-3


def test_features_carry_the_calibration_error_and_the_shutter():
    simulation = Simulation(replace(PLAIN, duration_s=0.2, flaws="all"))
    stream = FeatureStream(simulation, TrackModel(noise=0))
    _, features, _ = list(stream)[-1]
    pixels = simulation.pixels_of(features.stamp_ns, np.array([stream.points[i] for i in features.point_ids]))
    np.testing.assert_allclose(simulation.rig.cameras[0].pixels(features.point_rays[:, 0]), pixels, atol=1e-4)


def test_stamps_jitter_and_stay_in_order():
    simulation = Simulation(replace(PLAIN, flaws="jitter"))
    assert np.std(simulation.frame_stamps_ns - simulation.exposure_stamps_ns) == pytest.approx(1e6, rel=0.15)
    assert (np.diff(Simulation(replace(PLAIN, rig="vga", flaws="jitter", flaw_scale=10)).frame_stamps_ns) > 0).all()


def test_the_accelerometer_reads_too_little_or_too_late():
    plain, scaled, slow = (
        Simulation(replace(PLAIN, motion="walk", imu_noise=0, flaws=flaws)) for flaws in ("", "imu-scale", "slow-accel")
    )
    unbiased = scaled.imu.accel - scaled.biases(scaled.imu.stamps_ns)[:, 3:]
    gains = np.diag(np.linalg.lstsq(plain.imu.accel, unbiased, rcond=None)[0])
    assert (gains >= 0.98).all() and (gains <= 0.99).all()
    assert 0.002 < np.std(scaled.imu.gyro - plain.imu.gyro) / np.std(plain.imu.gyro) < 0.007
    times_s = plain.motion.times_s(plain.imu.stamps_ns)[9:-9]
    np.testing.assert_allclose(slow.imu.accel[9:-9], plain.motion.derivatives(times_s - 0.5 / 63)[1][:, 3:], atol=0.03)
    assert abs(slow.imu.accel - plain.imu.accel).max() > 0.1


@pytest.mark.parametrize("motion", ["flight", "walk", "drive", "rest"])
def test_people_keep_clear_of_the_camera_and_walk_at_a_human_pace(motion):
    simulation = Simulation(replace(PLAIN, motion=motion, flaws="people"))
    times_s = np.arange(0.05, 30, 0.5)
    heads, later = (np.array([simulation.people.at(t + dt).rectangles[::36, 0] for t in times_s]) for dt in (0, 0.1))
    gaps_m = np.linalg.norm((heads - simulation.motion.poses(times_s)[:, None, :3, 3])[..., :2], axis=2)
    assert 0.5 < gaps_m.min() < 1.5
    speeds = np.linalg.norm(later - heads, axis=2) / 0.1
    assert speeds.min() == 0 and np.median(speeds) > 0.6 and speeds.max() < 1.31


def test_a_still_camera_sees_people_and_shadows_move_and_highlights_stay():
    def images(flaws):
        simulation = Simulation(replace(PLAIN, motion="rest", rig="vga", flaws=flaws))
        return np.array([simulation.frame(index).left for index in (120, 135)]) + 1.0

    plain = images("")
    for flaws, least, moves in ("people", 0.02, True), ("shadows", 0.01, True), ("highlights", 0.0003, False):
        gains = images(flaws) / plain
        first, second = abs(gains / np.median(gains, axis=(1, 2), keepdims=True) - 1) > 0.2
        assert least < first.mean() < 0.6, flaws
        assert ((first ^ second).sum() > 0.3 * first.sum()) == moves


def test_a_recording_carries_the_wrong_calibration_and_keeps_the_true_one_apart(tmp_path):
    scenario = replace(PLAIN, duration_s=0.15, flaws="calibration,jitter,shutter")
    storage.write_recording(tmp_path / "flawed", scenario)
    simulation = Simulation(storage.read_scenario(tmp_path / "flawed"))
    recording = open_recording(tmp_path / "flawed")
    assert recording.rig.cameras[0].intrinsics == simulation.rig.cameras[0].intrinsics
    assert recording.rig.cameras[0].readout_s == recording.rig.time_shift_s == 0
    stamps_ns = [item.stamp_ns for item in recording.stream() if isinstance(item, Frame)]
    assert stamps_ns == simulation.frame_stamps_ns.tolist()
    [camera] = json.loads((tmp_path / "flawed" / storage.SENSORS_FILE).read_text())["cameras"]
    assert camera["readout_s"] == 0.016 and tuple(camera["intrinsics"]) == simulation.true_rig.cameras[0].intrinsics
