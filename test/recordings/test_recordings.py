"""Folders and bags give back what was written, and say what is wrong with them."""

import zipfile
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import D435I, EUROC
from plumb_vio.errors import InputError
from plumb_vio.recordings import open_recording, read_truth
from plumb_vio.recordings.images import image_of, to_grey
from plumb_vio.recordings.topics import COMPRESSED_IMAGE, IMAGE, IMU, find_topics
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.records import Frame
from plumb_vio.settings.topics import TopicSettings
from tiny_recordings import (
    CAMERA,
    FRAME_NS,
    RIG,
    START_NS,
    assert_same_rig,
    contents,
    entries,
    frames_of,
    imu_stamps_of,
    tiny_stream,
    tiny_truth,
    write,
    write_entries,
)

FORMS = ("asl", "mav0", "zip", "ros1", "sqlite3", "mcap")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_back_what_was_written(tmp_path, form):
    path = write(tmp_path, form, tiny_stream(), truth=tiny_truth())
    recording = open_recording(path)
    assert contents(recording.stream()) == contents(recording.stream()) == contents(tiny_stream())
    assert (recording.frame_count, recording.first_stamp_ns, recording.faults) == (10, START_NS, ())
    assert_same_rig(recording.rig, RIG)
    for truth in (recording.truth, read_truth(path)):
        np.testing.assert_allclose(truth.world_T_body, tiny_truth().world_T_body, atol=1e-12)


@pytest.mark.parametrize("form", ["asl", "mcap"])
def test_a_part_is_cut_by_the_images_and_the_imu_is_trimmed_around_it(tmp_path, form):
    path = write(tmp_path, form, tiny_stream(30, imu_margin_s=3.0))
    for options, first, count in ({}, 0, 30), ({"start_s": 0.5, "duration_s": 0.25}, 10, 5):
        stream = list(open_recording(path, cameras="mono", **options).stream())
        stamps_ns = [START_NS + FRAME_NS * index for index in range(first, first + count)]
        assert [(frame.stamp_ns, frame.right) for frame in frames_of(stream)] == [(ns, None) for ns in stamps_ns]
        assert imu_stamps_of(stream)[[0, -1]].tolist() == [stamps_ns[0] - 500_000_000, stamps_ns[-1] + 500_000_000]
    with pytest.raises(InputError, match="no images at --start 60"):
        open_recording(path, start_s=60.0)


@pytest.mark.parametrize("form", ["asl", "ros1"])
def test_dropped_right_images_and_stray_imu_stamps_are_passed_on_as_recorded(tmp_path, form):
    stream = [
        replace(each, right=None) if isinstance(each, Frame) and index % 3 == 0 else each
        for index, each in enumerate(tiny_stream())
    ]
    path = write(tmp_path, form, stream)
    assert contents(open_recording(path).stream()) == contents(stream)
    assert {frame.right is None for frame in frames_of(stream)} == {True, False}
    if form == "asl":
        stream[45] = replace(stream[45], stamps_ns=stream[45].stamps_ns + 10**17)
        stream[60], stream[61] = stream[61], stream[60]
        assert contents(open_recording(write(tmp_path / "stray", form, stream)).stream()) == contents(stream)


def test_a_folder_whose_clock_jumps_back_stays_interleaved(tmp_path):
    def earlier(item):
        key = "stamp_ns" if isinstance(item, Frame) else "stamps_ns"
        return replace(item, **{key: getattr(item, key) - 60 * 10**9})

    stream = tiny_stream(20)
    stream[125:] = map(earlier, stream[125:])
    assert contents(open_recording(write(tmp_path, "asl", stream)).stream()) == contents(stream)


def test_messages_recorded_late_are_put_in_the_order_of_their_stamps(tmp_path):
    delays_ns = {"/cam1/image_raw": 120_000_000, "/cam0/image_raw": 30_000_000, "/imu0": 70_000_000}
    late = [(topic, ns + delays_ns.get(topic, 0), message) for topic, ns, message in entries(tiny_stream())]
    assert contents(open_recording(write_entries(tmp_path / "late.bag", late)).stream()) == contents(tiny_stream())


@pytest.mark.parametrize("layout", ["euroc", "generic"])  # the second has CameraInfo, as some converters add
def test_a_euroc_bag_is_recognized_and_its_other_imu_ignored(tmp_path, layout):
    stream = tiny_stream(2, EUROC.rig())
    messages = [entry for entry in entries(stream, EUROC.rig(), layout) if entry[0] != "/tf_static"]
    messages += [("/fcu/imu", ns + 1, message) for topic, ns, message in messages if topic == "/imu0"]
    recording = open_recording(write_entries(tmp_path / "MH_01_easy.bag", messages))
    assert_same_rig(recording.rig, EUROC.rig())
    assert recording.rig.imu == EUROC.imu
    assert contents(recording.stream()) == contents(stream)


