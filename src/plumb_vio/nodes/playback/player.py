"""Publishes a recording as its sensors would have."""

import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image, Imu
from tqdm import tqdm

from plumb_vio.calibration.partial import Calibration
from plumb_vio.errors import InputError
from plumb_vio.inertial.clock import LONGEST_PAUSE_NS, is_jump
from plumb_vio.nodes.inputs.images import image_message
from plumb_vio.nodes.launch.graph import NODES, RECORDER, TRACKER
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Played, Report
from plumb_vio.nodes.transport.executors import spin_for
from plumb_vio.nodes.transport.runtime import ros_node, ros_time
from plumb_vio.recordings import Recording
from plumb_vio.recordings.messages import LAYOUTS, Layout
from plumb_vio.recordings.topics import Topics, raw_topic
from plumb_vio.records import Frame, ImuSamples, WheelSamples

WHEEL_TOPIC = "/wheel0"
AUDIENCE_WAIT_S = 8.0
CLOCK_PERIOD_NS = 20_000_000
MOST_HELD = 40  # frames that wait for the IMU to pass them
_ENCODINGS = {1: "mono8", 2: "16UC1", 4: "32FC1"}  # by the bytes of a pixel


@dataclass(frozen=True)
class Sample:
    stamp_ns: int
    gyro: list[float]
    accel: list[float]


Message = Sample | Frame | WheelSamples


def timeline(stream: Iterable[ImuSamples | WheelSamples | Frame], image_delay_ns: int) -> Iterator[tuple[int, Message]]:
    """Each IMU sample and frame, with when it is due on the IMU's clock: a frame so long after its stamp.

    The wheels' samples go just before the frame that follows them.
    """
    frames: deque[tuple[int, Frame | WheelSamples]] = deque()
    wheels: list[WheelSamples] = []
    try:
        for item in stream:
            if isinstance(item, WheelSamples):
                wheels.append(item)
                continue
            if isinstance(item, Frame):
                due_ns = item.stamp_ns + image_delay_ns
                frames.extend((due_ns, each) for each in wheels)
                frames.append((due_ns, item))
                wheels = []
                while len(frames) > MOST_HELD:
                    yield frames.popleft()
                continue
            for sample in map(Sample, item.stamps_ns.tolist(), item.gyro.tolist(), item.accel.tolist()):
                while frames and not 0 <= frames[0][0] - sample.stamp_ns < LONGEST_PAUSE_NS:
                    yield frames.popleft()
                yield sample.stamp_ns, sample
    except InputError:
        yield from frames
        raise
    yield from frames


class Pace:
    """Turns the times at which messages are due into seconds to wait."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._due_s = 0.0
        self._last_ns: int | None = None

    def wait_s(self, due_ns: int) -> float:
        if self._last_ns is None or is_jump(self._last_ns, due_ns, LONGEST_PAUSE_NS):  # which is not waited for
            self._last_ns = due_ns
            self._due_s = time.monotonic()
        elif due_ns > self._last_ns:
            self._due_s += (due_ns - self._last_ns) * 1e-9 / self._rate
            self._last_ns = due_ns
        return max(self._due_s - time.monotonic(), 0.0)


class SensorPublishers:
    """Images and IMU samples on a layout's topics. Nothing is serialized for a topic that nobody hears."""

    def __init__(self, node: Node, layout: Layout, image_qos: Any = 30, imu_qos: Any = 2000) -> None:
        self.layout = layout
        topics = layout.topics
        self.images = [node.create_publisher(Image, topic, image_qos) for topic in topics.images]
        self.depth = topics.depth and node.create_publisher(Image, topics.depth, image_qos)
        self.imu: Any = topics.imu and node.create_publisher(Imu, topics.imu, imu_qos)
        self.wheels: Any = None
        self._sample = Imu(orientation_covariance=[-1.0] + [0.0] * 8)
        self._sample.header.frame_id = layout.imu_frame

    def add_wheels(self, node: Node, topic: str) -> None:
        self.wheels = node.create_publisher(Odometry, topic, 500)

    def subscribers(self, with_depth: bool = True) -> list[int]:
        publishers = self.imu, self.wheels, with_depth and self.depth, *self.images
        return [each.get_subscription_count() for each in publishers if each]

    def send(self, item: Message) -> None:
        if isinstance(item, WheelSamples):
            self._send_wheels(item)
            return
        if isinstance(item, Sample):
            gyro = self._sample.angular_velocity
            gyro.x, gyro.y, gyro.z = item.gyro
            accel = self._sample.linear_acceleration
            accel.x, accel.y, accel.z = item.accel
            self._sample.header.stamp = ros_time(item.stamp_ns)
            self.imu.publish(self._sample)
            return
        frames = self.layout.image_frames
        left = item.left if item.colour is None else item.colour
        views = zip(self.images, frames, (left, item.right), strict=False)
        for publisher, frame, image in *views, (self.depth, frames[0], item.depth):
            if publisher and image is not None and publisher.get_subscription_count():
                encoding = "bgr8" if image.ndim == 3 else _ENCODINGS[image.itemsize]
                publisher.publish(image_message(image, item.stamp_ns, frame, encoding))

    def _send_wheels(self, samples: WheelSamples) -> None:
        message = Odometry(child_frame_id="base_link")
        for stamp_ns, speed, yaw_rate in zip(samples.stamps_ns, samples.speeds, samples.yaw_rates, strict=True):
            message.header.stamp = ros_time(stamp_ns)
            message.twist.twist.linear.x = float(speed)
            message.twist.twist.angular.z = float(yaw_rate)
            self.wheels.publish(message)


