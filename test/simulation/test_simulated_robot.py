from dataclasses import replace

import cv2
import numpy as np
import pytest

from plumb_vio.recordings import open_recording
from plumb_vio.settings.topics import TopicSettings
from plumb_vio.simulation import storage
from plumb_vio.simulation.scenario import WHEELED_MOTIONS, Scenario
from plumb_vio.simulation.world import Simulation

FLAT = Scenario("flat", "bare", "vga", duration_s=200, stereo=False, wheels=True)


@pytest.fixture(scope="module")
def days():
    return [Simulation(replace(FLAT, scene="rich", day=day)) for day in (0, 1)]


def base_poses(simulation, stamps_ns):
    return simulation.motion.poses(simulation.motion.times_s(stamps_ns)) @ simulation.wheels.true_body_T_base


@pytest.mark.parametrize("motion", WHEELED_MOTIONS)
def test_perfect_wheels_roll_on_the_floor_along_the_true_path(motion):
    simulation = Simulation(replace(FLAT, motion=motion, duration_s=30, rest_s=1, wheel_noise=0))
    wheels = simulation.wheels
    poses = base_poses(simulation, wheels.stamps_ns)
    assert simulation.surfaces.distances(poses[::20, :3, 3]).min(axis=1).max() < 0.004
    assert abs(wheels.speeds[:50]).max() < 1e-9
    first = poses[0, :3, :3]
    yaws = np.arctan2(first[1, 0], first[0, 0]) + np.cumsum(wheels.yaw_rates) / 50
    places = np.cumsum(wheels.speeds / 50 * np.exp(1j * (yaws - wheels.yaw_rates / 100)))
    moved = poses[:, :3, 3] - poses[0, :3, 3]
    assert abs(places - moved[:, 0] - 1j * moved[:, 1]).max() < (0.05 if motion == "ramp" else 0.002)


def test_wheels_are_quantized_of_the_wrong_size_and_slip(days):
    wheels = days[0].wheels
    perfect = Simulation(replace(FLAT, wheel_noise=0)).wheels
    grips = ~wheels.is_slipping
    assert 0.01 <= abs(wheels.speed_scale - 1) <= 0.02 and 0.01 < wheels.is_slipping.mean() < 0.06
    assert wheels.speeds[grips].sum() / perfect.speeds[grips].sum() == pytest.approx(wheels.speed_scale, abs=1e-3)
    gain = np.polyfit(perfect.yaw_rates[grips], wheels.yaw_rates[grips], 1)[0]
    assert gain == pytest.approx(wheels.yaw_rate_scale, abs=0.005)
    assert wheels.speeds[~grips].sum() / perfect.speeds[~grips].sum() > 1.15
    np.testing.assert_allclose(wheels.speeds / 0.005, np.round(wheels.speeds / 0.005), atol=1e-6)
    assert days[1].wheels.speed_scale == wheels.speed_scale


def test_the_ramp_lifts_and_tilts_the_robot():
    simulation = Simulation(replace(FLAT, motion="ramp", duration_s=35))
    poses = base_poses(simulation, simulation.wheels.stamps_ns)
    assert np.ptp(poses[:, 2, 3]) == pytest.approx(0.17, abs=1e-3)
    assert np.degrees(np.arccos(poses[:, 2, 2].min())) == pytest.approx(4.86, abs=0.02)
    steps = np.linalg.inv(poses[:-1]) @ poses[1:]
    assert abs(steps[:, 1:3, 3]).max() < 0.01 * steps[:, 0, 3].max()


def test_vibration_shakes_the_imu_only_while_the_robot_drives_and_spares_the_wheels():
    calm, shaken = (Simulation(replace(FLAT, motion="drive", duration_s=8, rest_s=1, vibration=v)) for v in (0, 1))
    added = shaken.imu.accel - calm.imu.accel
    assert not added[:200].any() and 0.4 < np.sqrt(np.mean(np.sum(added[700:] ** 2, axis=1))) < 0.7
    assert abs(shaken.truth.world_T_body - calm.truth.world_T_body).max() < 1e-3
    np.testing.assert_array_equal(shaken.wheels.speeds, calm.wheels.speeds)


def test_each_day_the_robot_has_room_to_drive_through_the_whole_flat(days):
    for simulation in days:
        positions = base_poses(simulation, simulation.wheels.stamps_ns[::10])[:, :3, 3]
        assert simulation.surfaces.distances(positions + np.array([0, 0, 0.35])).min() > 0.3
        inside = positions[abs(positions[:, 1]) > 3]
        assert len({(round(x / 6.7), y > 0) for x, y, _ in inside}) == 6
        assert abs(simulation.wheels.yaw_rates[~simulation.wheels.is_slipping]).max() < 1.5


def test_furniture_and_light_change_between_days_and_walls_keep_their_texture(days):
    def faces(simulation, name):
        is_named = np.array(simulation.surfaces.names) == name
        return {tuple(rectangle.ravel()) for rectangle in simulation.surfaces.rectangles[is_named]}

    monday, tuesday = days
    assert faces(monday, "wall") == faces(tuesday, "wall")
    assert 0.05 < len(faces(monday, "furniture") - faces(tuesday, "furniture")) / len(faces(monday, "furniture")) < 0.5
    tuesday = Simulation(tuesday.scenario)
    tuesday.motion.poses = lambda times_s: monday.motion.poses(times_s)
    before, after = (np.log(1.0 + day.frame(260).left) for day in (monday, tuesday))
    details = [(image - cv2.blur(image, (15, 15))).ravel() for image in (before, after)]
    assert np.corrcoef(details)[0, 1] > 0.7 and abs(before - after).mean() > 0.05


def test_wheels_are_written_to_the_folder_and_the_bag(tmp_path):
    scenario = replace(FLAT, motion="ramp", rig="d435i", duration_s=0.1)
    wheels = Simulation(scenario).wheels
    storage.write_recording(tmp_path / "folder", scenario)
    storage.convert_to_bag(tmp_path / "folder", tmp_path / "bag", "mcap")
    for name, topics in ("folder", None), ("bag", TopicSettings(wheel="/wheel/odometry")):
        read = open_recording(tmp_path / name, topics=topics).wheel
        np.testing.assert_array_equal(read.stamps_ns, wheels.stamps_ns)
        np.testing.assert_allclose([read.speeds, read.yaw_rates], [wheels.speeds, wheels.yaw_rates], 1e-8)
        np.testing.assert_allclose(read.body_T_base, wheels.body_T_base, atol=1e-6)
