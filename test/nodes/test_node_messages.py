"""What the nodes put into messages, checked through rclpy's own serialization."""

import sys
import xml.etree.ElementTree as ET
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import yaml

from ros_graph import matrix, outsider, shown, vector

# isort: split
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.serialization import deserialize_message, serialize_message
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

import plumb_vio
from plumb_vio.calibration.presets import D435I, EUROC
from plumb_vio.errors import Fault, InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.mapping.dense.occupancy import Grid
from plumb_vio.mapping.dense.surface import EMPTY, ColouredMesh
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.nodes.displays import markers
from plumb_vio.nodes.displays.dense import occupancy_grid, surfel_cloud
from plumb_vio.nodes.displays.odometry import OdometryWriter
from plumb_vio.nodes.displays.poses import rigid_at
from plumb_vio.nodes.displays.tf import Broadcaster
from plumb_vio.nodes.inputs.images import image_message, labels_of
from plumb_vio.nodes.inputs.queues import Backlog, Companions, Depths, Patience, Waiting
from plumb_vio.nodes.inputs.wheels import Wheels
from plumb_vio.nodes.playback.player import Sample, timeline
from plumb_vio.nodes.transport.channels import DepthImages, Estimate, Report, Request, Setup
from plumb_vio.nodes.transport.codec import decode, encode
from plumb_vio.nodes.transport.executors import DrainingExecutor, call_soon
from plumb_vio.nodes.transport.image_sender import ImageSender
from plumb_vio.recordings.topics import IMAGE, Topics
from plumb_vio.records import Features, Frame, ImuSamples, State, Status
from plumb_vio.settings import Settings
from plumb_vio.settings.frames import FrameSettings
from plumb_vio.settings.loading import load_settings
from plumb_vio.structure.mesh.tiles import Tile

ROOT = Path(__file__).parents[2]
STAMP_NS = 1_403_636_579_763_555_584


def random_pose(rng):
    return pose(Rotation.random(random_state=rng).as_matrix(), rng.normal(size=3))


def random_state(rng):
    root = rng.normal(size=(15, 15))
    return State(STAMP_NS, random_pose(rng), *rng.normal(size=(4, 3)), root @ root.T, Status.COASTING)


def assert_same(one, other):
    assert type(one) is type(other)
    if is_dataclass(one):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
        assert other.flags.c_contiguous and other.flags.writeable and other.flags.aligned  # or kernels compile again
    else:
        assert one == other


def records():
    rng = np.random.default_rng(0)
    rays = rng.normal(size=(2, 7, 2)).transpose(1, 0, 2)
    rays[3] = np.nan
    return [
        Features(STAMP_NS, True, np.arange(7) + 2**60, rays, rng.normal(size=(7, 2, 2, 2)).astype(np.float32)),
        Estimate(7, STAMP_NS, random_state(rng), None, 2),
        Setup(EUROC.rig(), Topics(("/left", "/right"), ""), (IMAGE, IMAGE)),
        DepthImages(7, 0, b"\xff\x00", None),
        D435I,
        Report("smoother", False, 1, 2, 0.5, (Fault("lag", "5 µs"), Fault("", ""))),
        Report("smoother", True, 0, 0, 0.0, ()),
    ]


@pytest.mark.parametrize("record", records(), ids=lambda record: type(record).__name__)
def test_a_record_crosses_unchanged_as_a_valid_cloud(record):
    cloud = deserialize_message(serialize_message(encode(record)), PointCloud2)
    assert_same(record, decode(type(record), cloud))
    assert len(cloud.data) == cloud.height * cloud.row_step == cloud.width * cloud.point_step
    assert all(field.count >= 1 for field in cloud.fields)


