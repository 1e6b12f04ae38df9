"""What the node tests share: a DDS domain of their own on loopback, an outside node, and the processes under test."""

import os
import re
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from diagnostic_msgs.msg import DiagnosticArray
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker

from plumb_vio.calibration.presets import EUROC
from plumb_vio.nodes.launch.graph import NAMESPACE
from plumb_vio.nodes.transport.executors import spin_until
from plumb_vio.nodes.transport.runtime import passing_subscription, ros_node, stamp_of
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

PLUMB = (sys.executable, "-m", "plumb_vio")
DEADLINE_S = 120.0  # only a failing test waits this long
AFTER_FAILURE_S = 15.0  # for the tests that share a graph with one that has failed


@cache
def compile_kernels():
    """Once, into numba's cache on disk, so that no deadline need allow for it."""
    stereo = replace(EUROC.rig(), has_depth=True)
    for rig in stereo, stereo.rgbd().without_imu():
        warm_up(rig, Settings())


def _ports_of(domain):
    """Fast DDS's files in shared memory. It leaves them behind when a process is killed, and may then trip on them."""
    ports = {path: re.search(r"fast(dds|rtps)_port(\d+)", path.name) for path in Path("/dev/shm").glob("*")}
    return [path for path, port in ports.items() if port and (int(port[2]) - 7400) // 250 == domain]


@contextmanager
def own_domain():
    """A domain id that nothing else on this machine uses or has left untidy, for this process and its children."""
    compile_kernels()
    with socket.socket(socket.AF_UNIX) as claim, pytest.MonkeyPatch.context() as patch, TemporaryDirectory() as home:
        for domain in sorted(np.random.default_rng().permutation(np.arange(20, 70)), key=lambda d: len(_ports_of(d))):
            with suppress(OSError):
                claim.bind(f"\0plumb-vio-test-domain-{domain}")
                break
        before = set(_ports_of(domain))
        patch.setenv("ROS_HOME", home)  # where maps are saved unless a test says otherwise
        patch.setenv("ROS_DOMAIN_ID", str(domain))
        patch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
        if os.environ.get("ROS_DISTRO") == "humble":
            patch.setenv("ROS_LOCALHOST_ONLY", "1")
        patch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")  # as Humble always does
        patch.delenv("ROS_STATIC_PEERS", raising=False)
        try:
            yield
        finally:
            for path in set(_ports_of(domain)) - before:
                path.unlink(missing_ok=True)


class Process:
    """A command in a process group of its own, with its output in a file."""

    def __init__(self, command, log, **options):
        self.log = log
        with log.open("w") as stream:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=stream, stderr=subprocess.STDOUT, start_new_session=True, **options
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(subprocess.TimeoutExpired):
            self.interrupt(timeout_s=15.0)
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        print(self.output)

    @property
    def output(self):
        return self.log.read_text()

    @property
    def has_ended(self):
        return self.popen.poll() is not None

    def interrupt(self, timeout_s=DEADLINE_S):
        self.popen.send_signal(signal.SIGINT)
        return self.popen.wait(timeout_s)

    def children(self):
        """The command line of each, by process id."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == self.popen.pid:
                    found[int(folder.name)] = (folder / "cmdline").read_text().split("\0")
        return found

    def pid_of(self, node):
        return next((pid for pid, command in self.children().items() if node in command), None)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Outsider:
    """A user's node: it knows only the public topics."""

    def __init__(self, node):
        self.node, self.heard = node, defaultdict(list)
        self.statuses, self.deadline_s = {}, DEADLINE_S
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def listen(self, kind, topic, qos=5000):
        return passing_subscription(self.node, kind, topic, self.heard[topic].append, qos)

    def wait(self, condition):
        if not spin_until(self.node, condition, self.deadline_s):
            self.deadline_s = AFTER_FAILURE_S
            raise AssertionError({name: each.message for name, each in self.statuses.items()})

    def drain(self):
        """Take in what has already been sent."""
        count = -1
        while count != (count := sum(map(len, self.heard.values()))):
            spin_until(self.node, lambda: False, 0.3)

    def values(self, node):
        """The last diagnostics of a node, among which each fault is under its [code]."""
        status = next((each for name, each in self.statuses.items() if name.endswith(node)), None)
        return {each.key: each.value for each in status.values} if status else {}

    def call(self, kind, name, **request):
        client = self.node.create_client(kind, name)
        self.wait(client.service_is_ready)
        answer = client.call_async(kind.Request(**request))
        self.wait(answer.done)
        return answer.result()

    def _on_diagnostics(self, message):
        self.statuses |= {status.name: status for status in message.status}


@contextmanager
def outsider(namespace=NAMESPACE):
    with own_domain(), ros_node("outsider", is_bulky=True, namespace=namespace) as node:
        yield Outsider(node)


def vector(message):
    return np.array([message.x, message.y, message.z])


def matrix(position, orientation):
    out, q = np.eye(4), [orientation.x, orientation.y, orientation.z, orientation.w]
    assert np.linalg.norm(q) == pytest.approx(1.0)
    out[:3, :3], out[:3, 3] = Rotation.from_quat(q).as_matrix(), vector(position)
    return out


def trajectory_of(odometries, shift_ns=0):
    poses = [matrix(each.pose.pose.position, each.pose.pose.orientation) for each in odometries]
    return Trajectory(np.array([stamp_of(each) - shift_ns for each in odometries]), np.array(poses))


def shown(arrays):
    """The markers that RViz would show after these arrays, each of which is held to RViz's rules."""
    markers = {}
    for array in arrays:
        keys = [(marker.ns, marker.id) for marker in array.markers]
        assert len(set(keys)) == len(keys)
        for key, marker in zip(keys, array.markers, strict=True):
            assert marker.header.frame_id
            if marker.action == Marker.DELETEALL:
                markers = {other: kept for other, kept in markers.items() if marker.ns and other[0] != marker.ns}
            elif marker.action == Marker.DELETE:
                markers.pop(key, None)
            else:
                _check_drawable(marker)
                markers[key] = marker
    return markers


def _check_drawable(marker):
    count = len(marker.points)
    assert np.isfinite([vector(point) for point in marker.points]).all()
    assert np.array_equal(matrix(marker.pose.position, marker.pose.orientation), np.eye(4))
    assert marker.color.a > 0.0
    assert all(0.0 <= value <= 1.0 for each in marker.colors for value in (each.r, each.g, each.b, each.a))
    if marker.type == Marker.TRIANGLE_LIST:
        assert count > 0 and count % 3 == 0
        assert vector(marker.scale).tolist() == [1.0, 1.0, 1.0]
        assert len(marker.colors) in (0, count // 3, count)
    else:
        assert marker.type == Marker.LINE_LIST
        assert count % 2 == 0 and marker.scale.x > 0.0
        assert len(marker.colors) in (0, count)


def triangle_count(arrays):
    return sum(len(marker.points) for marker in shown(arrays).values()) // 3


def d435i_walk(stereo=True):
    """Four minutes of a D435i carried round one closed path, with depth, and with images stamped 10 ms early."""
    from plumb_vio.simulation.scenario import Scenario
    from plumb_vio.simulation.storage import cached_recording

    return cached_recording(
        Scenario(rig="d435i", motion="walk", duration_s=8.0, laps=30, time_shift_s=0.01, depth=True, stereo=stereo)
    )
