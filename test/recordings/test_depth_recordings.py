"""Recordings with depth, and recordings without an IMU."""

import shutil
import struct
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import D435I_BODY_T_COLOUR, PRESETS
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings import open_recording, read_truth
from plumb_vio.recordings.depth import depth_of, to_depth
from plumb_vio.recordings.messages import LAYOUTS, Messages
from plumb_vio.recordings.topics import COMPRESSED_IMAGE, IMAGE, IMU, find_topics
from plumb_vio.records import Frame
from plumb_vio.settings.topics import TopicSettings
from tiny_recordings import (
    CAMERA,
    RIG,
    assert_same_rig,
    contents,
    entries,
    frames_of,
    tiny_stream,
    tiny_truth,
    write,
    write_entries,
    write_tum_folder,
)

RIGS = {"stereo": RIG, "stereo with depth": replace(RIG, has_depth=True), "rgbd": RIG.rgbd(), "mono": RIG.mono()}
RIGS |= {f"{name}, no IMU": rig.without_imu() for name, rig in RIGS.items()}
RGBD = RIGS["rgbd, no IMU"]


@pytest.mark.parametrize("form", ["asl", "ros1", "mcap"])
@pytest.mark.parametrize("name", RIGS)
def test_every_rig_is_found_without_being_told_and_its_calibration_can_be_given_back(tmp_path, name, form):
    rig = RIGS[name]
    path = write(tmp_path, form, tiny_stream(3, rig), rig, tiny_truth())
    (tmp_path / "calibration.yaml").write_text(kalibr_text(rig))
    for calibrations in [], [tmp_path / "calibration.yaml"]:
        recording = open_recording(path, calibrations)
        assert_same_rig(recording.rig, rig)
        assert contents(recording.stream()) == contents(tiny_stream(3, rig))
        assert recording.faults == ()
        np.testing.assert_allclose(recording.truth.world_T_body, tiny_truth().world_T_body, atol=1e-12)


@pytest.mark.parametrize("form", ["asl", "ros1"])
def test_less_than_the_recording_has_can_be_used_and_the_truth_moves_to_the_camera(tmp_path, form):
    rig = RIGS["stereo with depth"]
    path = write(tmp_path, form, tiny_stream(3, rig), rig, tiny_truth())
    recording = open_recording(path, cameras="rgbd", use_imu=False)
    assert_same_rig(recording.rig, RGBD)
    expected = [replace(frame, right=None) for frame in frames_of(tiny_stream(3, rig))]
    assert (contents(recording.stream()), recording.faults) == (contents(expected), ())
    true_cameras = tiny_truth().world_T_body @ rig.body_T_cameras[0]
    np.testing.assert_allclose(recording.truth.world_T_body, true_cameras, atol=1e-9)
    assert_same_rig(open_recording(path, cameras="mono").rig, RIG.mono())
    with pytest.raises(InputError, match="no depth images"):
        open_recording(write(tmp_path / "plain", form, tiny_stream(2)), cameras="rgbd")


def test_without_its_imu_a_recording_stays_on_that_clock(tmp_path):
    path = write(tmp_path, "asl", tiny_stream(2), replace(RIG, time_shift_s=-0.025))
    recording = open_recording(path, use_imu=False)
    stamps_ns = [frame.stamp_ns - 25_000_000 for frame in frames_of(tiny_stream(2))]
    assert [frame.stamp_ns for frame in recording.stream()] == stamps_ns
    assert (recording.first_stamp_ns, recording.rig.time_shift_s) == (stamps_ns[0], 0.0)


def test_an_imu_that_is_calibrated_but_not_recorded_is_a_warning(tmp_path):
    path = write(tmp_path, "mav0", tiny_stream(2))
    shutil.rmtree(path / "imu0")
    recording = open_recording(path)
    assert_same_rig(recording.rig, RIG.without_imu())
    assert [fault.code for fault in recording.faults] == ["no_imu"]
    assert open_recording(path, use_imu=False).faults == ()


@pytest.mark.parametrize("zipped", [False, True])
def test_a_tum_folder_pairs_the_nearest_depth_and_keeps_images_without(tmp_path, zipped):
    frames = tiny_stream(6, RGBD)
    frames[2] = replace(frames[2], depth=None)
    path = write_tum_folder(tmp_path / "desk", frames)
    (path / "rgb").rename(path / "colour")
    (path / "rgb.txt").write_text((path / "rgb.txt").read_text().replace("rgb/", "colour/"))
    path = shutil.make_archive(tmp_path / "desk", "zip", tmp_path, "desk") if zipped else path
    recording = open_recording(path)
    assert_same_rig(recording.rig, RGBD)
    for frame, written in zip(recording.stream(), frames, strict=True):
        assert contents([replace(frame, depth=written.depth)]) == contents([written])
        assert frame.depth is written.depth or np.allclose(frame.depth, written.depth)
    np.testing.assert_allclose(read_truth(path).world_T_body, tiny_truth().world_T_body, atol=1e-8)
    in_millimetres = next(open_recording(path, topics=TopicSettings(depth_unit_m=0.001)).stream())
    np.testing.assert_allclose(in_millimetres.depth, 5 * frames[0].depth, rtol=1e-6)


