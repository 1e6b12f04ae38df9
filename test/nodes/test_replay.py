"""`replay` as a user runs it, watched by an outside node."""

import json
import os
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from ros_graph import DEADLINE_S, PLUMB, Process, d435i_walk, is_alive, outsider, shown, trajectory_of, triangle_count

# isort: split
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import Image, PointCloud2
from visualization_msgs.msg import MarkerArray

from plumb_vio import cli
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import read_trajectory
from plumb_vio.recordings.writers import write_bag
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import cached_recording

WITHOUT_DEPTH = NODES.keys() - {"dense_mapper"}
TOPICS = {
    **dict.fromkeys(("odometry", "visual_odometry"), Odometry),
    **dict.fromkeys(("mesh", "planes", "lines"), MarkerArray),
    **{"path": Path, "points": PointCloud2, "tracks_image": Image},
}


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="module")
def replayed(short_flight, tmp_path_factory):
    out = tmp_path_factory.mktemp("replayed")
    with outsider() as user, Process([*PLUMB, "replay", short_flight, "--out", out], out / "log") as replay:
        for topic, kind in TOPICS.items():
            user.listen(kind, f"/plumb/{topic}")
        user.wait(lambda: all(map(replay.pid_of, WITHOUT_DEPTH)) or replay.has_ended)
        children = {name: replay.pid_of(name) for name in WITHOUT_DEPTH}
        user.wait(lambda: replay.has_ended)
        assert replay.popen.returncode == 0, replay.output
        user.drain()
    heard = {topic: user.heard[f"/plumb/{topic}"] for topic in TOPICS}
    return SimpleNamespace(out=out, children=children, recording=open_recording(short_flight), **heard)


def test_it_loses_nothing_and_writes_the_same_files_as_run(replayed, short_flight, tmp_path):
    with Process([*PLUMB, "run", short_flight, "--out", tmp_path], tmp_path / "log") as run:
        assert run.popen.wait(DEADLINE_S) == 0
    assert {path.name for path in replayed.out.iterdir()} == {path.name for path in tmp_path.iterdir()}
    ours, theirs = summary_of(replayed.out), summary_of(tmp_path)
    assert (ours["frames"], ours["poses"], ours["warnings"]) == (theirs["frames"], theirs["poses"], [])
    assert ours["cpu_ms_per_frame"].keys() == theirs["cpu_ms_per_frame"].keys()
    assert min(ours["cpu_ms_per_frame"].values()) > 0.0
    assert ours["triangles"] == pytest.approx(theirs["triangles"], rel=0.2)
    one, other = (read_trajectory(out / "odometry.tum").world_T_body for out in (replayed.out, tmp_path))
    assert np.abs(one - other).max() < 0.01  # planes come back a keyframe earlier or later


def test_each_stage_is_a_process_and_none_is_left(replayed):
    pids = set(replayed.children.values()) - {None}
    assert len(pids) == 5 and not any(map(is_alive, pids))


def test_odometry_comes_at_the_imu_s_rate_and_agrees_with_the_truth(replayed):
    trajectory = trajectory_of(replayed.odometry)
    assert len(trajectory.stamps_ns) > 600
    assert set(np.diff(trajectory.stamps_ns)) == {5_000_000}
    assert score_trajectory(trajectory, replayed.recording.truth).ate_m < 0.03


def test_visual_odometry_is_the_file_s_and_both_have_a_covariance(replayed):
    written, heard = read_trajectory(replayed.out / "odometry.tum"), trajectory_of(replayed.visual_odometry)
    count = len(heard.stamps_ns)  # from when DDS had found the subscriber, for which a replay does not wait
    assert count > 60
    np.testing.assert_array_equal(heard.stamps_ns, written.stamps_ns[-count:])
    np.testing.assert_allclose(heard.world_T_body, written.world_T_body[-count:], atol=1e-5)
    for message in replayed.odometry[-1], replayed.visual_odometry[-1]:
        assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_link")
        for covariance in message.pose.covariance, message.twist.covariance:
            assert 0.0 < np.linalg.eigvalsh(covariance.reshape(6, 6)).min() < 0.01


def test_a_viewer_ends_with_all_that_the_files_hold(replayed):
    summary = summary_of(replayed.out)
    assert triangle_count(replayed.mesh) == summary["triangles"] > 50
    assert len(shown(replayed.planes)) == summary["planes"]
    assert sum(len(marker.points) for marker in shown(replayed.lines).values()) == 2 * summary["lines"]
    assert replayed.points[-1].width == summary["points"]
    assert replayed.path[-1].header.frame_id == "map" and replayed.path[-1].poses
    assert (replayed.tracks_image[-1].encoding, replayed.tracks_image[-1].width) == ("bgr8", 752)