@pytest.mark.parametrize("seed", range(5))
def test_odometry_is_the_base_s_with_its_twist_and_covariance_transformed(seed):
    rng = np.random.default_rng(seed)
    state, body_T_base, rig = random_state(rng), random_pose(rng), replace(EUROC.rig(), has_imu=False)  # so no noise

    def motion(error):
        """The base's pose and twist for a state with this error, the twist by moving the body a little."""
        world_R_body = Rotation.from_rotvec(error[:3]).as_matrix() @ state.world_T_body[:3, :3]
        position, rate = state.world_T_body[:3, 3] + error[3:6], state.angular_velocity - error[12:]
        before, now, after = (
            pose(
                world_R_body @ Rotation.from_rotvec(rate * t).as_matrix(), position + (state.velocity + error[6:9]) * t
            )
            @ body_T_base
            for t in (-1e-4, 0.0, 1e-4)
        )
        change = np.linalg.inv(now) @ (after - before) / 2e-4
        return now, np.r_[change[:3, 3], change[2, 1], change[0, 2], change[1, 0]]

    world_T_base, twist = motion(np.zeros(15))
    columns = []
    for moved, moved_twist in map(motion, 1e-5 * np.eye(15)):
        turn = Rotation.from_matrix(moved[:3, :3] @ world_T_base[:3, :3].T).as_rotvec()
        columns.append(np.r_[(moved - world_T_base)[:3, 3], turn, moved_twist - twist] / 1e-5)
    expected = np.transpose(columns) @ state.covariance @ columns

    message = OdometryWriter("odom", "base_link", body_T_base, rig).message(state)
    np.testing.assert_allclose(
        matrix(message.pose.pose.position, message.pose.pose.orientation), world_T_base, atol=1e-9
    )
    np.testing.assert_allclose(
        np.r_[vector(message.twist.twist.linear), vector(message.twist.twist.angular)], twist, atol=1e-5
    )
    np.testing.assert_allclose(message.pose.covariance.reshape(6, 6), expected[:6, :6], atol=0.02)
    np.testing.assert_allclose(message.twist.covariance.reshape(6, 6), expected[6:, 6:], atol=0.02)


def test_a_state_that_is_not_finite_gives_no_message():
    state = replace(random_state(np.random.default_rng(0)), velocity=np.full(3, np.nan))
    assert OdometryWriter("odom", "base_link", np.eye(4), EUROC.rig()).message(state) is None


@pytest.mark.parametrize("frame", ["m", "map", "odom", "robot/map"])
def test_markers_hold_their_points_whatever_the_alignment(frame):
    rng = np.random.default_rng(1)
    tiles = {n: Tile(rng.normal(size=(count, 3, 3)), rng.integers(-1, 3, count)) for n, count in enumerate((1, 4, 7))}
    tiles[2].corners[0, 0, 0] = np.nan
    emptied = {1: Tile(np.zeros((0, 3, 3)), np.zeros(0, int))}
    whole, change, blank = (
        deserialize_message(markers.mesh(frame, *each), MarkerArray)
        for each in ((tiles, True), (emptied, False), ({}, True))
    )
    seen = shown([whole])
    for number, corners in (0, tiles[0].corners), (1, tiles[1].corners), (2, tiles[2].corners[1:]):
        np.testing.assert_array_equal([vector(point) for point in seen["mesh", number].points], corners.reshape(-1, 3))
        assert len(seen["mesh", number].colors) == len(corners)
    assert set(shown([whole, change])) == {("mesh", 0), ("mesh", 2)}
    assert not shown([whole, blank])

    planes = shown(
        [deserialize_message(markers.planes(frame, {4: rng.normal(size=(5, 3)), 9: np.zeros((2, 3))}), MarkerArray)]
    )
    assert {key: len(marker.points) for key, marker in planes.items()} == {("planes", 4): 9}
    lines = shown([deserialize_message(markers.lines(frame, rng.normal(size=(3, 2, 3))), MarkerArray)])
    assert len(lines["lines", 0].points) == 6


