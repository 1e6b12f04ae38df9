"""Bags that no ROS 2 driver wrote as such: the RealSense Viewer's, MCAP of ROS 1, and lone or compressed files."""

from dataclasses import replace

import mcap.writer
import numpy as np
import pytest
import zstandard
from rosbags import rosbag1
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.bagfile import message_types
from plumb_vio.recordings.images import EightBits
from plumb_vio.recordings.topics import IMAGE, IMU
from plumb_vio.settings.topics import TopicSettings
from tiny_recordings import RIG, assert_same_rig, contents, entries, frames_of, tiny_stream, write, write_entries

STORE = message_types(True)
PINHOLE = Camera(80, 64, (60.0, 60.0, 39.5, 31.5))


def make(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def transform(matrix):
    quaternion = make("geometry_msgs/Quaternion", *Rotation.from_matrix(matrix[:3, :3]).as_quat())
    return make("geometry_msgs/Transform", make("geometry_msgs/Vector3", *matrix[:3, 3]), quaternion)


@pytest.mark.parametrize("is_indexed", [True, False])
def test_an_mcap_of_ros_1_messages(tmp_path, is_indexed):
    options = {} if is_indexed else {"use_chunking": False, "use_statistics": False}
    with (tmp_path / "FLIGHT.MCAP").open("wb") as file:
        writer, channels = mcap.writer.Writer(file, **options), {}
        writer.start("ros1")
        for topic, recorded_ns, message in entries(tiny_stream(3)):
            if topic not in channels:
                schema = writer.register_schema(message.__msgtype__.replace("/msg/", "/"), "ros1msg", b"")
                channels[topic] = writer.register_channel(topic, "ros1", schema)
            data = bytes(STORE.serialize_ros1(message, message.__msgtype__))
            writer.add_message(channels[topic], recorded_ns, data, recorded_ns)
        writer.finish()
    for path in (tmp_path / "FLIGHT.MCAP", tmp_path):
        assert contents(open_recording(path).stream()) == contents(tiny_stream(3))
        assert_same_rig(open_recording(path).rig, RIG)


@pytest.mark.parametrize(("form", "suffix"), [("sqlite3", ".db3"), ("mcap", ".mcap")])
def test_a_lone_file_of_a_ros_2_bag(tmp_path, form, suffix):
    (file,) = write(tmp_path, form, tiny_stream(3)).glob(f"*{suffix}")
    packed = tmp_path / f"part_0{suffix}.zstd"
    packed.write_bytes(zstandard.compress(file.read_bytes()))
    for path in (packed, file.rename(tmp_path / f"PART{suffix.upper()}")):
        assert contents(open_recording(path).stream()) == contents(tiny_stream(3))
    packed.write_bytes(packed.read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut off"):
        open_recording(packed)


@pytest.mark.parametrize("kind", ["Imu", "Vector3Stamped"])
def test_the_gyro_and_the_accelerometer_on_two_topics(tmp_path, kind):
    messages, expected = [], []
    for topic, recorded_ns, message in entries(tiny_stream(3)):
        if topic != "/imu0":
            messages.append((topic, recorded_ns, message))
            continue
        accel = make("geometry_msgs/Vector3", float(len(expected)), 0.0, 9.8)
        halves = [replace(message, linear_acceleration=each) for each in (message.angular_velocity, accel)]
        if kind != "Imu":
            halves = [make("geometry_msgs/Vector3Stamped", half.header, half.linear_acceleration) for half in halves]
        messages.append(("/phone/gyro/sample", recorded_ns, halves[0]))
        if len(expected) % 4 == 0:
            messages.append(("/phone/accel/sample", recorded_ns, halves[1]))
        expected.append((recorded_ns, message.angular_velocity.x, len(expected)))
    stream = open_recording(write_entries(tmp_path / "halves.bag", messages)).stream()
    samples = [(row[0], row[1][0], row[2][0]) for row in contents(stream) if isinstance(row[1], list)]
    assert samples == expected


def write_viewer_bag(path, streams, has_trailer):
    """`streams` gives each one's lens, stream_T_reference and images. As the Viewer does, it names no frames."""
    rows = [("/device_0/sensor_0/option/Depth Units/value", 1, make("std_msgs/Float32", 0.0005))]
    for name, (camera, stream_T_reference, image) in streams.items():
        rig = replace(RIG.mono(), cameras=(camera,))
        rows.append((f"/device_0/sensor_0/{name}/tf/0", 1, transform(stream_T_reference)))
        for index, (topic, _, message) in enumerate(entries(frames_of(tiny_stream(2, rig)), rig)[1:]):
            message = replace(message, header=replace(message.header, frame_id="0"))
            if topic.endswith("camera_info"):
                info = replace(message, distortion_model="Inverse Brown Conrady", P=np.zeros(12), R=np.zeros(9))
                rows.append((f"/device_0/sensor_0/{name}/info/camera_info", 1, info))
            else:
                pixels = {"encoding": f"mono{8 * image.itemsize}", "step": 80 * image.itemsize}
                picture = replace(message, data=image.ravel().view(np.uint8), **pixels)
                rows.append((f"/device_0/sensor_0/{name}/image/data", 1000 + 25_000_000 * index, picture))
    with rosbag1.Writer(path) as writer:
        connections = {}
        for topic, recorded_ns, message in sorted(rows, key=lambda row: row[1]):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            trailer = bytes(4 if has_trailer and kind == IMAGE else 0)
            writer.write(connections[topic], recorded_ns, bytes(STORE.serialize_ros1(message, kind)) + trailer)
    return path


@pytest.mark.parametrize("has_trailer", [False, True])
def test_the_depth_of_a_viewer_bag_is_moved_to_the_colour_camera(tmp_path, has_trailer):
    depth = np.zeros((64, 80), np.uint16)
    depth[30:34, 48:52] = 2000
    wide = replace(PINHOLE, intrinsics=(40.0, 40.0, 39.5, 31.5))
    colour_T_depth = pose(Rotation.from_euler("x", 0.1).as_matrix(), [0.05, 0.0, 0.0])
    streams = {"Depth_0": (wide, np.eye(4), depth), "Color_0": (PINHOLE, colour_T_depth, np.zeros((64, 80), np.uint8))}
    recording = open_recording(write_viewer_bag(tmp_path / "viewer.bag", streams, has_trailer))
    moved = next(recording.stream()).depth
    point = (colour_T_depth @ (10 / 40, 0.0, 1.0, 1.0))[:3]
    assert np.argwhere(moved).mean(axis=0)[::-1] == pytest.approx(PINHOLE.project(point[None])[0], abs=0.7)
    assert np.median(moved[moved > 0]) == pytest.approx(point[2], abs=0.01)


def test_the_infrared_pair_of_a_viewer_bag(tmp_path):
    image = np.zeros((64, 80), np.uint8)
    streams = {f"Infrared_{n + 1}": (PINHOLE, pose(np.eye(3), [-0.05 * n, 0, 0]), image + n) for n in range(2)}
    recording = open_recording(write_viewer_bag(tmp_path / "viewer.bag", streams, False))
    assert recording.rig.body_T_cameras[1][0, 3] == pytest.approx(0.05)
    assert [frame.right[0, 0] for frame in recording.stream()] == [1, 1]


def test_depth_with_a_lens_of_its_own_and_no_transform_is_refused(tmp_path):
    rig = RIG.rgbd().without_imu()
    messages = []
    for topic, recorded_ns, message in entries(tiny_stream(2, rig), rig):
        if topic == "/depth0/camera_info":
            message = replace(message, K=message.K * [0.6, 1, 1, 1, 0.6, 1, 1, 1, 1])
        messages.append((topic.replace("depth0", "depth"), recorded_ns, message))
    with pytest.raises(InputError, match="depth_unaligned"):
        open_recording(write_entries(tmp_path / "unaligned.bag", messages))


def test_a_wheel_topic(tmp_path):
    messages = entries(tiny_stream(3))
    imu_T_base = pose(Rotation.from_euler("y", 1.0).as_matrix(), [0.1, 0.2, 0.3])
    header = next(message.header for _, _, message in messages if message.__msgtype__ == IMU)
    zero = make("geometry_msgs/Point", 0.0, 0.0, 0.0), make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
    place = make("geometry_msgs/PoseWithCovariance", make("geometry_msgs/Pose", *zero), np.zeros(36))
    twist = make("geometry_msgs/Twist", *(make("geometry_msgs/Vector3", *each) for each in ((0.5, 0, 0), (0, 0, 0.2))))
    twist = make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36))
    messages.append(("/odom", messages[0][1], make("nav_msgs/Odometry", header, "base_link", place, twist)))
    chosen = TopicSettings(wheel="odom")
    with pytest.raises(InputError, match="does not lead from 'base_link'"):
        open_recording(write_entries(tmp_path / "loose.bag", messages), topics=chosen)
    messages[0][2].transforms.append(make("geometry_msgs/TransformStamped", header, "base_link", transform(imu_T_base)))
    wheel = open_recording(write_entries(tmp_path / "rover.bag", messages), topics=chosen).wheel
    assert (wheel.speeds.tolist(), wheel.yaw_rates.tolist()) == ([0.5], [0.2])
    np.testing.assert_allclose(wheel.body_T_base, imu_T_base, atol=1e-9)


def test_thermal_counts_are_stretched_and_stay_steady_when_something_hot_passes():
    scene = np.random.default_rng(0).integers(0, 256, (120, 160), np.uint16)
    bits = EightBits()
    first = bits.grey(7800 + 2 * scene)
    assert np.ptp(first) > 200 and np.corrcoef(first.ravel(), scene.ravel())[0, 1] > 0.999
    warm = 7800 + 2 * scene
    warm[:20, :20] = 8500
    assert np.abs(bits.grey(warm)[20:].astype(int) - first[20:]).max() <= 5


def test_a_stuck_pixel_does_not_darken_ten_bits_and_a_dark_image_is_not_brightened():
    scene = np.random.default_rng(0).integers(0, 256, (120, 160), np.uint16)
    stuck = 4 * scene
    stuck[0, 0] = 16383
    bits = EightBits()
    np.testing.assert_array_equal(bits.grey(stuck).ravel(), [255, *scene.ravel()[1:]])
    np.testing.assert_array_equal(bits.grey(scene), scene // 4)