def layout_of(recording: Recording) -> Layout:
    """A bag keeps its topics, decompressed; a folder gets EuRoC's."""
    topics = (recording.topics or LAYOUTS["generic"].topics).of(recording.rig)
    raw = Topics(tuple(map(raw_topic, topics.images)), topics.imu, topics.depth and raw_topic(topics.depth))
    name = "d435i-colour" if topics.is_realsense_colour else "d435i" if topics.is_realsense else "generic"
    return replace(LAYOUTS[name], topics=raw)


class Player:
    """A recording's sensors, its calibration and /clock."""

    def __init__(self, node: Node, recording: Recording) -> None:
        layout = layout_of(recording)
        channels.played_calibration(layout.topics.images[0]).sender(node)(_played(recording))  # to be found first
        self.sensors = SensorPublishers(node, layout)
        if recording.wheel is not None:
            self.sensors.add_wheels(node, WHEEL_TOPIC)
        self._recording = recording
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._clock_ns = 0

    def timeline(self, image_delay_ns: int = 0) -> Iterator[tuple[int, Message]]:
        return timeline(
            self._recording.stream_with_wheel(), round(self._recording.rig.time_shift_s * 1e9) + image_delay_ns
        )

    def send(self, due_ns: int, item: Message) -> None:
        if not -10 * CLOCK_PERIOD_NS < due_ns - self._clock_ns < CLOCK_PERIOD_NS:
            self._clock_ns = due_ns
            self._clock.publish(Clock(clock=ros_time(due_ns)))
        self.sensors.send(item)


def _played(recording: Recording) -> Played:
    rig = recording.rig
    right_T_left = rig.right_T_left if rig.is_stereo else None
    calibration = Calibration(rig.cameras, rig.body_T_cameras[0], right_T_left, rig.imu, rig.time_shift_s)
    if recording.wheel is None:
        return Played(calibration, rig.has_imu, rig.has_depth)
    left_T_wheels = np.linalg.inv(rig.body_T_cameras[0]) @ recording.wheel.body_T_base
    return Played(calibration, rig.has_imu, rig.has_depth, WHEEL_TOPIC, left_T_wheels)


def play(recording: Recording, rate: float = 1.0, loop: bool = False) -> None:
    with ros_node("plumb_player", is_bulky=True, start_parameter_services=False) as node:
        player = Player(node, recording)
        topics = player.sensors.layout.topics
        print(f"Playing {recording.name} on {', '.join(topics.sensors)}.", file=sys.stderr)
        try:
            Audience(node, player).wait()
            while True:
                _play_once(player, recording.frame_count, Pace(rate))
                if not loop:
                    break
        except KeyboardInterrupt:
            return
        time.sleep(1.0)  # for the last messages to be delivered and dealt with


def _play_once(player: Player, frame_count: int, pace: Pace) -> None:
    with tqdm(total=frame_count, unit=" frames", disable=None, leave=False) as progress:
        for due_ns, item in player.timeline():
            time.sleep(pace.wait_s(due_ns))
            player.send(due_ns, item)
            progress.update(isinstance(item, Frame))


class Audience:
    """Plumb's nodes in any namespace, and whoever else subscribes."""

    def __init__(self, node: Node, player: Player) -> None:
        self._node = node
        self._player = player
        self._reports: dict[str, dict[str, Report]] = {}  # by namespace and node

    def wait(self) -> None:
        """For Plumb's nodes as long as they take; where there are none, a few seconds for anybody."""
        end_s = time.monotonic() + AUDIENCE_WAIT_S
        has_said = False
        while True:
            graphs = self._readiness()
            is_loading = bool(graphs) and not any(graphs)
            if not is_loading and (any(graphs) or any(self._player.sensors.subscribers())):
                end_s = min(end_s, time.monotonic() + (0.2 if graphs else 2.0))
            if time.monotonic() > end_s:
                if not is_loading:
                    return
                if not has_said:
                    has_said = True
                    print("Waiting for the nodes to be ready.", file=sys.stderr)
            spin_for(self._node, 0.05)

    def _readiness(self) -> list[bool]:
        """Whether each namespace that has a tracker is ready in all of its nodes."""
        members = [
            (name, space) for name, space in self._node.get_node_names_and_namespaces() if name in (*NODES, RECORDER)
        ]
        spaces = [space for name, space in members if name == TRACKER.name]
        for space in set(spaces) - self._reports.keys():
            self._reports[space] = {}
            reports = replace(channels.REPORTS, topic=f"{space.rstrip('/')}/{channels.REPORTS.topic}")
            reports.listen(self._node, partial(self._on_report, space))
        ready = {(name, space) for space, each in self._reports.items() for name in each if each[name].is_ready}
        return [all(member in ready for member in members if member[1] == space) for space in spaces]

    def _on_report(self, space: str, report: Report) -> None:
        self._reports[space][report.node] = report