def test_euroc_topics_of_another_camera_ask_for_its_calibration(tmp_path):
    path = write_entries(tmp_path / "other.bag", entries(tiny_stream(), layout="euroc"))
    with pytest.raises(InputError, match=r"other\.bag.*--calibration"):
        open_recording(path)
    with pytest.raises(InputError, match=r"\[image_size\].*80x64.*752x480"):
        open_recording(path, ["euroc"])
    (tmp_path / "rig.yaml").write_text(kalibr_text(RIG))
    assert_same_rig(open_recording(path, [tmp_path / "rig.yaml"]).rig, RIG)


@pytest.mark.parametrize(
    ("prefix", "has_tf", "compressed"), [("/camera/camera/", True, False), ("/camera/", False, True)]
)
def test_a_realsense_bag_needs_no_option(tmp_path, prefix, has_tf, compressed):
    factory = replace(D435I, cameras=(replace(CAMERA, distortion=(0.0,) * 4),) * 2).rig()
    rig = factory.refined(RIG.body_T_cameras[0], 0.0)
    messages = [
        (topic.replace("/camera/camera/", prefix), ns, message)
        for topic, ns, message in entries(tiny_stream(), rig, "d435i", compressed)
        if has_tf or topic != "/tf_static"
    ]
    others = {"infra1/image_rect_raw": "color/image_raw", "infra2": "aligned_depth_to_color", "imu": "gyro/sample"}
    messages += [(t.replace(old, new), ns, m) for t, ns, m in messages for old, new in others.items() if old in t]
    recording = open_recording(write_entries(tmp_path / "walk.bag", messages))
    assert_same_rig(recording.rig, rig if has_tf else factory)
    assert contents(recording.stream()) == contents(tiny_stream())


def test_topics_are_found_or_listed():
    def find(types, **chosen):
        return find_topics(types, TopicSettings(**chosen), Calibration(), "The bag")

    types = {"/front/image": IMAGE, "/rear/image/compressed": COMPRESSED_IMAGE, "/a": IMU, "/b": IMU}
    with pytest.raises(InputError, match=r"/front/image, /rear/image.*topics\.left"):
        find(types)
    with pytest.raises(InputError, match=r"/a, /b.*topics\.imu"):
        find(types, left="/front/image")
    with pytest.raises(InputError, match=r"no /c\b.*/a, /b"):
        find(types, left="/front/image", imu="/c")
    found = find(types, left="front/image", right="/rear/image", imu="b")
    assert (found.images, found.imu) == (("/front/image", "/rear/image/compressed"), "/b")
    with pytest.raises(InputError, match="unite_imu_method"):
        find({"/camera/infra1/image_rect_raw": IMAGE, "/camera/gyro/sample": IMU, "/camera/accel/sample": IMU})


@pytest.mark.parametrize("form", ["asl", "ros1"])
def test_sensors_that_do_not_belong_together_are_named(tmp_path, form):
    stream = tiny_stream(40)
    frames, samples = frames_of(stream), [item for item in stream if not isinstance(item, Frame)]
    with pytest.raises(InputError, match=r"ends 0\.3 s after the first image"):
        list(open_recording(write(tmp_path / "short", form, samples[:81] + frames)).stream())
    path = write(tmp_path, form, samples + [replace(frame, stamp_ns=frame.stamp_ns + 10**12) for frame in frames])
    with pytest.raises(InputError, match=r"\[clock_offset\].* 1000\.\d+ s ahead"):
        open_recording(path)


def test_two_clocks_show_in_a_bag_against_its_times_of_recording(tmp_path):
    messages = entries(tiny_stream())
    for topic, _, message in messages:
        if topic == "/imu0":
            message.header.stamp.sec += 1000
    with pytest.raises(InputError, match=r"\[clock_offset\].* 1000\.000 s behind"):
        open_recording(write_entries(tmp_path / "apart.bag", messages))


def test_different_instants_are_never_paired(tmp_path):
    path = write(tmp_path, "mav0", tiny_stream())
    (path / "cam1" / "data.csv").write_text(
        "".join(f"{START_NS + FRAME_NS * k + 20_000_000},0.png\n" for k in range(9))
    )
    with pytest.raises(InputError, match=r"\[stereo_unsynchronised\].*--cameras mono"):
        open_recording(path)


