"""KITTI's folders, videos, loose images and archives give the stream that was written, or say what is missing."""

import gc
import io
import json
import shutil
import tarfile
import tempfile
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import calibration_files as tools
from calibration_files import words, write_files
from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.cli import main
from plumb_vio.errors import InputError
from plumb_vio.recordings import open_recording, read_truth
from plumb_vio.records import Frame, ImuSamples, WheelSamples
from saved_forms import ANY_TEXT, damaged
from tiny_recordings import (
    RIG,
    START_NS,
    assert_same_rig,
    contents,
    frames_of,
    tiny_stream,
    tiny_truth,
    write,
    write_tum_folder,
)

MONO = RIG.mono()
RGBD = RIG.rgbd().without_imu()


def save_images(folder, images, names):
    folder.mkdir(parents=True, exist_ok=True)
    for image, name in zip(images, names, strict=False):
        cv2.imwrite(str(folder / name), image)


def samples_of(stream):
    return [(int(each.stamps_ns[0]), each.gyro[0], each.accel[0]) for each in stream if isinstance(each, ImuSamples)]


def codes(recording):
    return [fault.code for fault in recording.faults]


def write_dso(root, stream):
    frames = frames_of(stream)
    save_images(root / "cam0" / "images", [f.left for f in frames], [f"{f.stamp_ns}.png" for f in frames])
    times = "".join(f"{f.stamp_ns} {f.stamp_ns / 1e9:.6f} 4.5\n" for f in frames)
    write_files(root / "cam0", {"times.txt": times} | tools.dso(MONO))
    imu = "".join(f"{stamp_ns} {words(gyro)} {words(accel)}\n" for stamp_ns, gyro, accel in samples_of(stream))
    chain = f"cam0:\n  T_cam_imu: {np.linalg.inv(MONO.body_T_cameras[0]).tolist()}\n"
    write_files(root, {"imu.txt": "# timestamp[ns] w.x w.y w.z a.x a.y a.z\n" + imu, "camchain.yaml": chain})
    return root


def write_kitti_raw(day, stream, every=1):
    def dated(stamps_ns):
        return "".join(str(np.datetime64(stamp_ns, "ns")).replace("T", " ") + "\n" for stamp_ns in stamps_ns)

    drive, frames, samples = day / "drive_0001_extract", frames_of(stream), samples_of(stream)[::every]
    write_files(day, tools.kitti_raw(RIG))
    for number, side in enumerate(("left", "right")):
        names = [f"{row:010d}.png" for row in range(len(frames))]
        save_images(drive / f"image_0{number}" / "data", [getattr(f, side) for f in frames], names)
        write_files(
            drive / f"image_0{number}", {"timestamps.txt": dated(f.stamp_ns + 4_000_000 * number for f in frames)}
        )
    write_files(drive / "oxts", {"timestamps.txt": dated(sample[0] for sample in samples)})
    for row, (_, gyro, accel) in enumerate(samples):
        packet = [49.0 + 1e-6 * row, 8.4, 110.0, 0, 0, np.pi / 2, *[7] * 5, *accel, 7, 7, 7, *gyro, *[7] * 10]
        write_files(drive / "oxts" / "data", {f"{row:010d}.txt": words(packet)})
    return drive


def write_kitti_odometry(dataset, stream, first=0):
    root, frames = dataset / "sequences" / "06", frames_of(stream)
    for number, side in enumerate(("left", "right"), first):
        save_images(root / f"image_{number}", [getattr(f, side) for f in frames], [f"{n:06d}.png" for n in range(99)])
    offsets = (0.0, -0.54, 0.06, -0.47)
    calib = "".join(f"P{n}: {words([60, 0, 40, 60 * x, 0, 60, 32, 0, 0, 0, 1, 0])}\n" for n, x in enumerate(offsets))
    write_files(root, {"calib.txt": calib, "times.txt": "".join(f"{0.1 * n:e}\n" for n in range(len(frames)))})
    poses = tiny_truth(len(frames)).world_T_body
    write_files(dataset / "poses", {"06.txt": "".join(words(pose[:3]) + "\n" for pose in poses)})
    return root


def write_video(path, frames, rate_hz=20):
    writer = cv2.VideoWriter(
        str(path), cv2.VideoWriter_fourcc(*("FFV1" if path.suffix == ".mkv" else "mp4v")), rate_hz, (80, 64)
    )
    for frame in frames:
        writer.write(cv2.cvtColor(frame.left, cv2.COLOR_GRAY2BGR))
    writer.release()
    return path


