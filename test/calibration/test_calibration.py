"""Calibration files, presets and a driver's messages all lead to the right rig."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.driver import calibration_from_driver, look_up
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import D435I, EUROC
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings.writers import write_asl
from tiny_recordings import CAMERA, RIG, assert_same_rig, tiny_stream

FISHEYE = Camera(512, 512, (190.0, 191.0, 255.0, 257.0), "equidistant", (0.003, 0.0007, -0.002, 0.0002))


@pytest.mark.parametrize("rig", [RIG, RIG.mono(), replace(RIG, cameras=(FISHEYE,) * 2, time_shift_s=-0.025)])
def test_what_is_written_is_read_again_alone(tmp_path, rig):
    (tmp_path / "calibration.yaml").write_text(kalibr_text(rig))
    write_asl(tmp_path / "flight", rig, tiny_stream(1))
    sensors = sorted(tmp_path.rglob("sensor.yaml"), reverse=True)
    for sources in [tmp_path / "calibration.yaml"], [tmp_path / "flight"], sensors:
        assert_same_rig(load_calibration(sources).rig(), rig)
        assert load_calibration(sources).rig().imu == rig.imu


def test_a_real_kalibr_result(shared):
    folder = shared / "calibration"
    chain = yaml.safe_load((folder / "camchain-imucam.yaml").read_text())
    for sources in [folder], sorted(folder.iterdir()):
        rig = load_calibration(sources).rig()
        np.testing.assert_allclose(rig.body_T_cameras[1] @ chain["cam1"]["T_cam_imu"], np.eye(4), atol=1e-9)
        np.testing.assert_allclose(rig.right_T_left, chain["cam1"]["T_cn_cnm1"], atol=1e-9)
        assert (rig.time_shift_s, rig.imu.gyro_walk) == pytest.approx((-0.0252784, 4.45186e-05), rel=1e-5)


def test_openvins_files(tmp_path):
    chain = yaml.safe_load(kalibr_text(RIG))
    del chain["imu0"], chain["cam1"]["T_cn_cnm1"]
    for camera in chain.values():
        camera["T_imu_cam"] = np.linalg.inv(camera.pop("T_cam_imu")).tolist()
    noise = (
        f"  {sensor}_{kind}: 1e-05\n"
        for sensor in ("gyroscope", "accelerometer")
        for kind in ("noise_density", "random_walk")
    )
    texts = {
        "chain.yaml": yaml.safe_dump(chain),
        "imu.yaml": "imu0:\n" + "".join(noise),
        "estimator_config.yaml": 'relative_config_imu: "imu.yaml"\nrelative_config_imucam: "chain.yaml"\n',
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(f"%YAML:1.0 # for OpenCV\n\n{text}")
    for source in tmp_path, tmp_path / "estimator_config.yaml":
        assert_same_rig(load_calibration([source]).rig(), RIG)
        assert load_calibration([source]).rig().imu.accel_walk == 1e-5


def test_given_sources_win_but_the_nominal_preset_only_fills_in():
    carried = Calibration(cameras=RIG.cameras)
    assert load_calibration(["euroc"], carried).rig().cameras == EUROC.cameras
    assert_same_rig(load_calibration(["d435i"], carried).rig(), replace(D435I.rig(), cameras=RIG.cameras))
    with pytest.raises(InputError, match="T_cam_imu"):
        load_calibration([], carried).rig()
    with pytest.raises(InputError, match=r"d453i: no such file.*euroc, d435i"):
        load_calibration(["d453i"]).rig()


@pytest.mark.parametrize(
    ("sensor", "key", "value", "message"),
    [
        ("imu0", "gyroscope_noise_density", 0, "gyroscope_noise_density is 0"),
        ("cam0", "camera_model", "omni", r"It must be \[xi, fx"),
        ("cam0", "camera_model", "scaramuzza", "'scaramuzza'"),
        ("cam1", "distortion_model", "fov", r"cam1: distortion_coeffs .* \[w\]"),
        ("cam1", "distortion_model", "prism", "cam1: distortion_model is 'prism'"),
        ("cam0", "intrinsics", None, "intrinsics is missing"),
        ("cam0", "resolution", [10**5, 10**5], "8192"),
        ("cam0", "T_cam_imu", np.diag([1, 1, -1, 1]).tolist(), "no rotation"),
        ("cam0", "T_cam_imu", RIG.body_T_cameras[0].T.tolist(), "last row"),
        ("cam0", "T_cam_imu", pose(np.eye(3), [50, 0, 0]).tolist(), "in metres"),
        ("cam1", "T_cam_imu", np.linalg.inv(RIG.body_T_cameras[0]).tolist(), r"\[no_baseline\]"),
    ],
)
def test_a_wrong_value_is_named(tmp_path, sensor, key, value, message):
    document = yaml.safe_load(kalibr_text(RIG))
    document[sensor][key] = value
    (tmp_path / "rig.yaml").write_text(yaml.safe_dump(document))
    with pytest.raises(InputError, match=message):
        load_calibration([tmp_path / "rig.yaml"]).rig()


def link(parent, child, parent_T_child):
    translation = SimpleNamespace(**dict(zip("xyz", parent_T_child[:3, 3], strict=True)))
    rotation = SimpleNamespace(**dict(zip("xyzw", Rotation.from_matrix(parent_T_child[:3, :3]).as_quat(), strict=True)))
    transform = SimpleNamespace(translation=translation, rotation=rotation)
    return SimpleNamespace(header=SimpleNamespace(frame_id=parent), child_frame_id=child, transform=transform)


def test_transforms_are_chained_up_and_down_the_tree():
    a, b = RIG.body_T_cameras
    links = [link("camera_link", "imu", a), link("/camera_link", "left", b), link("left", "optical", a)]
    np.testing.assert_allclose(look_up(links, "imu", "/optical"), np.linalg.inv(a) @ b @ a, atol=1e-9)
    assert look_up(links, "imu", "base_link") is None


def test_a_stereo_calibrators_infos_serve_raw_and_rectified_images():
    right_T_left = RIG.right_T_left
    x = np.linalg.inv(right_T_left)[:3, 3]  # rectification turns both cameras' x onto the baseline
    left_turn = Rotation.align_vectors([[1.0, 0.0, 0.0]], [x])[0].as_matrix()
    fx, fy, cx, cy = CAMERA.intrinsics
    infos = [
        SimpleNamespace(
            header=SimpleNamespace(frame_id="left"),
            width=80,
            height=64,
            distortion_model="plumb_bob",
            d=[*CAMERA.distortion, 0.0],
            k=[fx, 0, cx, 0, fy, cy, 0, 0, 1],
            r=turn.ravel(),
            p=[50, 0, 40, -50 * baseline, 0, 50, 32, 0, 0, 0, 1, 0],
        )
        for turn, baseline in ((left_turn, 0.0), (left_turn @ right_T_left[:3, :3].T, np.linalg.norm(x)))
    ]
    links = [link("imu", "left", RIG.body_T_cameras[0])]
    assert_same_rig(calibration_from_driver(infos, links, "imu").rig(), replace(RIG, cameras=(CAMERA,) * 2))
    rectified = calibration_from_driver(infos, links, "imu", rectified=True).rig()
    assert rectified.cameras[1] == Camera(80, 64, (50, 50, 40, 32))
    np.testing.assert_allclose(rectified.right_T_left[:3, :3], np.eye(3), atol=1e-9)
    np.testing.assert_allclose(rectified.body_T_cameras[1][:3, 3], RIG.body_T_cameras[1][:3, 3], atol=1e-9)