@pytest.mark.parametrize("count", [0, 5])
def test_landmarks_are_a_cloud_of_float32_xyz(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    cloud = markers.cloud(Header(frame_id="map"), np.r_[points, [[np.inf, 0.0, 0.0]]])
    assert [(field.name, field.datatype, field.count) for field in cloud.fields] == [(name, 7, 1) for name in "xyz"]
    np.testing.assert_allclose(np.frombuffer(cloud.data, np.float32).reshape(cloud.width, 3), points, rtol=1e-6)


def test_surfels_are_a_cloud_with_packed_colours():
    positions, colours = np.float32([[1, 2, 3], [4, 5, 6]]), np.uint8([[255, 128, 1], [0, 0, 7]])
    cloud = surfel_cloud(Header(), Surfels(positions, positions, colours, np.ones(2, np.float32)))
    assert [(field.name, field.offset) for field in cloud.fields] == [("x", 0), ("y", 4), ("z", 8), ("rgb", 12)]
    rows = np.frombuffer(cloud.data, [("xyz", "<f4", 3), ("rgb", "<u4")], cloud.width)
    assert rows["xyz"].tolist() == positions.tolist() and rows["rgb"].tolist() == [0xFF8001, 7]


def test_the_grid_runs_along_x_first_from_its_corner():
    message = occupancy_grid(Header(), Grid(0.5, np.array([1.0, 2.0, -1.0]), np.int8([[0, 0, 100], [-1, 0, 0]])))
    info = deserialize_message(serialize_message(message), OccupancyGrid).info
    assert (info.width, info.height, info.resolution, list(message.data)) == (3, 2, 0.5, [0, 0, 100, -1, 0, 0])
    np.testing.assert_array_equal(matrix(info.origin.position, info.origin.orientation), pose(np.eye(3), [1, 2, -1]))


def test_a_correction_with_a_scale_becomes_a_rigid_one_that_agrees_at_the_robot():
    rng = np.random.default_rng(0)
    rigid, position = random_pose(rng), rng.normal(size=3)
    scaled = pose(1.3 * rigid[:3, :3], rigid[:3, 3])
    np.testing.assert_allclose(rigid_at(scaled, position)[:3, :3], rigid[:3, :3])
    np.testing.assert_allclose(rigid_at(scaled, position) @ [*position, 1.0], scaled @ [*position, 1.0])


@pytest.mark.parametrize(("encoding", "dtype"), [("mono8", "u1"), ("mono16", "<u2"), ("32SC1", "<i4")])
def test_plane_labels_keep_their_values(encoding, dtype):
    labels = np.arange(200, dtype=dtype).reshape(10, 20)
    np.testing.assert_array_equal(labels_of(image_message(labels, STAMP_NS, encoding=encoding)), labels)
    with pytest.raises(InputError, match="32FC1"):
        labels_of(image_message(labels, STAMP_NS, encoding="32FC1"))


def test_different_instants_are_never_paired():
    rights, left = Companions(Patience(1000.0)), Waiting(100_000_000, None)
    rights.add(50_000_000, "earlier")
    assert rights.is_awaited(left)
    rights.add(150_000_000, "later")
    assert not rights.is_awaited(left)
    assert rights.take(left.stamp_ns) is None
    assert rights.take(150_500_000) == "later"


def test_an_image_waits_only_while_a_nearer_depth_image_could_come():
    depths, left = Depths(Patience(1000.0), is_exact=False), Waiting(100_000_000, None)
    for stamp_ns in 48_000_000, 81_000_000:
        depths.add(stamp_ns, stamp_ns)
    assert depths.is_awaited(left) and not depths.is_awaited(Waiting(92_000_000, None))
    depths.add(114_000_000, 114_000_000)
    assert not depths.is_awaited(left) and depths.take(left.stamp_ns) == 114_000_000


def test_nothing_waits_for_a_stream_that_has_stopped_until_it_is_back():
    patience, fresh = Patience(1000.0), Waiting(0, None)
    assert not patience.has_run_out(fresh.since_s)
    assert patience.has_run_out(fresh.since_s - 1001.0)
    assert patience.has_run_out(fresh.since_s)
    patience.heard()
    assert not patience.has_run_out(fresh.since_s)


def test_a_backlog_sheds_its_oldest_and_is_bounded_whatever_the_stamps():
    backlog = Backlog(Waiting(stamp_ns, None) for stamp_ns in range(10))
    assert backlog.shed(None) == 0
    assert (backlog.shed(3), backlog[0].stamp_ns) == (6, 6)
    assert Backlog(Waiting(0, None) for _ in range(1000)).shed(3) > 900


def test_an_image_sender_packs_only_what_is_asked_for_and_counts_what_it_sheds():
    packed, sent = [], []
    sender = ImageSender(sent.append, held=2, backs_off=False, wake=lambda: sender.deliver())
    for numbers, request in (range(5), Request(is_first=True)), (range(5, 9), Request()):
        for number in numbers:
            sender.offer(lambda shed, number=number: packed.append(number) or (number, shed))
            sender.deliver()
        sender.on_request(request)
    assert packed == [3, 7] and sent == [(3, 0), (7, 3)]


def test_a_frame_is_played_after_the_samples_that_precede_it():
    samples = ImuSamples(np.arange(5) * 10, np.zeros((5, 3)), np.zeros((5, 3)))
    played = list(timeline([Frame(5, None), Frame(100, None), samples], image_delay_ns=10))
    assert [due_ns for due_ns, _ in played] == [0, 10, 15, 20, 30, 40, 110]
    assert [isinstance(item, Sample) for _, item in played] == [True, True, False, True, True, True, False]


def test_rviz_shows_the_public_topics_with_stock_displays():
    manager = yaml.safe_load((ROOT / "config" / "plumb.rviz").read_text())["Visualization Manager"]
    assert manager["Global Options"]["Fixed Frame"] == "map"
    classes = {}
    for display in manager["Displays"]:
        plugin, _, kind = display["Class"].partition("/")
        assert plugin == "rviz_default_plugins" and {"Name", "Enabled", "Value"} <= set(display)
        if "Topic" in display:  # RViz ignores a misspelt key
            assert set(display["Topic"]) == {
                "Value",
                "Depth",
                "History Policy",
                "Reliability Policy",
                "Durability Policy",
            }
            classes[display["Topic"]["Value"].removeprefix("/plumb/")] = kind
    assert classes == {
        **dict.fromkeys(("mesh", "surface", "planes", "lines"), "MarkerArray"),
        **dict.fromkeys(("points", "dense_map"), "PointCloud2"),
        **{"occupancy": "Map", "path": "Path", "visual_odometry": "Odometry", "tracks_image": "Image"},
    }


def test_package_xml_has_the_version_and_every_ros_package_that_is_imported():
    package = ET.parse(ROOT / "package.xml").getroot()
    assert package.findtext("version") == plumb_vio.__version__
    lines = [
        line.split() for path in (ROOT / "src/plumb_vio/nodes").rglob("*.py") for line in path.read_text().splitlines()
    ]
    imported = {words[1].partition(".")[0] for words in lines if words[:1] == ["from"] and words[2:3] == ["import"]}
    of_ros = imported - set(sys.stdlib_module_names) - {"plumb_vio", "numpy", "scipy", "tqdm"}
    assert "rclpy" in of_ros
    assert of_ros <= {each.text for each in package.iter("exec_depend")}


def test_the_example_settings_are_the_defaults():
    assert load_settings(ROOT / "config" / "settings.yaml") == Settings()


def test_without_the_events_executor_a_task_runs_only_after_all_waiting_messages(monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy.experimental", None)  # as on Humble
    with outsider() as user:
        heard = []
        seen = []

        def on_message(message):
            heard.append(message)
            if len(heard) == 1:
                call_soon(user.node, lambda: seen.append(len(heard)))

        assert isinstance(user.node.executor, DrainingExecutor)
        user.node.create_subscription(Header, "burst", on_message, 50)
        publisher = user.node.create_publisher(Header, "burst", 50)
        user.wait(publisher.get_subscription_count)
        for _ in range(20):
            publisher.publish(Header())
        user.wait(lambda: seen)
    assert seen == [20]


def test_planar_tf_puts_the_base_on_the_floor_where_it_is_in_the_map():
    pytest.importorskip("tf2_msgs")
    from tf2_msgs.msg import TFMessage

    odom_T_base = pose(Rotation.from_euler("ZYX", [1.0, 0.1, -0.05]).as_matrix(), np.array([2.0, 1.0, 0.3]))
    map_T_odom = pose(Rotation.from_euler("ZYX", [-2.0, 0.02, 0.01]).as_matrix(), np.array([5.0, 0.0, -0.35]))
    with outsider() as user:
        user.listen(TFMessage, "/tf")
        broadcaster = Broadcaster(user.node, FrameSettings(planar=True))
        user.wait(lambda: user.heard["/tf"] or broadcaster.send(1, "base_link", odom_T_base, map_T_odom))
    lower, upper = (matrix(t.transform.translation, t.transform.rotation) for t in user.heard["/tf"][0].transforms)
    for each in lower, upper:
        np.testing.assert_allclose(each[2], [0.0, 0.0, 1.0, 0.0], atol=1e-12)
    true = map_T_odom @ odom_T_base
    np.testing.assert_allclose((upper @ lower)[:2, 3], true[:2, 3])
    np.testing.assert_allclose((upper @ lower)[:2, 0], true[:2, 0] / np.hypot(*true[:2, 0]))


def test_wheels_that_cannot_be_used_are_named_with_the_cause():
    setup = Setup(EUROC.rig(), Topics(("/left",), "/imu"), (IMAGE, IMAGE), body_T_wheels=np.eye(4))
    with outsider() as user:
        given = []
        wheels = Wheels(user.node, setup, "wheel", "base_link", given.append)
        unmounted = Wheels(user.node, replace(setup, body_T_wheels=None), "wheel", "base_link", given.append)
        silent = Wheels(user.node, setup, "whel", "base_link", given.append)
        publisher = user.node.create_publisher(Odometry, "/wheel", 10)
        message = Odometry()
        message.header.stamp.sec = 100

        def codes(each, clock_s=100):
            publisher.publish(message)
            each.pass_on(clock_s * 10**9, "imu")
            return [fault.code for fault in each.review()]

        user.wait(lambda: codes(unmounted) == ["wheel_mount"] and codes(wheels, clock_s=5) == ["wheel_clock"])
        assert not given
        message.twist.twist.linear.x = 0.5
        user.wait(lambda: not codes(wheels) and given and given[-1].speeds[-1] == 0.5)
        message.twist.twist.linear.x = 0.0
        message.pose.pose.position.x = 1.0
        user.wait(lambda: codes(wheels) == ["wheel_values"] and codes(silent) == ["wheel_silent"])
        assert "other odometry topics: /wheel." in silent.review()[0].message
        with pytest.raises(InputError, match="our own output"):
            Wheels(user.node, setup, "/plumb/odometry", "base_link", given.append)


def test_a_surface_tile_is_drawn_in_its_colours_and_an_empty_one_is_deleted():
    colours = np.array([[255, 0, 0], [255, 0, 0], [255, 0, 153]], np.uint8)
    tile = ColouredMesh(np.eye(3, dtype=np.float32), np.array([[0, 1, 2]]), colours)
    tiles = {3: tile, 4: tile}, {4: EMPTY}
    arrays = [deserialize_message(markers.surface("map", each, False), MarkerArray) for each in tiles]
    (marker,) = shown(arrays).values()
    assert marker.id == 3 and [vector(point).tolist() for point in marker.points] == np.eye(3).tolist()
    assert (marker.colors[0].r, marker.colors[0].g, marker.colors[0].b) == pytest.approx((1.0, 0.0, 0.2))
