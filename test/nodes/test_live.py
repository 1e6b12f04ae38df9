"""One `live` graph against the stand-in for the RealSense driver, put through one trouble after another.

The tests run in order, and each leaves the graph tracking. They feed it no faster than it works, whatever the load.
"""

import json
import os
import signal
import sys
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from feeding import Feeder
from ros_graph import DEADLINE_S, PLUMB, Process, d435i_walk, is_alive, outsider, trajectory_of, triangle_count, vector

# isort: split
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from rcl_interfaces.srv import DescribeParameters
from scipy.spatial import KDTree
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from plumb_vio.mapping import map_file
from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.nodes.stand_in import StandIn
from plumb_vio.nodes.transport.channels import latched
from plumb_vio.nodes.transport.runtime import ros_time, stamp_of
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.settings import Settings

ODOMETRY = "odometry"


@pytest.fixture(scope="module")
def yesterday(tmp_path_factory):
    """The map of an earlier walk, which began on the far side of the room, with its surfels and its frame."""
    recording, path = open_recording(d435i_walk(), start_s=3.0, duration_s=3.0), tmp_path_factory.mktemp("map") / "map"
    pipeline = Pipeline(recording.rig, Settings())
    last = [step.state for item in recording.stream() for step in pipeline.add(item)][-1]
    pipeline.finish()
    pipeline.loop_closer.save(path)
    map_T_truth = last.world_T_body @ np.linalg.inv(truth_at(recording, last.stamp_ns))
    return SimpleNamespace(path=path, surfels=pipeline.dense_mapper.surfels(2000), map_T_truth=map_T_truth)


def truth_at(recording, stamps_ns):
    return recording.truth.world_T_body[np.searchsorted(recording.truth.stamps_ns, stamps_ns)]


@pytest.fixture(scope="module")
def rig(tmp_path_factory, yesterday):
    out = tmp_path_factory.mktemp("live")
    recording, command = open_recording(d435i_walk()), [*PLUMB, "live", "--out", out, "--load-map", yesterday.path]
    with outsider() as user, Process(command, out / "log") as live:
        rig = Feeder(user, recording)
        rig.live, rig.out = live, out
        user.listen(Odometry, ODOMETRY)
        user.wait(lambda: "[silent]" in user.values("feature_tracker") and len(user.statuses) == len(NODES))
        rig.complaint = user.values("feature_tracker")["[silent]"]
        rig.early_save = user.call(Trigger, "save_map")
        rig.driver = StandIn(user.node, rig.recording.rig, prefix="/camera")
        rig.feed_until_tracking()
        yield rig


def test_without_a_driver_it_says_what_is_missing(rig):
    assert "no camera images" in rig.complaint and "USB 3" in rig.complaint
    assert rig.live.output.count("no camera images") >= 1


def test_a_walk_is_tracked_with_nothing_configured(rig):
    rig.feed(150)
    assert rig.error_since(0) < 0.06
    stamps_ns = trajectory_of(rig.user.heard[ODOMETRY]).stamps_ns
    assert np.median(np.diff(stamps_ns)) == 5_000_000 and np.diff(stamps_ns).min() > 0


def test_diagnostics_give_state_rates_drops_and_latency(rig):
    rig.feed_until(lambda: all(float(rig.user.values(node).get("input_hz", 0)) > 0 for node in NODES))
    assert set(rig.user.statuses) == {f"/plumb/{node}" for node in NODES}
    assert all({"state", "output_hz", "dropped"} <= set(rig.user.values(node)) for node in NODES)
    assert float(rig.user.values("smoother")["latency_p95_ms"]) > 0.0


def test_parameters_are_described(rig):
    names = ["smoother.delay", "frames.base", "calibration"]
    answer = rig.user.call(DescribeParameters, "/plumb/smoother/describe_parameters", names=names)
    assert [each.name for each in answer.descriptors if each.description and each.read_only] == names


def test_the_mesh_is_whole_for_a_late_viewer_and_then_sent_in_parts(rig):
    arrays, paths = rig.user.heard["/plumb/mesh"], rig.user.heard["/plumb/path"]
    rig.user.listen(MarkerArray, "/plumb/mesh")
    rig.user.listen(Path, "/plumb/path")
    rig.user.wait(lambda: arrays and paths)  # with no new image
    assert triangle_count(arrays[:1]) > 100 and len(paths[0].poses) > 5
    rig.feed_until(lambda: any(len(array.markers) < len(arrays[0].markers) - 1 for array in arrays))


