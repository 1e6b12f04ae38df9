"""Other tools' calibrations: the same rig in every format is the same rig."""

import json
from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import calibration_files as tools
from calibration_files import RIG, write_files
from plumb_vio.calibration.asl import asl_texts
from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.formats.file import ImageFacts
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from saved_forms import ANY_TEXT, damaged

IMAGES = ImageFacts(size=lambda: (80, 64))
# What each format can say: a right camera, the camera-IMU transform, the time shift, the IMU's noise.
FORMATS = {
    tools.vins_fusion: "right imu shift noise",
    tools.vins_mono: "imu shift noise",
    tools.orb_slam3: "right imu noise",
    tools.orb_slam3_before_1: "right imu noise",
    tools.basalt: "right imu shift noise",
    tools.okvis: "right imu shift noise",
    tools.kimera: "right imu shift noise",
    tools.camera_info: "right",
    tools.dso: "",
    tools.kitti_raw: "right imu",
}
each_format = pytest.mark.parametrize("tool", FORMATS, ids=lambda tool: tool.__name__)


def random_rig(seed):
    generator = np.random.default_rng(seed)
    left = pose(Rotation.from_rotvec(generator.normal(size=3)).as_matrix(), generator.normal(0, 0.1, 3))
    left_T_right = pose(
        Rotation.from_rotvec(generator.normal(0, 0.02, 3)).as_matrix(), generator.normal((0.1, 0, 0), 0.005)
    )
    return replace(RIG, body_T_cameras=(left, left @ left_T_right), time_shift_s=round(generator.normal(0, 0.02), 6))


def assert_says(calibration, rig, parts):
    for read, camera in zip(calibration.cameras, rig.cameras[: 1 + ("right" in parts)], strict=True):
        assert (read.width, read.height, read.model) == (camera.width, camera.height, camera.model)
        np.testing.assert_allclose(read.intrinsics + read.distortion, camera.intrinsics + camera.distortion, rtol=1e-12)
    if "right" in parts:
        np.testing.assert_allclose(calibration.right_T_left, rig.right_T_left, atol=1e-9)
    if "imu" in parts:
        np.testing.assert_allclose(calibration.body_T_left, rig.body_T_cameras[0], atol=1e-9)
    assert calibration.time_shift_s == (pytest.approx(rig.time_shift_s, abs=1e-9) if "shift" in parts else None)
    if "noise" in parts:
        np.testing.assert_allclose(astuple(calibration.imu), astuple(rig.imu), rtol=1e-9)


@each_format
def test_a_rig_reads_the_same_from_files_and_from_their_folder(tmp_path, tool):
    for seed in range(5):
        rig = random_rig(seed)
        paths = write_files(tmp_path, tool(rig))
        (tmp_path / "notes.json").write_text("{ no calibration")
        named = paths if tool in (tools.kimera, tools.camera_info) else paths[:1]
        for sources in (named, [tmp_path]):
            calibration = load_calibration(sources, images=IMAGES)
            assert_says(calibration, rig, FORMATS[tool])
            assert calibration.not_used == () and str(tmp_path) in calibration.origins["cameras"]


@each_format
def test_it_reads_the_same_however_it_was_saved(tmp_path, tool):
    for save in ANY_TEXT.values():
        for name, text in tool(RIG).items():
            (tmp_path / name).write_bytes(save(text))
        assert_says(load_calibration([tmp_path], images=IMAGES), RIG, FORMATS[tool])


@each_format
def test_a_damaged_file_gives_a_finite_rig_or_a_clear_error(tmp_path, tool):
    generator, paths, read = np.random.default_rng(3), write_files(tmp_path, tool(RIG)), 0
    for index in range(60):
        path = paths[index % len(paths)]
        sound = path.read_bytes()
        path.write_bytes(damaged(sound, generator))
        with suppress(InputError):
            rig = load_calibration([tmp_path], images=IMAGES).rig(has_imu="imu" in FORMATS[tool])
            assert np.isfinite(rig.body_T_cameras).all() and np.isfinite(rig.cameras[-1].lens).all()
            read += 1
        path.write_bytes(sound)
    assert read < 60


@pytest.mark.parametrize("tool", [tools.camera_info, tools.orb_slam3_before_1, tools.kitti_raw])
def test_rectified_images_get_the_rectified_rig(tmp_path, tool):
    write_files(tmp_path, tool(RIG))
    calibration = load_calibration([tmp_path], images=ImageFacts(lambda: (72, 64), is_rectified=True))
    (turn, _), (projection, _) = tools.rectification(RIG)
    assert calibration.cameras[0].intrinsics[0] == projection[0, 0] and not any(calibration.cameras[0].distortion)
    baseline_m = np.linalg.norm(RIG.right_T_left[:3, 3])
    np.testing.assert_allclose(calibration.right_T_left, pose(np.eye(3), [-baseline_m, 0, 0]), atol=1e-9)
    if tool is not tools.camera_info:
        np.testing.assert_allclose(calibration.body_T_left, RIG.body_T_cameras[0] @ pose(turn.T, [0, 0, 0]), atol=1e-9)


LENSES = {
    "rational": (0.5, -2.0, 1e-3, 2e-3, 1.5, 0.4, -1.9, 1.4),
    "equidistant": (0.01, 0.02, 0.03, 0.04),
    "fov": (0.9,),
    "double_sphere": (-0.2, 0.6),
    "eucm": (0.6, 1.1),
    "omni": (1.5, -0.1, 0.2, 1e-3, 2e-3),
}


