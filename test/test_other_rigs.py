"""Graphs beyond one host with a RealSense: compressed images with a Kalibr file, and mapping on a second host."""

import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import cv2
import pytest

from ros_graph import DEADLINE_S, PLUMB, START_S, Process, outsider, own_domain, trajectory_of

# isort: split
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage

from plumb_vio.calibration.kalibr import kalibr_text
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.nodes.player import SensorPublishers, timeline
from plumb_vio.nodes.runtime import ros_time, spin_until
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.messages import Layout
from plumb_vio.recordings.topics import Topics
from plumb_vio.records import Frame

NODE = (sys.executable, "-m", "plumb_vio.nodes.main")
VIEWER = """
from ros_graph import *
from visualization_msgs.msg import MarkerArray
with ros_node("viewer") as node:
    user = Outsider(node)
    user.listen(MarkerArray, "/rover/mesh")
    user.wait(lambda: triangle_count(user.heard["/rover/mesh"]) > 50 and user.values("smoother"), START_S)
"""


def test_compressed_best_effort_images_with_a_kalibr_file_and_then_a_wrong_clock(short_flight, tmp_path):
    recording, calibration = open_recording(short_flight), tmp_path / "camchain.yaml"
    calibration.write_text(kalibr_text(recording.rig))
    with outsider() as user, Process([*PLUMB, "live", "--calibration", calibration], tmp_path / "log"):
        imu = SensorPublishers(user.node, Layout(Topics((), "/imu/data")))
        cameras = [
            user.node.create_publisher(CompressedImage, f"/head/{side}/image_raw/compressed", qos_profile_sensor_data)
            for side in ("left", "right")
        ]
        poses = user.heard["/plumb/visual_odometry"]
        user.listen(Odometry, "/plumb/visual_odometry")
        user.wait(lambda: all(each.get_subscription_count() for each in (imu.imu, *cameras)), START_S)
        user.wait(lambda: user.values("smoother").get("state") == "starting", START_S)

        def play(ahead_ns, is_over):
            for _, item in timeline(recording.stream(), 30_000_000):
                if not isinstance(item, Frame):
                    imu.send(item)
                    continue
                for camera, image in zip(cameras, (item.left, item.right), strict=True):
                    message = CompressedImage(format="jpeg", data=cv2.imencode(".jpg", image)[1].tobytes())
                    message.header.stamp = ros_time(item.stamp_ns + ahead_ns)
                    camera.publish(message)
                count = len(poses)
                spin_until(user.node, lambda count=count: len(poses) > count, 5.0 if poses and not ahead_ns else 0.1)
                if is_over():
                    return True
            return False

        assert play(0, lambda: len(poses) > 40)
        assert score_trajectory(trajectory_of(poses), recording.truth).ate_m < 0.03
        user.wait(lambda: play(1000 * 10**9, lambda: "[clock_offset]" in user.values("feature_tracker")))
        assert "s ahead of the IMU" in user.values("feature_tracker")["[clock_offset]"]


@contextmanager
def two_hosts():
    """The command prefixes of two network namespaces that have only a cable between them, and no shared memory."""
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
        cable = f"ip link add cable type veth peer name cable netns {hosts[1].pid}"
        subprocess.run([*prefixes[0], *cable.split()], check=True)
        for number, prefix in enumerate(prefixes, start=1):
            plug_in = f"ip address add 192.168.77.{number}/24 dev cable && ip link set cable up"
            subprocess.run([*prefix, "sh", "-c", plug_in], check=True)
        yield [[*prefix, "env", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"] for prefix in prefixes]


@pytest.mark.skipif(not all(map(shutil.which, ("ip", "unshare", "nsenter"))), reason="needs iproute2 and util-linux")
def test_the_mesh_is_made_on_a_second_host(short_flight, tmp_path):
    with own_domain(), two_hosts() as (robot, workstation), ExitStack() as stack:
        hosts = {"imu_preintegrator": robot, "feature_tracker": robot, "smoother": robot, "mesh_detector": workstation}
        for name, host in hosts.items():
            stack.enter_context(Process([*host, *NODE, name, "--ros-args", "-r", "__ns:=/rover"], tmp_path / name))
        stack.enter_context(Process([*robot, *PLUMB, "play", short_flight, "--loop", "--rate", 0.7], tmp_path / "play"))
        view = [*robot, "env", f"--chdir={Path(__file__).parent}", sys.executable, "-c", VIEWER]
        viewer = stack.enter_context(Process(view, tmp_path / "viewer"))
        assert viewer.popen.wait(START_S + DEADLINE_S) == 0  # so keyframes went one way, and the mesh came back