def test_a_tum_folder_says_what_it_lacks(tmp_path):
    path = write_tum_folder(tmp_path / "late", tiny_stream(2, RGBD), depth_lag_ns=10**9)
    with pytest.raises(InputError, match=r"\[depth_unsynchronised\]"):
        open_recording(path)
    assert open_recording(path, cameras="mono").rig.mode == "mono"
    (path / "camchain.yaml").unlink()
    with pytest.raises(InputError, match="--calibration tum-fr1"):
        open_recording(path)
    with pytest.raises(InputError, match=r"\[image_size\].*640x480"):
        open_recording(path.rename(tmp_path / "rgbd_dataset_freiburg3_x"), cameras="mono")


def test_the_real_tum_folder_is_recognized(real, tmp_path):
    recording = open_recording(real("tum_fr1_rpy"))
    assert (recording.rig.mode, recording.rig.has_imu, recording.frame_count) == ("rgbd", False, 240)
    assert recording.rig.cameras == PRESETS["tum-fr1"].cameras
    (tmp_path / "calibration.yaml").write_text(kalibr_text(recording.rig))
    assert_same_rig(open_recording(real("tum_fr1_rpy"), [tmp_path / "calibration.yaml"]).rig, recording.rig)
    frame = next(recording.stream())
    assert frame.colour.shape == (480, 640, 3) and 0.8 < np.median(frame.depth[frame.depth > 0]) < 2.0


def test_a_realsense_bag_with_colour_and_late_depth_needs_no_option(tmp_path):
    rig = RIG.rgbd().refined(D435I_BODY_T_COLOUR, 0.0)
    stream = tiny_stream(6, rig)
    dropped = frames_of(stream)[3]
    stream = [replace(item, depth=None) if item is dropped else item for item in stream]
    messages = [
        (topic, ns + 80_000_000 * ("depth" in topic), message)
        for topic, ns, message in entries(stream, rig, "d435i")
        if topic != "/tf_static"
    ]
    recording = open_recording(write_entries(tmp_path / "desk.bag", messages))
    assert_same_rig(recording.rig, rig)
    assert contents(recording.stream()) == contents(stream)
    part = open_recording(tmp_path / "desk.bag", start_s=0.05, duration_s=0.1).stream()
    assert contents(item for item in part if isinstance(item, Frame)) == contents(frames_of(stream)[1:3])


def test_a_bags_unaligned_depth_is_moved_to_the_colour_camera(tmp_path):
    def scene(camera, x_m):
        """A wall at 2 m, and before it a board at 1 m."""
        rays = camera.rays(np.mgrid[: camera.height, : camera.width][::-1].reshape(2, -1).T) + np.array([x_m, 0.0])
        return np.where((np.abs(rays) < 0.2).all(axis=1), 1.0, 2.0).reshape(camera.height, camera.width)

    rig = RIG.rgbd()
    wide = replace(rig, cameras=(Camera(96, 64, (38.0, 38.0, 47.5, 31.5)),))
    wide = wide.refined(rig.body_T_cameras[0] @ pose(np.eye(3), [0.05, 0.0, 0.0]), 0.0)
    colour = entries([replace(frame, depth=None) for frame in frames_of(tiny_stream(2, rig))], rig, "d435i")
    frames = [replace(frame, depth=scene(wide.cameras[0], 0.05)) for frame in frames_of(tiny_stream(2, wide))]
    layout = replace(LAYOUTS["d435i"], image_frames=("camera_depth_optical_frame",))
    depth = [entry for entry in Messages(wide, layout, True).of(frames) if "infra" not in entry[0]]
    recording = open_recording(write_entries(tmp_path / "default.bag", colour + depth))
    assert [fault.code for fault in recording.faults] == ["depth_unaligned"]
    assert np.mean(np.isclose(next(recording.stream()).depth, scene(CAMERA, 0.0))) > 0.975
    with pytest.raises(InputError, match=r"\[depth_unaligned\].*align_depth"):
        open_recording(write_entries(tmp_path / "no TF.bag", colour + depth[1:]))


