"""The command as a user meets it: its files, messages and exit statuses."""

import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from plumb_vio.cli import main, options
from plumb_vio.mapping import map_file
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import read_trajectory
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.records import Frame

FILES = {
    "odometry.tum",
    "states.csv",
    "trajectory.tum",
    "mesh.ply",
    "landmarks.ply",
    "planes.json",
    "calibration.yaml",
    "map.plumb",
}


def plumb_vio(*arguments):
    return main([str(argument) for argument in arguments])


def summary(out):
    return json.loads((out / "summary.json").read_text())


def test_a_folder_and_its_bag_give_the_same_files_which_evaluate_scores(tmp_path, short_flight, capsys):
    recording = open_recording(short_flight, duration_s=3.0)
    write_bag(tmp_path / "bag", recording.rig, recording.stream(), storage="mcap")
    first, second = tmp_path / "first run", tmp_path / "second"
    assert plumb_vio("run", short_flight, "--duration", 3, "--out", first) == 0
    assert str(first / "report.html") in capsys.readouterr().out
    assert {path.name for path in first.iterdir()} == FILES | {"summary.json", "report.html"}
    assert (summary(first)["frames"], summary(first)["warnings"]) == (60, [])
    assert summary(first)["poses"] >= 40 and summary(first)["triangles"] > 50

    calibration = tmp_path / "bag" / "calibration.yaml"  # for both, since a transform's last digit depends on its form
    assert plumb_vio("run", short_flight, "--duration", 3, "--calibration", calibration, "--out", first) == 0
    assert plumb_vio("run", tmp_path / "bag", "--out", second) == 0
    assert [name for name in FILES if (first / name).read_bytes() != (second / name).read_bytes()] == []

    capsys.readouterr()
    assert plumb_vio("evaluate", second, short_flight, "--json") == 0
    ate_m = json.loads(capsys.readouterr().out)["trajectory"]["ate_m"]
    assert ate_m == pytest.approx(summary(first)["accuracy"]["trajectory"]["ate_m"], abs=1e-6)
    assert ate_m < 0.03


def test_a_later_run_without_the_imu_localizes_in_the_map_and_leaves_it_as_it_is(tmp_path, short_flight):
    saved = tmp_path / "map.plumb"
    assert plumb_vio("run", short_flight, "--duration", 3, "--out", tmp_path) == 0
    bodies, data = read_trajectory(tmp_path / "trajectory.tum"), saved.read_bytes()
    later = ("--start", 1.5, "--duration", 1.5, "--no-imu", "--load-map", saved, "--set", "map.extend=false")
    assert plumb_vio("run", short_flight, *later, "--out", tmp_path) == 0
    assert saved.read_bytes() == data and summary(tmp_path)["warnings"] == []
    expected = bodies.world_T_body[-30:] @ np.array(summary(tmp_path)["imu_T_camera"])
    np.testing.assert_allclose(read_trajectory(tmp_path / "trajectory.tum").world_T_body, expected, atol=0.03)


def test_a_recording_that_breaks_midway_keeps_the_poses_so_far(tmp_path, short_flight, capsys):
    shutil.copytree(short_flight, tmp_path / "flight")
    broken = sorted((tmp_path / "flight" / "mav0" / "cam0" / "data").iterdir())[30]
    broken.write_bytes(broken.read_bytes()[:5000])
    assert plumb_vio("run", tmp_path / "flight", "--out", tmp_path) == 2
    assert broken.name in capsys.readouterr().err.splitlines()[-1]
    assert summary(tmp_path)["frames"] == 30
    assert [warning["code"] for warning in summary(tmp_path)["warnings"]] == ["input_broken"]
    assert len(np.loadtxt(tmp_path / "trajectory.tum")) == summary(tmp_path)["poses"] >= 10


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_keeps_what_was_computed(tmp_path, short_flight, monkeypatch, number):
    recording = open_recording(short_flight)

    def stream():
        frames = 0
        for item in recording.stream():
            frames += isinstance(item, Frame)
            if frames == 30:
                signal.raise_signal(number)
            yield item

    monkeypatch.setattr(options, "recording_of", lambda *_: replace(recording, stream=stream))
    assert plumb_vio("run", short_flight, "--out", tmp_path) == 0
    assert summary(tmp_path)["frames"] == 30
    assert len(np.loadtxt(tmp_path / "odometry.tum")) == summary(tmp_path)["poses"] >= 10
    assert map_file.read(tmp_path / "map.plumb", recording.rig)


def test_black_images_give_no_pose_and_status_1(tmp_path, short_flight, capsys):
    recording = open_recording(short_flight, cameras="mono", duration_s=1.0)
    stream = (replace(item, left=0 * item.left) if isinstance(item, Frame) else item for item in recording.stream())
    write_asl(tmp_path / "dark", recording.rig, stream)
    assert plumb_vio("run", tmp_path / "dark", "--out", tmp_path) == 1
    assert "No pose could be estimated from 20 frames" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run {tmp}/absent --out {tmp}/out", "absent: no such file"),
        ("run {tmp} --out {tmp}/out", "holds no recording"),
        ("run {tmp}/notes.txt --out {tmp}/out", "notes.txt is no recording"),
        ("run {tmp}/cut.bag --out {tmp}/out", "cut.bag is cut off"),
        ("run {flight} --out {tmp}/notes.txt/out", "Cannot write into"),
        ("run {flight} --out {tmp}/out --set line.enabled=false", "lines.enabled"),
        ("run {flight} --out {tmp}/out --config {tmp}/absent.yaml", "absent.yaml: no such file"),
        ("run {flight} --out {tmp}/out --start nan", "--start"),
        ("run {flight} --out {tmp}/out --duration -1", "--duration"),
        ("run {flight} --out {tmp}/out --load-map {tmp}/notes.txt", "notes.txt"),
        ("run {flight} --out {tmp}/out --set map.save={tmp}/map --set loops.enabled=false", "loops.enabled"),
        ("run {flight} --out {tmp}/out --set map.save={tmp}/notes.txt/map.plumb", "Cannot write into"),
        ("run {flight} --out {tmp}/out --cameras rgbd", "no depth images"),
        ("run {flight}", "--out"),
        ("evaluate {tmp} {flight}", "no trajectory.tum"),
        ("fly", "invalid choice"),
    ],
)
def test_bad_input_gets_status_2_and_one_line(tmp_path, short_flight, capsys, arguments, message):
    (tmp_path / "notes.txt").write_text("notes")
    if "cut.bag" in arguments:
        (tmp_path / "cut.bag").write_bytes(b"#ROSBAG V2.0\nE")
    assert main([word.format(tmp=tmp_path, flight=short_flight) for word in arguments.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_without_ros_the_verbs_that_need_it_say_so(short_flight):
    program = "import sys; sys.modules['rclpy'] = None; import plumb_vio.__main__"
    result = subprocess.run([sys.executable, "-c", program, "play", short_flight], capture_output=True, text=True)
    assert result.returncode == 2
    assert "needs ROS 2" in result.stderr and "Traceback" not in result.stderr
