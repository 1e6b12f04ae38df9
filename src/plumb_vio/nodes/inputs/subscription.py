"""A subscription to a sensor, which suits its publishers and notices when they fall silent."""

import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from plumb_vio.errors import Fault
from plumb_vio.nodes.inputs import realsense
from plumb_vio.nodes.transport.runtime import passing_subscription, stamp_of
from plumb_vio.recordings import topics
from plumb_vio.records import ImuSamples

SILENT_S = 3.0
ODOMETRY = "nav_msgs/msg/Odometry"
MESSAGES = {
    ODOMETRY: Odometry,
    topics.IMAGE: Image,
    topics.COMPRESSED_IMAGE: CompressedImage,
    topics.IMU: Imu,
    topics.CAMERA_INFO: CameraInfo,
}


def published_types(node: Node) -> dict[str, str]:
    """The type of each topic that somebody publishes."""
    types = {}
    for name, kinds in node.get_topic_names_and_types():
        if len(kinds) > 1:  # subscribers' types are among them
            kinds = [info.topic_type for info in node.get_publishers_info_by_topic(name)]
        if kinds and node.count_publishers(name):
            types[name] = kinds[0]
    return types


def samples_of(messages: Collection[Imu]) -> ImuSamples:
    vectors = [(each.angular_velocity, each.linear_acceleration) for each in messages]
    rows = np.array([(w.x, w.y, w.z, a.x, a.y, a.z) for w, a in vectors])
    return ImuSamples(np.array([stamp_of(each) for each in messages]), rows[:, :3], rows[:, 3:])


class Input:
    """Reliable where every publisher is, since best effort loses large images; otherwise best effort."""

    def __init__(
        self, node: Node, topic: str, kind: str, callback: Callable[[Any], None], depth: int, is_played: bool = False
    ) -> None:
        self.topic = topic
        self.is_heard = False
        self._node = node
        self._kind = kind
        self._callback = callback
        self._depth = depth
        self._is_played = is_played
        self._heard_s = time.monotonic()
        self._reliability = self._offered() or ReliabilityPolicy.BEST_EFFORT
        self._subscription = self._subscribe()

    @property
    def is_connected(self) -> bool:
        return self._node.count_publishers(self.topic) > 0

    def is_silent(self, for_s: float = SILENT_S) -> bool:
        return time.monotonic() - self._heard_s > for_s

    def review(self) -> list[Fault]:
        """Follow a change of publishers, and say if nothing arrives."""
        offered = self._offered()
        if offered not in (None, self._reliability):
            self.close()
            self._reliability = offered
            self._subscription = self._subscribe()
        awaits_nodes = self._is_played and offered is not None and not self.is_heard  # as a player does
        return [self._silence(has_publisher=offered is not None)] if self.is_silent() and not awaits_nodes else []

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _offered(self) -> Any:
        offers = {info.qos_profile.reliability for info in self._node.get_publishers_info_by_topic(self.topic)}
        return ReliabilityPolicy.BEST_EFFORT if len(offers) > 1 else next(iter(offers), None)

    def _subscribe(self) -> Any:
        qos = QoSProfile(depth=self._depth, reliability=self._reliability)
        return passing_subscription(self._node, MESSAGES[self._kind], self.topic, self._on_message, qos)

    def _on_message(self, message: Any) -> None:
        self._heard_s = time.monotonic()
        self.is_heard = True
        self._callback(message)

    def _silence(self, has_publisher: bool) -> Fault:
        silence = f"{self.topic} has been silent for {time.monotonic() - self._heard_s:.0f} s."
        if self._is_played:
            return Fault("silent", f"{silence} The recording has {'a gap' if has_publisher else 'ended'}.")
        if cause := realsense.connection_fault():
            return Fault("silent", f"{silence} {cause}")
        similar = sorted(name for name, kind in published_types(self._node).items() if kind == self._kind)
        others = ", ".join([name for name in similar if name != self.topic and "tracks_image" not in name][:6])
        cause = "Its publisher sends nothing" if has_publisher else "Nobody publishes it"
        advice = f"check the driver and the cable. Similar topics: {others or 'none'}. {realsense.advice(self.topic)}"
        return Fault("silent", f"{silence} {cause}: {advice}".rstrip())
