"""The names in `plumb_vio`, as a caller uses them."""

import subprocess
import sys

import cv2
import gtsam
import numpy as np
import pytest

import plumb_vio
from plumb_vio.cli import main
from plumb_vio.recordings import open_recording
from plumb_vio.records import Frame
from tiny_recordings import CAMERA, RIG, assert_same_rig

DURATION_S = 2.0


@pytest.fixture(scope="module")
def result(short_flight):
    return plumb_vio.run(short_flight, duration_s=DURATION_S, settings={"loops.enabled": False})


def test_importing_loads_no_library():
    program = "import sys, plumb_vio; assert not {'numpy', 'numba', 'cv2', 'gtsam'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert all(getattr(plumb_vio, name) for name in plumb_vio.__all__)


def test_run_gives_the_files_of_the_command(result, short_flight, tmp_path):
    options = ["--duration", str(DURATION_S), "--set", "loops.enabled=false"]
    assert main(["run", str(short_flight), *options, "--out", str(tmp_path / "command")]) == 0
    result.save(tmp_path / "function")
    for name in ("odometry.tum", "trajectory.tum", "states.csv", "mesh.ply", "planes.json", "calibration.yaml"):
        assert (tmp_path / "function" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()
    rows = np.loadtxt(tmp_path / "command" / "trajectory.tum")
    np.testing.assert_allclose(
        np.c_[result.trajectory.positions, result.trajectory.quaternions], rows[:, 1:], atol=1e-9
    )


def test_a_camera_loop_gives_the_poses_of_run_and_states_at_the_rate_of_the_imu(result, short_flight):
    estimator = plumb_vio.Estimator(plumb_vio.load_rig(short_flight), {"loops.enabled": False})
    assert estimator.latest() is None
    states, latest, buffer = [], [], None
    for item in open_recording(short_flight, duration_s=DURATION_S).stream():
        if isinstance(item, Frame):
            buffer = item.right if buffer is None else buffer
            buffer[:] = item.right
            states += estimator.add_images(item.stamp_ns, cv2.cvtColor(item.left, cv2.COLOR_GRAY2BGR), buffer)
            buffer[:] = 0  # as a driver does that fills one buffer again and again
            continue
        for stamp_ns, gyro, accel in zip(item.stamps_ns, item.gyro.tolist(), item.accel.tolist(), strict=True):
            states += estimator.add_imu(stamp_ns, gyro, accel)
            if states:
                latest.append(estimator.latest())
                assert latest[-1].stamp_ns == stamp_ns
    finished = estimator.finish()
    assert [state.stamp_ns for state in states] == finished.odometry.stamps_ns.tolist()
    np.testing.assert_array_equal([state.position for state in states], finished.odometry.positions)
    np.testing.assert_allclose(finished.trajectory.positions, result.trajectory.positions, atol=2e-3)
    stamps_ns = [state.stamp_ns for state in latest]
    between = np.array([state.position for state in latest])[np.searchsorted(stamps_ns, finished.odometry.stamps_ns)]
    np.testing.assert_allclose(between, finished.odometry.positions, atol=0.03)
    assert states[-1].status == "tracking" and states[-1].covariance.shape == (15, 15)
    with pytest.raises(plumb_vio.InputError, match="has finished"):
        estimator.add_imu(0, (0, 0, 0), (0, 0, 9.81))


def test_depth_with_the_first_images_makes_a_rig_rgbd():
    estimator = plumb_vio.Estimator(plumb_vio.make_rig((320, 240), (250, 250, 160, 120)), {"loops.enabled": False})
    tiles = np.random.default_rng(0).integers(0, 256, (24, 32), np.uint8)
    image = cv2.GaussianBlur(cv2.resize(tiles, (320, 240), interpolation=cv2.INTER_NEAREST), (3, 3), 0)
    for index in range(12):
        estimator.add_images(index * 50_000_000, np.roll(image, -index, 1).tolist(), depth=np.full((240, 320), 2000))
    assert estimator.finish().summary["cameras"] == "rgbd"
    assert np.linalg.norm(estimator.latest().velocity) == pytest.approx(2.0 / 250 / 0.05, rel=0.2)


def test_a_rig_from_plain_numbers():
    fx, fy, cx, cy = CAMERA.intrinsics
    rig = plumb_vio.make_rig(
        (80, 64),
        [[fx, 0, cx], [0, fy, cy], [0, 0, 1]],
        distortion=CAMERA.distortion,
        right_intrinsics=RIG.cameras[1].intrinsics,
        right_T_left=RIG.right_T_left,
        imu_T_camera=RIG.body_T_cameras[0],
        imu_noise=(1e-4, 2e-3, 3e-5, 4e-3),
    )
    assert_same_rig(rig, RIG)
    assert (rig.imu.accel_density, rig.imu.gyro_walk) == (2e-3, 3e-5)
    pair = plumb_vio.make_rig((80, 64), CAMERA.intrinsics, baseline_m=0.1)
    assert not pair.has_imu and pair.body_T_cameras[1][0, 3] == pytest.approx(0.1)
    assert plumb_vio.load_rig("euroc").has_imu and not plumb_vio.load_rig("tum-fr1").has_imu


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plumb_vio.run("absent"), "no such file"),
        (lambda: plumb_vio.run(".", settings={"line.enabled": False}), "lines.enabled"),
        (lambda: plumb_vio.run(".", cameras="both"), "'stereo'"),
        (lambda: plumb_vio.load_rig(), "needs a calibration"),
        (lambda: plumb_vio.make_rig((80, 64), (60, 60, 400, 30)), "centre inside"),
        (lambda: plumb_vio.make_rig((80, 64), (60, 60, 40, 30), baseline_m=110), "metres"),
        (lambda: plumb_vio.Estimator("euroc"), "load_rig"),
    ],
)
def test_bad_arguments_raise(call, message):
    with pytest.raises(plumb_vio.InputError, match=message):
        call()