def test_a_dso_folder(tmp_path):
    stream = tiny_stream(4, MONO)
    root = write_dso(tmp_path, stream)
    (root / "lidar.csv").write_text("1,2")
    for path in (root, root / "cam0"):
        recording = open_recording(path)
        assert contents(recording.stream()) == contents(stream)
        np.testing.assert_allclose(recording.rig.cameras[0].intrinsics, MONO.cameras[0].intrinsics)
        np.testing.assert_allclose(recording.rig.body_T_cameras, MONO.body_T_cameras, atol=1e-9)
    assert open_recording(root).not_used == (f"lidar.csv in {root}",)


def test_a_kitti_drive(tmp_path):
    stream = tiny_stream(4)
    recording = open_recording(write_kitti_raw(tmp_path / "a", stream))
    assert contents(recording.stream()) == contents(stream)
    assert_same_rig(recording.rig, RIG)
    np.testing.assert_allclose(recording.truth.positions[10], (0.0, 1.113, 0.0), atol=1e-3)  # 1e-5 degrees north
    np.testing.assert_allclose(recording.truth.world_T_body[0, :3, 0], (0, 1, 0), atol=1e-9)
    synced = open_recording(write_kitti_raw(tmp_path / "b", stream, every=20))
    assert not synced.rig.has_imu and "only 10 Hz" in synced.not_used[0] and not synced.faults
    np.testing.assert_allclose(
        synced.truth.world_T_body[0], recording.truth.world_T_body[0] @ RIG.body_T_cameras[0], atol=1e-9
    )


@pytest.mark.parametrize(("first", "baseline_m", "left_m"), [(0, 0.54, 0.0), (2, 0.53, -0.06)])
def test_a_kitti_sequence(tmp_path, first, baseline_m, left_m):
    stream = tiny_stream(4)
    root = write_kitti_odometry(tmp_path, stream, first)
    recording = open_recording(root)
    expected = [replace(frame, stamp_ns=n * 10**8) for n, frame in enumerate(frames_of(stream))]
    assert contents(recording.stream()) == contents(expected)
    assert recording.rig.body_T_cameras[1][:3, 3] == pytest.approx((baseline_m, 0, 0))
    true_positions = tiny_truth(4).world_T_body @ (left_m, 0, 0, 1)
    for truth in (root, tmp_path / "poses" / "06.txt"):
        np.testing.assert_allclose(read_truth(truth).positions, true_positions[:, :3], atol=1e-9)
    (root / "calib.txt").unlink()
    with pytest.raises(InputError, match=r"needs KITTI's calib\.txt"):
        open_recording(root)