def test_it_is_located_in_a_saved_map_and_all_but_the_odometry_moves_there(rig, yesterday):
    user = rig.user
    rig.feed_until(lambda: user.values("loop_closer").get("state") == "running")
    clouds = [user.listen(PointCloud2, topic) for topic in ("dense_map", "points")]
    grid = user.listen(OccupancyGrid, "occupancy", latched(1))  # as Nav2's static layer subscribes

    def error_m(stamped, pose):
        true = yesterday.map_T_truth @ truth_at(rig.recording, stamp_of(stamped) - rig.shift_ns)
        return np.linalg.norm(vector(pose.position) - true[:3, 3])

    def gap_m(topic, step):
        """From yesterday's surfels to the nearest points of a topic's last cloud."""
        points = np.frombuffer(user.heard[topic][-1].data, np.float32).reshape(-1, step)[:, :3]
        return np.median(KDTree(points).query(yesterday.surfels.positions)[0])

    user.wait(lambda: all(user.heard[topic] for topic in ("dense_map", "points", "occupancy")))
    rig.feed_until(lambda: max(error_m(each, each.pose) for each in user.heard["/plumb/path"][-1].poses) < 0.2)
    user.wait(lambda: (gap_m("dense_map", 4) < 0.06 and gap_m("points", 3) < 0.25) or rig.feed(15))
    assert set(user.heard["occupancy"][-1].data) == {-1, 0, 100}
    assert {user.heard[topic][-1].header.frame_id for topic in ("dense_map", "occupancy")} == {"map"}
    assert error_m(rig.poses[-1], rig.poses[-1].pose.pose) > 0.5 and rig.error_since(0) < 0.06
    for subscription in *clouds, grid:
        user.node.destroy_subscription(subscription)


def test_save_map_writes_the_extended_map(rig, yesterday):
    assert not rig.early_save.success and "no place has been seen" in rig.early_save.message
    answer = rig.user.call(Trigger, "save_map")
    assert answer.success and str(rig.out / "map.plumb") in answer.message
    map_file.read(rig.out / "map.plumb")
    assert (rig.out / "map.plumb").stat().st_size > yesterday.path.stat().st_size
    (rig.out / "map.plumb").unlink()


def test_other_encodings_and_padded_rows_carry_on(rig):
    def send(frame):
        encoding = ("8UC1", "mono16", "bgr8", "mono8")[len(rig.poses) % 4]
        for publisher, image in zip(rig.driver.sensors.images, (frame.left, frame.right), strict=True):
            pixels = {"mono16": image.astype("<u2") << 8, "bgr8": np.dstack([image] * 3)}.get(encoding, image)
            rows = np.pad(pixels.reshape(480, -1).view(np.uint8), ((0, 0), (0, 16)))
            message = Image(height=480, width=848, encoding=encoding, step=rows.shape[1], data=rows.tobytes())
            message.header.stamp = ros_time(frame.stamp_ns)
            publisher.publish(message)

    count = len(rig.poses)
    rig.feed(30, send)
    assert len(rig.poses) >= count + 25
    assert rig.error_since(count) < 0.02


def test_images_unlike_the_calibration_are_refused_by_both_sizes(rig):
    def send(frame):
        rig.driver.send(replace(frame, left=cv2.resize(frame.left, (640, 480))))

    rig.feed_until(lambda: "[image_size]" in rig.user.values("feature_tracker"), send, patience_s=0.1)
    assert all(size in rig.user.values("feature_tracker")["[image_size]"] for size in ("640x480", "848x480"))
    rig.feed_until_tracking()


def test_a_stream_that_stops_is_named_and_taken_up_again(rig):
    def is_said():
        return "infra2" in rig.user.values("feature_tracker").get("[silent]", "").partition(" ")[0]

    rig.feed_until(is_said, lambda frame: rig.driver.send(replace(frame, right=None)))
    rig.feed_until(lambda: "[silent]" not in rig.user.values("feature_tracker"))


