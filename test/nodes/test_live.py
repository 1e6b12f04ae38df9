"""One `live` graph against the stand-in for the RealSense driver, put through one trouble after another.

Each test finds the graph tracking, and may run alone or in any order. They feed it no faster than it works.
"""

import os
import signal
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest

from feeding import Feeder, truth_at
from ros_graph import DEADLINE_S, PLUMB, Process, d435i_walk, outsider, shown, trajectory_of, triangle_count

# isort: split
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.nodes.transport.runtime import ros_time, stamp_of
from plumb_vio.recordings import open_recording

ODOMETRY = "odometry"


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    with outsider() as user, Process([*PLUMB, "live"], tmp_path_factory.mktemp("live") / "log") as live:
        rig = Feeder(user, open_recording(d435i_walk()))
        rig.live = live
        user.listen(Odometry, ODOMETRY)
        user.wait(lambda: "[silent]" in user.values("feature_tracker") and len(user.statuses) == len(NODES))
        rig.complaint = user.values("feature_tracker")["[silent]"]
        rig.early_save = user.call(Trigger, "save_map")
        rig.driver = StandIn(user.node, rig.recording.rig, prefix="/camera")
        yield rig


@pytest.fixture
def rig(graph):
    """With nothing heard yet, and no subscription left by another test."""
    graph.feed_until_tracking()
    graph.user.drain()
    for heard in graph.user.heard.values():
        heard.clear()
    graph.feed_until(lambda: graph.poses)
    before = set(graph.user.node.subscriptions)
    yield graph
    for subscription in set(graph.user.node.subscriptions) - before:
        graph.user.node.destroy_subscription(subscription)


def watch_scene(rig):
    """The mesh's and the path's messages, from when the mesh has grown."""
    user = rig.user
    user.listen(MarkerArray, "mesh")
    user.listen(Path, "path")
    arrays = user.heard["mesh"]
    paths = user.heard["path"]
    user.wait(lambda: (arrays and paths and len(paths[-1].poses) > 5 and triangle_count(arrays) > 100) or rig.feed(15))
    return arrays, paths


def test_without_a_driver_it_says_what_is_missing(rig):
    assert "no camera images" in rig.complaint and "USB 3" in rig.complaint
    assert rig.live.output.count("no camera images") >= 1
    assert not rig.early_save.success and "no place has been seen" in rig.early_save.message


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


def test_the_mesh_is_whole_for_a_late_viewer_and_comes_again_for_one_that_has_forgotten_it(rig):
    arrays, _ = watch_scene(rig)
    late = rig.user.heard["/plumb/mesh"]
    rig.user.drain()
    rig.user.listen(MarkerArray, "/plumb/mesh")
    rig.user.wait(lambda: any(array.markers[0].action == Marker.DELETEALL for array in late))  # with no new image
    rig.user.wait(lambda: triangle_count(late) == triangle_count(arrays) > 100)
    count = len(late)  # RViz clears its markers when its fixed frame is changed
    rig.user.wait(lambda: triangle_count(late[count:]) == triangle_count(arrays))
    assert all(len(array.markers) < len(shown(arrays)) for array in late[count:])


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

    def has_shed_and_said_so():  # a new fault is sent at once, a moment before the counts
        values = rig.user.values("feature_tracker")
        return "[lag]" in values and int(values["dropped"]) > dropped

    rig.user.wait(lambda: has_shed_and_said_so() or stall())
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
    arrays, paths = watch_scene(rig)
    rig.feed_until(lambda: stamp_of(rig.poses[-1]) - rig.shift_ns - rig.recording.first_stamp_ns > 8e9)
    last_ns = stamp_of(rig.poses[-1])
    count = len(arrays)
    rig.rewind()
    rig.feed_until(lambda: "[time_jump]" in rig.user.values("imu_preintegrator"))
    rig.feed_until(lambda: len(paths[-1].poses) > 0 and stamp_of(paths[-1]) < last_ns - 5e9)
    assert max(map(stamp_of, paths[-1].poses)) < last_ns - 5e9
    rig.feed_until_tracking()
    assert stamp_of(rig.user.heard[ODOMETRY][-1]) < last_ns
    rig.user.wait(lambda: any(array.markers[0].action == Marker.DELETEALL for array in arrays[count:]))
    rig.feed_until(lambda: len(paths[-1].poses) > 5)


def test_the_covariance_covers_what_is_missed_while_the_preintegrator_is_dead(rig):
    rig.feed(5)
    before = rig.poses[-1]
    pid = rig.live.pid_of("imu_preintegrator")
    rig.user.drain()
    os.kill(pid, signal.SIGKILL)
    rig.feed(60, patience_s=0.0)
    rig.user.statuses.clear()
    rig.user.wait(lambda: "[node_restarted]" in rig.user.values("imu_preintegrator"))
    rig.feed_until_tracking()
    after = rig.poses[-1]
    estimated = trajectory_of([before, after], rig.shift_ns)
    true = truth_at(rig.recording, estimated.stamps_ns)
    expected = estimated.world_T_body[0] @ np.linalg.inv(true[0]) @ true[1]
    sigmas = np.sqrt(after.pose.covariance.reshape(6, 6).diagonal())
    error_m = np.linalg.norm(expected[:3, 3] - estimated.world_T_body[1, :3, 3])
    error_rad = Rotation.from_matrix(expected[:3, :3] @ estimated.world_T_body[1, :3, :3].T).magnitude()
    assert 0.3 < error_m < 3.0 * np.linalg.norm(sigmas[:3])
    assert error_rad < 3.0 * np.linalg.norm(sigmas[3:])


def test_a_misspelt_parameter_ends_a_node_with_the_nearest_one(graph, tmp_path):
    command = [sys.executable, "-m", "plumb_vio.nodes.main", "smoother", "--ros-args", "-p", "smoother.dealy:=0"]
    with Process(command, tmp_path / "log") as node:
        assert node.popen.wait(DEADLINE_S) == 2
    assert node.output.splitlines() == ["smoother: There is no setting 'smoother.dealy'. Did you mean smoother.delay?"]
