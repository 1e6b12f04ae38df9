"""A robot's second day: one composed graph on yesterday's map. Each test begins by loading that map anew."""

from types import SimpleNamespace

import numpy as np
import pytest

from feeding import Feeder, truth_at
from ros_graph import PLUMB, Process, d435i_walk, matrix, outsider, triangle_count

# isort: split
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from nav_msgs.srv import LoadMap
from std_msgs.msg import Bool
from std_srvs.srv import SetBool, Trigger
from visualization_msgs.msg import MarkerArray

from plumb_vio.mapping import map_file
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.nodes.displays.poses import fill_pose
from plumb_vio.nodes.map_follower import with_map
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.nodes.transport.runtime import latched, passing_subscription, stamp_of
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector


@pytest.fixture(scope="module")
def yesterday(tmp_path_factory):
    """The map of an earlier walk, which began on the far side of the room."""
    recording = open_recording(d435i_walk(), start_s=3.0, duration_s=3.0)
    path = tmp_path_factory.mktemp("map") / "my room.plumb"
    pipeline = Pipeline(recording.rig, Settings())
    last = [step.state for item in recording.stream() for step in pipeline.add(item)][-1]
    pipeline.finish()
    path.write_bytes(pipeline.map_bytes())
    return SimpleNamespace(
        path=path,
        map_T_truth=last.world_T_body @ np.linalg.inv(truth_at(recording, last.stamp_ns)),
        triangles=len(pipeline.mesh_detector.mesh().triangles),
        obstacles=np.count_nonzero(pipeline.dense_mapper.occupancy().grid().cells == 100),
    )


@pytest.fixture(scope="module")
def graph(tmp_path_factory, yesterday):
    folder = tmp_path_factory.mktemp("today")
    command = [*PLUMB, "live", "--composed", "--load-map", yesterday.path, f"--set=map.save={folder / 'map.plumb'}"]
    with outsider() as user, Process([*command, "--set=map.save_every_s=0"], folder / "log") as live:
        rig = Feeder(user, open_recording(d435i_walk()))
        rig.live = live
        rig.saved = folder / "map.plumb"
        rig.initial_poses = user.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
        user.listen(PoseWithCovarianceStamped, "pose")
        user.listen(Bool, "ready", latched(1))
        user.listen(OccupancyGrid, "occupancy", latched(1))  # as Nav2's static layer subscribes
        user.listen(MarkerArray, "mesh")
        user.wait(lambda: user.heard["occupancy"] and user.heard["mesh"] and user.heard["ready"])
        rig.at_once = {topic: list(heard) for topic, heard in user.heard.items()}
        rig.driver = StandIn(user.node, rig.recording.rig)
        yield rig


@pytest.fixture
def rig(graph, yesterday):
    user = graph.user
    graph.feed_until_tracking()
    assert user.call(SetBool, "pause", data=False).success
    assert user.call(SetBool, "set_mapping", data=True).success
    answer = user.call(LoadMap, "load_map", map_url=yesterday.path.as_uri())
    assert answer.result == answer.RESULT_SUCCESS
    user.statuses.clear()
    user.wait(lambda: state_of(graph) == "looking for a known place" and not is_ready(graph))
    user.heard["pose"].clear()
    return graph


def state_of(rig):
    return rig.user.values("loop_closer").get("state")


def is_ready(rig):
    return rig.user.heard["ready"][-1].data


def obstacles(grid):
    return np.count_nonzero(np.array(grid.data) == 100)


def true_pose(rig, yesterday, message):
    return yesterday.map_T_truth @ truth_at(rig.recording, stamp_of(message) - rig.shift_ns)


def error_m(rig, yesterday):
    message = rig.user.heard["pose"][-1]
    estimate = matrix(message.pose.pose.position, message.pose.pose.orientation)
    return np.linalg.norm((estimate - true_pose(rig, yesterday, message))[:3, 3])


def locate(rig):
    rig.feed_until(lambda: state_of(rig) == "running" and is_ready(rig) and rig.user.heard["pose"])


def test_the_room_is_published_before_there_is_a_camera(graph, yesterday):
    heard = graph.at_once
    assert obstacles(heard["occupancy"][-1]) == pytest.approx(yesterday.obstacles, rel=0.05)
    assert heard["occupancy"][-1].header.frame_id == "map" and triangle_count(heard["mesh"]) == yesterday.triangles > 50
    assert not heard["ready"][-1].data and not heard.get("pose")