@pytest.mark.parametrize("model", LENSES)
def test_every_lens_comes_back_from_the_files_that_we_write(tmp_path, model):
    rig = replace(RIG.mono(), cameras=(Camera(80, 64, (60.0, 61.0, 40.5, 31.5), model, LENSES[model]),))
    for path in write_files(tmp_path, {"kalibr.yaml": kalibr_text(rig), "sensor.yaml": asl_texts(rig, 20.0)["cam0"]}):
        assert load_calibration([path]).cameras == rig.cameras


def kalibr_camera(camera_model, leading, distortion_model, coefficients):
    return (
        f"cam0: {{camera_model: {camera_model}, intrinsics: [{leading} 60, 61, 40.5, 31.5], resolution: [80, 64],"
        f" distortion_model: {distortion_model}, distortion_coeffs: [{coefficients}]}}"
    )


def basalt_camera(kind, **coefficients):
    lens = {"camera_type": kind, "intrinsics": {"fx": 60, "fy": 61, "cx": 40.5, "cy": 31.5, **coefficients}}
    mount = {"px": 0, "py": 0, "pz": 0, "qx": 0, "qy": 0, "qz": 0, "qw": 1}
    return json.dumps({"value0": {"T_imu_cam": [mount], "intrinsics": [lens], "resolution": [[80, 64]]}})


CAMODOCAL = "image_width: 80\nimage_height: 64\nmodel_type: "


@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("omni", kalibr_camera("omni", "1.5,", "radtan", "-0.1, 0.2, 1e-3, 2e-3")),
        ("double_sphere", kalibr_camera("ds", "-0.2, 0.6,", "none", "")),
        ("eucm", kalibr_camera("eucm", "0.6, 1.1,", "none", "")),
        ("fov", kalibr_camera("pinhole", "", "fov", "0.9")),
        ("double_sphere", basalt_camera("ds", alpha=0.6, xi=-0.2)),
        ("eucm", basalt_camera("eucm", beta=1.1, alpha=0.6)),
        ("fov", "60 61 40.5 31.5 0.9\n80 64\ncrop\n64 64"),
        ("equidistant", "EquiDistant 60 61 40.5 31.5 0.01 0.02 0.03 0.04\n80 64"),
        (
            "equidistant",
            f"{CAMODOCAL}KANNALA_BRANDT\n"
            "projection_parameters: {k2: 0.01, k3: 0.02, k4: 0.03, k5: 0.04, mu: 60, mv: 61, u0: 40.5, v0: 31.5}",
        ),
        (
            "omni",
            f"{CAMODOCAL}MEI\nmirror_parameters: {{xi: 1.5}}\nprojection_parameters: {{gamma1: 60, gamma2: 61,"
            " u0: 40.5, v0: 31.5}\ndistortion_parameters: {k1: -0.1, k2: 0.2, p1: 1e-3, p2: 2e-3}",
        ),
        (
            "rational",
            "image_width: 80\nimage_height: 64\ncamera_matrix: {data: [60, 0, 40.5, 0, 61, 31.5, 0, 0, 1]}\n"
            f"distortion_model: rational_polynomial\ndistortion_coefficients: {{data: {list(LENSES['rational'])}}}",
        ),
    ],
)
def test_each_tools_order_of_coefficients(tmp_path, model, text):
    paths = write_files(tmp_path, {"lens": text})
    assert load_calibration(paths).cameras == (Camera(80, 64, (60.0, 61.0, 40.5, 31.5), model, LENSES[model]),)


@pytest.mark.parametrize("turn_deg", [90, 180])
def test_cameras_that_look_apart_are_no_stereo_pair(tmp_path, turn_deg):
    left = RIG.body_T_cameras[0]
    turn = pose(Rotation.from_euler("y", turn_deg, degrees=True).as_matrix(), [0.05, 0, 0])
    paths = write_files(tmp_path, {"rig.yaml": kalibr_text(replace(RIG, body_T_cameras=(left, left @ turn)))})
    calibration = load_calibration(paths)
    assert not calibration.rig().is_stereo and f"{turn_deg} degrees" in calibration.not_used[0]
    with pytest.raises(InputError, match="do not overlap"):
        calibration.rig("stereo")


def test_cameras_that_converge_are_a_stereo_pair(tmp_path):
    left = RIG.body_T_cameras[0]
    turn = pose(Rotation.from_euler("y", -30, degrees=True).as_matrix(), [0.3, 0, 0])
    paths = write_files(tmp_path, {"rig.yaml": kalibr_text(replace(RIG, body_T_cameras=(left, left @ turn)))})
    assert load_calibration(paths).rig().is_stereo


def test_a_folder_of_several_rigs_asks_for_a_choice(tmp_path):
    text = tools.orb_slam3(RIG)["settings.yaml"]
    write_files(tmp_path, {"a.yaml": text, "b.yaml": text.replace("fx: 60.0", "fx: 70.0")})
    with pytest.raises(InputError, match="different cameras"):
        load_calibration([tmp_path])


def test_a_vins_transform_that_is_yet_to_be_estimated_is_not_taken(tmp_path):
    text = tools.vins_mono(RIG)["config.yaml"].replace("estimate_extrinsic: 1", "estimate_extrinsic: 2")
    with pytest.raises(InputError, match="camera-IMU transform is not known"):
        load_calibration(write_files(tmp_path, {"config.yaml": text})).rig()