def test_depth_encodings_give_the_same_metres():
    depth = tiny_stream(1, RGBD)[0].depth.clip(0.3)
    depth[:3] = 0.0
    units, holes = np.rint(1000 * depth).astype(np.uint16), depth.copy()
    holes[:3] = np.array([[np.nan], [np.inf], [-1.0]])
    inverse = np.where(depth > 0, 10100.0 / depth.clip(0.3) - 1009.0, 0).round().astype(np.uint16)

    def raw(encoding, image):
        layout = {"step": image.strides[0], "is_bigendian": image.dtype.byteorder == ">"}
        return SimpleNamespace(encoding=encoding, width=80, height=64, data=image.tobytes(), **layout)

    def compressed(encoding, image):
        data = struct.pack("<iff", 0, 10100.0, -1009.0) + cv2.imencode(".png", image)[1].tobytes()
        return SimpleNamespace(format=f"{encoding}; compressedDepth png", data=data)

    for message in (
        raw("16UC1", np.pad(units, ((0, 0), (0, 3)))),
        raw("mono16", units.astype(">u2")),
        raw("32FC1", holes),
        compressed("16UC1", units),
        compressed("32FC1", inverse),
    ):
        metres = depth_of(message, CAMERA, "The image")
        np.testing.assert_allclose(metres, depth, rtol=1e-3)
        assert metres.dtype == np.float32 and metres.flags.c_contiguous and metres.flags.writeable
    np.testing.assert_allclose(to_depth(units[::2, ::2], CAMERA, "")[1::2, 1::2], depth[::2, ::2], rtol=1e-6)
    with pytest.raises(InputError, match=r"'rgb8'.*16UC1"):
        depth_of(raw("rgb8", units), CAMERA, "The image")
    with pytest.raises(InputError, match=r"\[depth_unaligned\].*60x64.*80x64"):
        to_depth(units[:, :60], CAMERA, "The image")


PAIR, COLOUR = "infra1/image_rect_raw infra2/image_rect_raw", "color/image_raw"
RAW, ALIGNED = "depth/image_rect_raw", "aligned_depth_to_color/image_raw"


@pytest.mark.parametrize(
    ("published", "cameras", "used"),
    [
        (f"{PAIR} {COLOUR} {RAW} {ALIGNED}", None, f"{PAIR} {RAW}"),
        (f"{PAIR} {COLOUR} {RAW} {ALIGNED}", "rgbd", f"{COLOUR} {ALIGNED}"),
        (f"{PAIR} {COLOUR} {RAW} {ALIGNED}", "mono", "infra1/image_rect_raw"),
        (f"{PAIR} {COLOUR} {RAW}", "rgbd", f"infra1/image_rect_raw {RAW}"),
        (f"{PAIR} {COLOUR} {ALIGNED}", None, PAIR),
        (f"{COLOUR} {RAW} {ALIGNED}/compressedDepth", None, f"{COLOUR} {ALIGNED}/compressedDepth"),
        (f"{COLOUR} {RAW}", "mono", COLOUR),
        ("rgb/image_color depth/image", None, "rgb/image_color depth/image"),
        ("rgb/image_raw depth/image_raw depth_registered/image_raw", None, "rgb/image_raw depth_registered/image_raw"),
        (
            "rgb/image_raw ir/image_raw depth/image_raw depth_to_rgb/image_raw rgb_to_depth/image_raw",
            None,
            "rgb/image_raw depth_to_rgb/image_raw",
        ),
        ("left/image right/image depth/depth_registered", None, "left/image right/image depth/depth_registered"),
        ("left/image right/image depth/image", None, "left/image right/image"),
        ("image depth_image", None, "image depth_image"),
        ("depth_cam/image depth_cam/depth/image", None, "depth_cam/image depth_cam/depth/image"),
    ],
)
def test_the_depth_that_belongs_to_the_left_camera_is_chosen(published, cameras, used):
    types = {f"/camera/{name}": COMPRESSED_IMAGE if "compressed" in name else IMAGE for name in published.split()}
    topics = find_topics(types, TopicSettings(), Calibration(), "The bag", cameras)
    assert topics.sensors == tuple(f"/camera/{name}" for name in used.split())


def test_the_drivers_default_depth_is_not_taken_for_the_colour_cameras():
    types = {f"/camera/{COLOUR}": IMAGE, f"/camera/{RAW}": IMAGE, "/camera/imu": IMU}
    with pytest.raises(InputError, match=r"\[depth_unaligned\].*align_depth\.enable"):
        find_topics(types, TopicSettings(), Calibration(), "The bag")
    assert find_topics(types, TopicSettings(depth=f"camera/{RAW}"), Calibration(), "The bag").depth == f"/camera/{RAW}"