def test_bad_sensor_data_raises_and_the_estimator_goes_on():
    estimator, image = plumb_vio.Estimator(RIG, {"loops.enabled": False}), np.zeros((64, 80), np.uint8)
    for message, call in {
        "whole nanoseconds": lambda: estimator.add_images(1403636579.76, image),
        "three numbers": lambda: estimator.add_imu(0, (0, 0), (0, 0, 9.81)),
        "image_size": lambda: estimator.add_images(0, image.T),
        "float64 pixels": lambda: estimator.add_images(0, image / 255),
        "shape": lambda: estimator.add_images(0, None),
        "33 ns apart": lambda: [estimator.add_images(33 * index, image, image) for index in range(10)],
    }.items():
        with pytest.raises(plumb_vio.InputError, match=message):
            call()
    with pytest.raises(plumb_vio.NoPoseError, match="add_imu was never called"):
        estimator.finish()


def test_a_factor_moves_the_estimate(result, short_flight):
    estimator = plumb_vio.Estimator(plumb_vio.load_rig(short_flight), {"loops.enabled": False})
    fix = result.odometry.positions[-12] + (0.01, 0.0, 0.0)
    noise = gtsam.noiseModel.Isotropic.Sigma(3, 1e-3)
    estimator.add_factor(result.odometry.stamps_ns[-12], lambda key: gtsam.GPSFactor(key, fix, noise))
    for item in open_recording(short_flight, duration_s=DURATION_S).stream():
        if isinstance(item, Frame):
            estimator.add_images(item.stamp_ns, item.left, item.right)
        else:
            for sample in zip(item.stamps_ns, item.gyro, item.accel, strict=True):
                estimator.add_imu(*sample)
    moved = estimator.finish().odometry.positions[-1] - result.odometry.positions[-1]
    assert 0.003 < moved[0] < 0.02 and np.abs(moved[1:]).max() < moved[0]