def test_an_open3d_folder(tmp_path):
    frames = tiny_stream(11, RGBD)
    save_images(tmp_path / "color", [f.colour for f in frames], [f"{n}.png" for n in range(11)])
    save_images(
        tmp_path / "depth", [np.rint(1000 * f.depth).astype(np.uint16) for f in frames], [f"{n}.png" for n in range(11)]
    )
    lens = {"width": 80, "height": 64, "intrinsic_matrix": [60, 0, 0, 0, 61, 0, 40.5, 31.5, 1]}
    (tmp_path / "camera_intrinsic.json").write_text(json.dumps(lens))
    recording = open_recording(tmp_path)
    assert contents(recording.stream()) == contents(replace(f, stamp_ns=n * 10**9 // 30) for n, f in enumerate(frames))
    assert recording.rig.cameras[0].intrinsics == (60, 61, 40.5, 31.5) and codes(recording) == ["stamps_assumed"]


def test_a_video_with_stamps_and_the_imu_in_two_tables(tmp_path):
    stream = tiny_stream(6, MONO)
    video = write_video(tmp_path / "walk.mkv", frames_of(stream))
    samples = samples_of(stream)
    gyro = "time,seconds_elapsed,z,y,x\n" + "".join(f"{t},0,{w[2]},{w[1]},{w[0]}\n" for t, w, _ in samples)
    accel = "".join(
        f"{t // 1000 + late},{(t // 1000 + late - START_NS // 1000) / 1e6},0,9.8\n"
        for t, _, _ in samples[::3]
        for late in [1500]
    )
    write_files(tmp_path, {"Gyroscope.csv": gyro, "walk_accel.csv": accel})
    with pytest.raises(InputError, match=r"no stamps on the clock of .*Add a times\.txt"):
        open_recording(video)
    write_files(tmp_path, {"frame_timestamps.txt": "".join(f"{f.stamp_ns}\n" for f in frames_of(stream))})
    with pytest.raises(InputError, match="T_cam_imu"):
        open_recording(video)
    write_files(tmp_path, {"rig.yaml": kalibr_text(MONO)})
    for path in (video, tmp_path):
        read = list(open_recording(path).stream())
        assert contents(frames_of(read)) == contents(frames_of(stream))
        gyros = np.concatenate([each.gyro for each in read if isinstance(each, ImuSamples)])
        np.testing.assert_array_equal(gyros, [w for _, w, _ in samples[1 : 1 + len(gyros)]])
        for each in read[::2]:
            np.testing.assert_allclose(each.accel[:, 0], (each.stamps_ns - START_NS) / 1e9, atol=1e-6)
    assert contents(frames_of(open_recording(video, start_s=0.1).stream())) == contents(frames_of(stream)[2:])
    write_files(tmp_path, {"frame_timestamps.txt": f"{START_NS}\n"})
    with pytest.raises(InputError, match=r"1 stamps, but .* has 6 images"):
        open_recording(video)


def test_a_bare_video_gets_its_own_times_and_a_guessed_lens(tmp_path):
    recording = open_recording(write_video(tmp_path / "clip.MP4", frames_of(tiny_stream(5)), rate_hz=25))
    assert [frame.stamp_ns for frame in recording.stream()] == [n * 40_000_000 for n in range(5)]
    assert codes(recording) == ["lens_guessed"] and "a guess" in recording.calibration_origins["cameras"]
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile clip.MP4\n")
    with pytest.raises(InputError, match="no video"):
        open_recording(tmp_path / "list.mp4")


@pytest.mark.parametrize("focal_px", [380.0])
def test_the_guessed_focal_length_follows_the_motion(tmp_path, focal_px):
    generator = np.random.default_rng(0)
    points = generator.uniform((-9, -5, 3), (9, 5, 9), (2500, 3))
    for index in range(36):
        turn = Rotation.from_rotvec([0.25 * np.sin(index / 5), 0.4 * np.sin(index / 7), 0.0])
        seen = turn.apply(points - (0.03 * index, 0.0, 0.0))
        image = np.zeros((240, 320), np.uint8)
        for u, v in np.rint(16 * (focal_px * seen[:, :2] / seen[:, 2:] + (159.5, 119.5)))[seen[:, 2] > 1].astype(int):
            cv2.circle(image, (u, v), 30, 255, -1, cv2.LINE_AA, 4)
        save_images(tmp_path, [cv2.GaussianBlur(image, (5, 5), 0)], [f"frame{index}.png"])
    assert open_recording(tmp_path).rig.cameras[0].focal_px == pytest.approx(focal_px, rel=0.1)


@pytest.mark.parametrize("name", ["{seconds}.{fraction:09d}.png", "img_{stamp_ns}.png"])
def test_images_that_are_named_by_their_stamps(tmp_path, name):
    frames = tiny_stream(4, MONO.without_imu())
    names = [name.format(stamp_ns=f.stamp_ns, seconds=f.stamp_ns // 10**9, fraction=f.stamp_ns % 10**9) for f in frames]
    save_images(tmp_path / "images", [f.left for f in frames], names)
    write_files(tmp_path, {"K.txt": "60 0 40\n0 60 32\n0 0 1\n"})
    for path in (tmp_path, tmp_path / "images"):
        assert contents(open_recording(path).stream()) == contents(frames) and not open_recording(path).faults


@pytest.mark.parametrize("layout", [write_dso, write_kitti_raw, write_kitti_odometry])
def test_its_text_files_may_be_saved_in_any_way_or_damaged(tmp_path, layout):
    root = layout(tmp_path, tiny_stream(2, MONO if layout is write_dso else RIG, imu_margin_s=0.0))
    expected = contents(open_recording(root).stream())
    texts = {path: path.read_text() for path in sorted(tmp_path.rglob("*.txt"))}
    for save in ANY_TEXT.values():
        for path, text in texts.items():
            path.write_bytes(save(text.rstrip() + "\n"))
        recording = open_recording(root)
        assert contents(recording.stream()) == expected and not recording.faults
    generator = np.random.default_rng(5)
    for path, text in [*texts.items()] * (60 // len(texts)):
        path.write_bytes(damaged(text.encode(), generator))
        with suppress(InputError):
            assert all(frame.left.shape == (64, 80) for frame in frames_of(open_recording(root).stream()))
        path.write_text(text)


@pytest.mark.parametrize("form", ["gztar", "tar", "xztar"])
def test_a_tar_archive_is_unpacked_for_as_long_as_it_is_read(tmp_path, monkeypatch, form):
    folder = write_tum_folder(tmp_path / "desk", tiny_stream(3, RGBD))
    archive = shutil.make_archive(tmp_path / "desk", form, tmp_path, "desk")
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    stream = open_recording(archive).stream()
    gc.collect()
    assert contents(stream) == contents(open_recording(folder).stream())
    assert len(read_truth(archive)) == 10
    del stream
    gc.collect()
    assert not list((tmp_path / "temporary").iterdir())
    with Path(archive).open("r+b") as file:
        file.truncate(20_000)
    with pytest.raises(InputError, match="cut off"):
        open_recording(archive)


def test_an_archive_writes_only_into_its_folder_and_only_so_much(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    with tarfile.open(tmp_path / "stray.tgz", "w:gz") as tar:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
        tar.addfile(link)
        for name in ("../../../up.txt", str(tmp_path / "absolute.txt"), "link/through.txt"):
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
    with pytest.raises(InputError, match="holds no recording"):
        open_recording(tmp_path / "stray.tgz")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["stray.tgz", "temporary"]
    huge = tarfile.TarInfo("rgb.txt")
    huge.size = 2**32
    (tmp_path / "huge.tar").write_bytes(huge.tobuf())
    with zipfile.ZipFile(tmp_path / "huge.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rgb.txt", bytes(2**26 + 1))
    for name in ("huge.tar", "huge.zip"):
        with pytest.raises(InputError, match="200 times its size"):
            open_recording(tmp_path / name)


def test_a_zip_made_on_windows(tmp_path):
    folder = write(tmp_path, "asl", tiny_stream(3))
    with zipfile.ZipFile(tmp_path / "flight.ZIP", "w") as archive:
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            archive.writestr(str(path.relative_to(folder)).replace("/", "\\"), path.read_bytes())
    assert contents(open_recording(tmp_path / "flight.ZIP").stream()) == contents(tiny_stream(3))


def test_an_asl_folder_with_other_spellings_and_further_sensors(tmp_path):
    root = write(tmp_path, "mav0", tiny_stream(3))
    shutil.copytree(root / "cam1", root / "cam2")
    (root / "cam1").rename(root / "Cam1")
    (root / "imu0" / "sensor.yaml").rename(root / "imu0" / "sensor.yml")
    recording = open_recording(root)
    assert contents(recording.stream()) == contents(tiny_stream(3)) and recording.rig.imu == RIG.imu
    assert recording.not_used == (f"cam2 in {root}",)


@pytest.mark.parametrize("use_imu", [True, False])
def test_the_wheel_of_an_asl_folder(tmp_path, use_imu):
    root = write(tmp_path, "mav0", tiny_stream(4))
    imu_T_base = tiny_truth().world_T_body[0]
    rows = "".join(f"{START_NS + n * 20_000_000},{n},{-n}\n" for n in range(-100, 100))
    write_files(root / "wheel0", {"data.csv": rows, "sensor.yaml": f"T_BS: {imu_T_base.tolist()}"})
    newest_ns, speeds = 0, []
    for message in open_recording(root, use_imu=use_imu).stream_with_wheel():
        if isinstance(message, WheelSamples):
            expected = imu_T_base if use_imu else np.linalg.inv(RIG.body_T_cameras[0]) @ imu_T_base
            np.testing.assert_allclose(message.body_T_base, expected, atol=1e-9)
            np.testing.assert_array_equal(message.yaw_rates, -message.speeds)
            newest_ns = message.stamps_ns[-1]
            speeds += message.speeds.tolist()
        assert not isinstance(message, Frame) or newest_ns >= message.stamp_ns
    assert speeds == list(range(-25, 9))


@pytest.mark.parametrize("units_per_m", [1000, 5000])
def test_the_depth_unit_of_a_tum_folder_is_checked(tmp_path, units_per_m):
    depth = np.linspace(0.8, 4.0, 80, dtype=np.float32) * np.ones((64, 1), np.float32)
    frames = [replace(frame, depth=depth * units_per_m / 5000) for frame in tiny_stream(3, RGBD)]
    recording = open_recording(write_tum_folder(tmp_path, frames))
    np.testing.assert_allclose(next(recording.stream()).depth, depth, atol=1e-3)
    assert codes(recording) == ["depth_unit_assumed"] * (units_per_m == 1000)


@pytest.mark.parametrize(
    "arguments", ["run {long} --out {tmp}/o", "run {flight} --out {long}", "check {flight} --calibration {long}"]
)
def test_a_path_that_is_too_long_gets_one_line(tmp_path, capsys, arguments):
    names = {"long": tmp_path / ("x" * 5000), "tmp": tmp_path, "flight": write(tmp_path, "asl", tiny_stream(2))}
    assert main([word.format(**names) for word in arguments.split()]) == 2
    assert "too long" in capsys.readouterr().err