def test_a_tracker_that_falls_behind_sheds_images_and_says_so(rig):
    dropped, tracker = int(rig.user.values("feature_tracker")["dropped"]), rig.live.pid_of("feature_tracker")

    def stall():
        os.kill(tracker, signal.SIGSTOP)
        rig.feed(12, patience_s=0.0)
        os.kill(tracker, signal.SIGCONT)
        rig.feed(1, patience_s=0.5)

    rig.user.wait(lambda: "[lag]" in rig.user.values("feature_tracker") or stall())
    assert int(rig.user.values("feature_tracker")["dropped"]) > dropped
    assert rig.user.values("imu_preintegrator")["dropped"] == "0"
    rig.feed_until_tracking()


def test_the_reset_service_works_in_motion_without_a_jump(rig):
    resets, count = int(rig.user.values("smoother")["resets"]), len(rig.user.heard[ODOMETRY])
    assert rig.user.call(Trigger, "/plumb/reset").success
    rig.feed_until(lambda: int(rig.user.values("smoother")["resets"]) > resets and rig.state == "tracking")
    positions = trajectory_of(rig.user.heard[ODOMETRY][count:]).world_T_body[:, :3, 3]
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.05


@pytest.mark.parametrize(
    "nodes",
    [["imu_preintegrator", "loop_closer"], ["feature_tracker", "mesh_detector"], ["smoother", "dense_mapper"]],
    ids=str,
)
def test_a_killed_node_is_started_again_and_the_graph_recovers(rig, nodes):
    pids, count = [rig.live.pid_of(node) for node in nodes], len(rig.poses)
    rig.user.drain()  # Fast DDS can spin for ever on the shared memory of a process that died in mid-message
    resets = int(rig.user.values("smoother")["resets"])
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    rig.feed(5, patience_s=0.1)
    rig.user.wait(lambda: all(rig.live.pid_of(node) not in (*pids, None) for node in nodes))
    rig.user.drain()
    rig.user.statuses.clear()
    rig.user.wait(lambda: all(map(rig.user.values, nodes)))
    rig.feed_until_tracking()
    rig.feed_until(lambda: all(float(rig.user.values(node)["output_hz"]) > 0.0 for node in nodes))
    rig.feed_until(lambda: int(rig.user.values("smoother")["resets"]) >= resets + ("smoother" in nodes))
    recovered = len(rig.poses)
    rig.feed(15)
    assert rig.error_since(recovered) < 0.03
    around = trajectory_of(rig.poses[count - 1 :])
    assert np.diff(around.stamps_ns).min() > 0
    steps_m = np.linalg.norm(np.diff(around.world_T_body[:, :3, 3], axis=0), axis=1)
    assert (steps_m < 0.2 + 2e-9 * np.diff(around.stamps_ns)).all()  # so it went on in the same world


def test_a_looped_recording_is_said_and_clears_the_markers(rig):
    arrays, paths, last_ns = rig.user.heard["/plumb/mesh"], rig.user.heard["/plumb/path"], stamp_of(rig.poses[-1])
    count = len(arrays)
    rig.rewind()
    rig.feed_until(lambda: "[time_jump]" in rig.user.values("imu_preintegrator"))
    rig.feed_until(lambda: len(paths[-1].poses) > 0 and stamp_of(paths[-1]) < last_ns - 5e9)
    assert max(map(stamp_of, paths[-1].poses)) < last_ns - 5e9
    rig.feed_until_tracking()
    assert stamp_of(rig.user.heard[ODOMETRY][-1]) < last_ns
    rig.user.wait(lambda: any(array.markers[0].action == Marker.DELETEALL for array in arrays[count:]))
    rig.feed_until(lambda: len(paths[-1].poses) > 5)


def test_ctrl_c_writes_the_files_and_ends_every_node(rig):
    children = rig.live.children()
    assert rig.live.interrupt() == 0
    assert len(children) == len(NODES) and not any(map(is_alive, children))
    assert "Traceback" not in rig.live.output
    summary = json.loads((rig.out / "summary.json").read_text())
    assert summary["poses"] > 200 and summary["points"] > 0
    assert all((rig.out / name).stat().st_size > 1000 for name in ("dense.ply", "occupancy.bt", "map.plumb"))


def test_a_misspelt_parameter_ends_a_node_with_the_nearest_one(rig, tmp_path):
    command = [sys.executable, "-m", "plumb_vio.nodes.main", "smoother", "--ros-args", "-p", "smoother.dealy:=0"]
    with Process(command, tmp_path / "log") as node:
        assert node.popen.wait(DEADLINE_S) == 2
    assert node.output.splitlines() == ["smoother: There is no setting 'smoother.dealy'. Did you mean smoother.delay?"]