def test_composed_nodes_get_a_recording_s_wheels_and_name_their_wrong_sign(tmp_path):
    folder = shutil.copytree(cached_recording(Scenario("drive", duration_s=5.0, wheels=True)), tmp_path / "drive")
    table = folder / "mav0/wheel0/data.csv"
    header, *rows = table.read_text().splitlines()
    reversed_rows = [f"{stamp},{-float(speed)},{rate}" for stamp, speed, rate in (row.split(",") for row in rows)]
    table.write_text("\n".join([header, *reversed_rows]))
    command = [*PLUMB, "replay", folder, "--composed", "--out", tmp_path / "out"]
    with outsider(), Process(command, tmp_path / "log") as replay:
        assert replay.popen.wait(DEADLINE_S) == 0
    summary = summary_of(tmp_path / "out")
    assert [warning["code"] for warning in summary["warnings"]] == ["wheels"] and summary["triangles"] > 0
    assert summary["accuracy"]["odometry"]["ate_m"] < 0.05


def test_real_images_from_a_ros_1_bag(real, tmp_path):
    recording, bag = open_recording(real("mh01_stereo"), duration_s=6.0), tmp_path / "MH_01.bag"
    write_bag(bag, recording.rig, recording.stream(), storage="ros1", layout="euroc")
    with outsider(), Process([*PLUMB, "replay", bag, "--out", tmp_path], tmp_path / "log") as replay:
        assert replay.popen.wait(DEADLINE_S) == 0
    trajectory = read_trajectory(tmp_path / "odometry.tum")
    assert len(trajectory.stamps_ns) >= 100 and summary_of(tmp_path)["warnings"] == []
    assert score_trajectory(trajectory, recording.truth).ate_m < 0.015


def test_real_depth_without_an_imu_gives_the_files_of_run_and_odometry_at_each_image(real, tmp_path):
    recording, ours, theirs = [real("tum_fr1_rpy"), "--duration", 2], tmp_path / "replay", tmp_path / "run"
    with outsider() as user, Process([*PLUMB, "replay", *recording, "--out", ours], tmp_path / "log") as replay:
        user.listen(Odometry, "odometry")
        assert cli.main(list(map(str, ["run", *recording, "--out", theirs]))) == 0
        user.wait(lambda: replay.has_ended)
        assert replay.popen.returncode == 0
        user.drain()
    assert {path.name for path in ours.iterdir()} == {path.name for path in theirs.iterdir()} > {"dense.ply"}
    assert summary_of(ours)["cpu_ms_per_frame"].keys() == summary_of(theirs)["cpu_ms_per_frame"].keys()
    assert (ours / "dense.ply").stat().st_size == pytest.approx((theirs / "dense.ply").stat().st_size, rel=0.1)
    one, other = (read_trajectory(out / "trajectory.tum") for out in (ours, theirs))
    assert np.abs(one.world_T_body - other.world_T_body).max() < 0.01
    heard = trajectory_of(user.heard["odometry"]).stamps_ns
    assert len(heard) > 10 and set(np.diff(np.searchsorted(one.stamps_ns, heard))) == {1}


@pytest.mark.parametrize(
    ("ending", "options"),
    [("interrupted", []), ("killed", ["--set=loops.enabled=false", "--rate=1"]), ("node killed", ["--no-imu"])],
)
def test_no_process_is_left_however_it_ends(tmp_path, ending, options):
    command = [*PLUMB, "replay", d435i_walk(), "--out", tmp_path, "--set=dense.enabled=false", *options]
    with outsider() as user, Process(command, tmp_path / "log") as replay:
        user.listen(Odometry, "/plumb/visual_odometry")
        user.wait(lambda: len(user.heard["/plumb/visual_odometry"]) > 40)
        children = replay.children()
        if ending == "interrupted":
            os.killpg(replay.popen.pid, signal.SIGINT)  # as the terminal does
        else:
            os.kill(replay.popen.pid if ending == "killed" else replay.pid_of("smoother"), signal.SIGKILL)
        user.wait(lambda: replay.has_ended and not any(map(is_alive, children)))
    assert len(children) == (4 if ending == "killed" else 5)
    assert replay.popen.returncode == {"interrupted": 0, "killed": -signal.SIGKILL, "node killed": 1}[ending]
    assert "Traceback" not in replay.output
    if ending != "killed":
        assert 20 <= summary_of(tmp_path)["poses"] < 3000
        assert summary_of(tmp_path)["points"] > 0 and (tmp_path / "map.plumb").is_file()