@pytest.mark.parametrize("name", ["cam0/data.csv", "cam0/sensor.yaml", "cam1/sensor.yaml", "imu0/data.csv"])
@pytest.mark.parametrize("content", [None, b"", b"\x89PNG\0\0\0\1"])
def test_a_missing_empty_or_wrong_file_is_named(tmp_path, name, content):
    path = write(tmp_path, "mav0", tiny_stream(2))
    (path / name).unlink()
    if content is not None:
        (path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        open_recording(path)


@pytest.mark.parametrize("name", [f"cam0/data/{START_NS + 9 * FRAME_NS}.png", "imu0/data.csv"])
def test_a_cut_off_file_ends_the_stream_after_what_is_sound(tmp_path, name):
    path = write(tmp_path, "mav0", tiny_stream())
    (path / name).write_bytes((path / name).read_bytes()[:-30])
    stream = []
    with pytest.raises(InputError, match=f"{name} is cut off"):
        stream.extend(open_recording(path).stream())
    assert len(frames_of(stream)) >= 9


def test_unreadable_truth_is_only_a_warning(tmp_path):
    path = write(tmp_path, "mav0", tiny_stream(), truth=tiny_truth())
    (path / "state_groundtruth_estimate0" / "data.csv").write_text("lost")
    recording = open_recording(path)
    assert recording.truth is None
    assert [fault.code for fault in recording.faults] == ["truth_unreadable"]


def test_a_zip_is_read_in_place_and_image_names_stay_in_their_folder(tmp_path):
    path = write(tmp_path, "zip", tiny_stream())
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("../outside.txt", "text")
    before = sorted(tmp_path.parent.glob("*")), sorted(tmp_path.rglob("*"))
    assert len(frames_of(open_recording(path).stream())) == 10
    assert (sorted(tmp_path.parent.glob("*")), sorted(tmp_path.rglob("*"))) == before
    root = tmp_path / "vol été 1" / "mav0"
    (root / "cam0" / "data" / f"{START_NS}.png").rename(root / "moved.png")
    (root / "cam0" / "data.csv").write_text(f"{START_NS},../../moved.png\n")
    with pytest.raises(InputError, match=r"cam0/data/moved\.png: no such file"):
        open_recording(root)


def test_a_writer_neither_replaces_a_recording_nor_leaves_half_of_one(tmp_path):
    def broken():
        yield from tiny_stream(2)
        raise InputError("The source broke.")

    with pytest.raises(InputError, match="broke"):
        write_asl(tmp_path / "half", RIG, broken())
    assert not any(tmp_path.iterdir())
    path = write(tmp_path, "asl", tiny_stream(2))
    with pytest.raises(InputError, match="exists already"):
        write_bag(path, RIG, tiny_stream(2))


def grey_from_raw(data, encoding, width, height, step, is_bigendian=False):
    layout = {"width": width, "height": height, "step": step, "is_bigendian": is_bigendian}
    return to_grey(image_of(SimpleNamespace(data=data, encoding=encoding, **layout)))


def test_image_encodings_give_the_same_grey():
    grey = frames_of(tiny_stream(1))[0].left
    deep, colour = grey.astype(np.uint16), np.dstack([grey] * 3)
    forms = [
        ("8UC1", np.pad(grey, ((0, 0), (0, 16)))),
        ("mono16", deep * 257),
        ("mono16", (deep << 8).astype(">u2")),
        ("16UC1", deep << 4),
        ("bgr8", colour),
        ("rgba8", np.dstack([colour, grey])),
        ("yuv422_yuy2", np.dstack([grey, np.full_like(grey, 128)])),
    ]
    for encoding, image in forms:
        decoded = grey_from_raw(image.tobytes(), encoding, 80, 64, image.strides[0], image.dtype.byteorder == ">")
        np.testing.assert_array_equal(decoded, grey, err_msg=encoding)
        assert decoded.flags.c_contiguous and decoded.flags.writeable
    red = np.full((4, 4, 3), (255, 0, 0), np.uint8).tobytes()
    assert [grey_from_raw(red, order, 4, 4, 12)[0, 0] for order in ("rgb8", "bgr8")] == [76, 29]
    with pytest.raises(InputError, match="32FC1"):
        grey_from_raw(red, "32FC1", 4, 3, 16)
    with pytest.raises(InputError, match="48 bytes"):
        grey_from_raw(red, "mono8", 80, 64, 80)


def test_16_bit_files_are_read_and_huge_ones_refused(tmp_path):
    path = write(tmp_path, "mav0", tiny_stream(2))
    for file in path.rglob("*.png"):
        file.write_bytes(cv2.imencode(".png", cv2.imdecode(np.fromfile(file, np.uint8), 0).astype(np.uint16) << 8)[1])
    assert contents(open_recording(path).stream()) == contents(tiny_stream(2))
    (path / "cam0" / "data" / f"{START_NS}.png").write_bytes(cv2.imencode(".png", np.zeros((2, 9000), np.uint8))[1])
    with pytest.raises(InputError, match="limit of 8192 pixels"):
        open_recording(path)


def test_real_euroc_folders(real):
    stereo, mono = open_recording(real("mh01_stereo")), open_recording(real("mh05_mono"))
    assert (stereo.frame_count, mono.frame_count) == (600, 585)
    assert_same_rig(stereo.rig, EUROC.rig())
    assert_same_rig(mono.rig, EUROC.rig("mono"))
    assert stereo.rig.imu == EUROC.imu
    assert stereo.truth.rows()[0, :3].tolist() == [4.678424, -1.760459, 0.986156]