def test_it_is_located_and_saves_the_room_with_what_it_has_added(rig, yesterday):
    user = rig.user
    locate(rig)
    rig.feed_until(lambda: obstacles(user.heard["occupancy"][-1]) > 1.1 * yesterday.obstacles)
    sigmas = np.sqrt(user.heard["pose"][-1].pose.covariance.reshape(6, 6).diagonal())
    assert error_m(rig, yesterday) < min(0.15, 3.0 * np.linalg.norm(sigmas[:3])) and sigmas.max() < 0.5
    assert user.heard["pose"][-1].header.frame_id == "map" and rig.error_since(-30) < 0.06
    assert user.call(Trigger, "save_map").success
    settings = with_map(Settings(), rig.saved)
    assert len(MeshDetector(rig.recording.rig, settings).mesh().triangles) > 0.8 * yesterday.triangles
    cells = DenseMapper(rig.recording.rig, settings).occupancy().grid().cells
    assert np.count_nonzero(cells == 100) > 1.05 * yesterday.obstacles
    sizes = []  # Python would take seconds to read the markers
    viewer = passing_subscription(user.node, MarkerArray, "surface", lambda data: sizes.append(len(data)), 1, raw=True)
    user.wait(lambda: sizes)
    user.node.destroy_subscription(viewer)
    assert sizes[0] > 100_000


def test_an_initial_pose_gives_a_pose_at_once_and_a_bad_one_is_refused(rig, yesterday):
    user = rig.user
    rig.feed(12)  # an initial pose waits for a keyframe in the new map, and none comes while it is paused
    user.statuses.clear()
    rig.feed_until(lambda: float(user.values("loop_closer").get("output_hz", 0)) > 0.0)
    assert user.call(SetBool, "pause", data=True).success  # so that no image can correct it
    rig.feed(3)
    map_T_body = true_pose(rig, yesterday, rig.poses[-1])
    ahead = map_T_body[:3, 2]  # the camera's
    map_T_base = np.eye(4)
    map_T_base[:2, :2] = np.array([[ahead[0], -ahead[1]], [ahead[1], ahead[0]]]) / np.hypot(*ahead[:2])
    message = PoseWithCovarianceStamped()
    for frame, shift_m, said in ("odom", 0.0, "'odom'"), ("map", 50.0, "outside the map"), ("map", 0.4, "Took x"):
        map_T_base[:2, 3] = map_T_body[:2, 3] + (shift_m, 0.0)
        message.header.frame_id = frame
        fill_pose(message.pose.pose, map_T_base)
        count = rig.live.output.count(said)
        rig.initial_poses.publish(message)
        user.wait(lambda: rig.live.output.count(said) > count)  # noqa: B023
    rig.feed(5)
    rig.feed_until(lambda: is_ready(rig) and user.heard["pose"])  # the loop closer may be behind the smoother
    assert error_m(rig, yesterday) == pytest.approx(0.4, abs=0.2) and state_of(rig) != "running"
    assert user.call(SetBool, "pause", data=False).success
    rig.feed_until(lambda: error_m(rig, yesterday) < 0.1)


def test_a_damaged_map_is_refused_and_localizing_leaves_the_map_as_it_is(rig, yesterday, tmp_path):
    user = rig.user
    assert user.call(SetBool, "set_mapping", data=False).success
    locate(rig)
    (tmp_path / "cut.plumb").write_bytes(yesterday.path.read_bytes()[:5000])
    for name, result in ("cut.plumb", 2), ("missing.plumb", 1):
        assert user.call(LoadMap, "load_map", map_url=str(tmp_path / name)).result == result
        user.wait(lambda: name in user.values("loop_closer").get("[map_not_loaded]", ""))  # noqa: B023
    rig.feed(20)
    assert is_ready(rig) and error_m(rig, yesterday) < 0.15
    assert obstacles(user.heard["occupancy"][-1]) == pytest.approx(yesterday.obstacles, rel=0.05)
    assert user.call(Trigger, "save_map").success
    assert len(map_file.atlas_of(map_file.read(rig.saved)).views) <= len(
        map_file.atlas_of(map_file.read(yesterday.path)).views
    )


def test_a_robot_that_has_lost_its_place_says_so_and_withholds_its_pose(rig, yesterday):
    user = rig.user
    locate(rig)
    assert user.call(SetBool, "pause", data=True).success
    rig.feed_until(lambda: 6.6 < (stamp_of(rig.poses[-1]) - rig.shift_ns - rig.recording.first_stamp_ns) / 1e9 % 8 < 7)
    assert user.call(Trigger, "reset").success and user.call(SetBool, "pause", data=False).success
    flags = len(user.heard["ready"])
    rig.feed_until(lambda: "[map_lost]" in user.values("loop_closer"))
    assert not all(flag.data for flag in user.heard["ready"][flags:])
    user.heard["pose"].clear()
    locate(rig)
    assert error_m(rig, yesterday) < 0.15
