"""Other graphs than the usual one: compressed images with a Kalibr file, depth without an IMU, and a second host."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import cv2
import pytest

from feeding import Feeder
from ros_graph import DEADLINE_S, PLUMB, Outsider, Process, d435i_walk, outsider, own_domain, triangle_count

# isort: split
from nav_msgs.msg import OccupancyGrid, Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage
from visualization_msgs.msg import MarkerArray

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.mapping import map_file
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.nodes.playback.player import SensorPublishers
from plumb_vio.nodes.transport.runtime import ros_node, ros_time, stamp_of
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.messages import Layout
from plumb_vio.recordings.topics import Topics

NODE = (sys.executable, "-m", "plumb_vio.nodes.main")
ONLY_ODOMETRY = ("--set=loops.enabled=false", "--set=dense.enabled=false")  # two nodes fewer to start


def test_compressed_best_effort_images_with_a_kalibr_file_and_then_a_wrong_clock(tmp_path):
    recording, calibration = open_recording(d435i_walk()), tmp_path / "camchain.yaml"
    calibration.write_text(kalibr_text(recording.rig))
    with outsider() as user, Process([*PLUMB, "live", "--calibration", calibration, *ONLY_ODOMETRY], tmp_path / "log"):
        rig = Feeder(user, recording)
        rig.driver = SensorPublishers(user.node, Layout(Topics((), "/imu/data")))
        cameras = [
            user.node.create_publisher(CompressedImage, f"/head/{side}/image_raw/compressed", qos_profile_sensor_data)
            for side in ("left", "right")
        ]

        def send(frame, ahead_ns=0):
            for camera, image in zip(cameras, (frame.left, frame.right), strict=True):
                message = CompressedImage(format="jpeg", data=cv2.imencode(".jpg", image)[1].tobytes())
                message.header.stamp = ros_time(frame.stamp_ns + ahead_ns)
                camera.publish(message)

        user.wait(lambda: all(each.get_subscription_count() for each in (rig.driver.imu, *cameras)))
        rig.feed_until_tracking(send)
        count = len(rig.poses)
        rig.feed_until(lambda: len(rig.poses) > count + 40, send)
        assert rig.error_since(count) < 0.03
        rig.feed_until(lambda: "[clock_offset]" in user.values("feature_tracker"), lambda f: send(f, 10**12), 0.05)
        assert "s ahead of the IMU" in user.values("feature_tracker")["[clock_offset]"]


def test_a_realsense_s_colour_and_depth_without_an_imu_and_then_a_jump_of_the_clock(tmp_path):
    recording = open_recording(d435i_walk(), cameras="rgbd", use_imu=False)
    with outsider() as user, Process([*PLUMB, "live", "--no-imu", *ONLY_ODOMETRY], tmp_path / "log") as live:
        rig, paths = Feeder(user, recording), user.heard["path"]
        rig.driver = StandIn(user.node, recording.rig)
        user.listen(Odometry, "odometry")
        user.listen(PathMessage, "path")
        rig.feed_until_tracking()
        count = len(rig.poses)
        rig.feed_until(lambda: len(rig.poses) > count + 30 and paths and paths[-1].poses)
        assert rig.error_since(count) < 0.03 and "aligned_depth_to_color" in live.output
        rig.feed_until(lambda: len(set(map(stamp_of, user.heard["odometry"])) & set(map(stamp_of, rig.poses))) > 30)
        before_ns, rig.shift_ns = stamp_of(paths[-1].poses[0]), rig.shift_ns - 10**12
        rig.rewind()
        rig.feed_until(lambda: paths[-1].poses and max(map(stamp_of, paths[-1].poses)) < before_ns)


def until(condition):
    deadline_s = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


def run_on(host, command):
    return subprocess.run([*host, *command.split()], check=True, capture_output=True, text=True).stdout


@contextmanager
def two_hosts():
    """The command prefixes of two network namespaces that share only a cable, which has no addresses yet."""
    own_memory = "mount -t tmpfs none /dev/shm && ip link set lo up && echo up && exec cat"
    with ExitStack() as stack:
        command = ["unshare", "--net", "--mount", "sh", "-c", own_memory]
        hosts = [
            stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            for _ in range(2)
        ]
        if not all(host.stdout.readline() for host in hosts):
            pytest.skip("making network namespaces needs root")
        prefixes = [["nsenter", f"--target={host.pid}", "--net", "--mount", f"--wd={Path.cwd()}"] for host in hosts]
        run_on(prefixes[0], f"ip link add cable type veth peer name cable netns {hosts[1].pid}")
        for prefix in prefixes:
            run_on(prefix, "ip link set cable up")
        # Linux takes up to a second to notice a carrier, and DDS passes over an interface that has none.
        until(lambda: all("state UP" in run_on(prefix, "ip link show") for prefix in prefixes))
        yield [[*prefix, "env", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"] for prefix in prefixes]


def drive_and_view():
    """The robot's camera and its user, in a process of their own."""
    with ros_node("viewer", is_bulky=True, namespace="rover") as node:
        user = Outsider(node)
        user.listen(MarkerArray, "mesh")
        user.listen(OccupancyGrid, "occupancy")
        rig = Feeder(user, open_recording(d435i_walk()))
        rig.driver = StandIn(node, rig.recording.rig)
        rig.feed_until(lambda: triangle_count(user.heard["mesh"]) > 50 and user.values("mesh_detector"))
        rig.feed_until(lambda: any(100 in grid.data for grid in user.heard["occupancy"][-1:]))
        rig.feed_until(lambda: float(user.values("loop_closer").get("output_hz", 0)) > 0)


@pytest.mark.skipif(not all(map(shutil.which, ("ip", "unshare", "nsenter"))), reason="needs iproute2 and util-linux")
def test_the_maps_are_made_on_a_second_host_that_boots_before_its_network(tmp_path):
    d435i_walk()
    with own_domain(), two_hosts() as (robot, workstation), ExitStack() as stack:

        def start(host, name):
            return stack.enter_context(
                Process([*host, *NODE, name, "--ros-args", "-r", "__ns:=/rover"], tmp_path / name)
            )

        run_on(robot, "ip address add 192.168.77.1/24 dev cable")
        mesh = start(workstation, "mesh_detector")
        for name in "imu_preintegrator", "feature_tracker", "smoother":
            start(robot, name)
        until(lambda: "Loading kernels" in mesh.output)  # so its DDS has started
        run_on(workstation, "ip address add 192.168.77.2/24 dev cable")
        loops, _ = (start(workstation, name) for name in ("loop_closer", "dense_mapper"))
        script = "from nodes.test_other_rigs import drive_and_view; drive_and_view()"
        view = [*robot, "env", f"--chdir={Path(__file__).parents[1]}", sys.executable, "-c", script]
        viewer = stack.enter_context(Process(view, tmp_path / "viewer"))
        assert viewer.popen.wait(2 * DEADLINE_S) == 0  # so keyframes went one way, and the maps came back
        assert mesh.output.count("Starting afresh, to use cable (192.168.77.2)") == 1
        assert loops.interrupt() == 0
        map_file.read(Path(os.environ["ROS_HOME"], "plumb_vio", "rover", "map.plumb"))
