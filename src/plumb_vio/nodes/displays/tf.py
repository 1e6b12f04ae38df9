"""The TF tree: where the robot's base is, what we add to the tree, and whether somebody else adds the same."""

import time
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import Pose, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from plumb_vio.calibration.driver import look_up
from plumb_vio.errors import Fault
from plumb_vio.nodes.displays.odometry import fill_pose
from plumb_vio.nodes.transport.channels import latched
from plumb_vio.nodes.transport.corrections import rigid_at
from plumb_vio.nodes.transport.runtime import HAS_TF, passing_subscription, stamp_of
from plumb_vio.records import Array
from plumb_vio.settings.frames import FrameSettings

if HAS_TF:
    from tf2_msgs.msg import TFMessage

# /tf is too busy to be heard all the time.
LISTEN_S = 1.5
LISTEN_EVERY_S = 30.0


class StaticFrames:
    """All that /tf_static has said; nothing, where ROS has no tf2_msgs."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._links: dict[tuple[str, str], TransformStamped] = {}
        if HAS_TF:
            node.create_subscription(TFMessage, "/tf_static", self._on_message, latched(100))

    @property
    def is_offered(self) -> bool:
        return HAS_TF and self._node.count_publishers("/tf_static") > 0

    @property
    def transforms(self) -> list[TransformStamped]:
        return list(self._links.values())

    @property
    def parents(self) -> dict[str, str]:
        return {child: parent for parent, child in self._links}

    def mount(self, imu_frame: str, base: str) -> tuple[str, Array]:
        """The frame to give odometry for, and body_T_that.

        It is the base where TF links it to the IMU. Otherwise it is the top of the IMU's tree, which has no parent
        yet. Where TF knows neither frame, the IMU is the base.
        """
        known, parents = {frame for link in self._links for frame in link}, self.parents
        top = imu_frame.lstrip("/")
        if not top or not known & {top, base}:
            return base, np.eye(4)
        for _ in parents:  # bounded, in case the tree has a loop
            top = parents.get(top, top)
        for frame in (base, top):
            if (body_T_frame := look_up(self.transforms, imu_frame, frame)) is not None:
                return frame, body_T_frame
        return imu_frame, np.eye(4)

    def _on_message(self, message: Any) -> None:
        for each in message.transforms:
            self._links[each.header.frame_id.lstrip("/"), each.child_frame_id.lstrip("/")] = each


def place(message: TransformStamped, pose: Pose) -> None:
    position, translation = pose.position, message.transform.translation
    translation.x, translation.y, translation.z = position.x, position.y, position.z
    message.transform.rotation = pose.orientation


class Broadcaster:
    """Sends map to odom and odom to base at every stamp of the odometry."""

    def __init__(self, node: Node, frames: FrameSettings) -> None:
        self._node = node
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._moving, self._offset = TransformStamped(), TransformStamped(child_frame_id=frames.odom)
        self._moving.header.frame_id, self._offset.header.frame_id = frames.odom, frames.map
        self._alone = TFMessage(transforms=[self._moving])
        self._message = TFMessage(transforms=[self._moving, self._offset]) if frames.map else self._alone
        self._map_T_odom: Array | None = None
        self._is_scaled = False
        self._sent_ns: deque[int] = deque(maxlen=2000)
        self._listener: Any = None
        self._listened = (0.0, 1)  # when, and to how many publishers
        self._overheard: dict[str, str] = {}
        self._rivals: dict[str, str] = {}  # another parent of each frame

    @property
    def is_heard(self) -> bool:
        return self._publisher.get_subscription_count() > 0

    def send(self, odometry: Odometry, map_T_odom: Array | None) -> None:
        """Where the map is not known, only the odometry goes out."""
        pose = odometry.pose.pose
        place(self._moving, pose)
        self._moving.child_frame_id = odometry.child_frame_id
        if map_T_odom is not None and (map_T_odom is not self._map_T_odom or self._is_scaled):
            self._map_T_odom, self._is_scaled = map_T_odom, abs(np.linalg.norm(map_T_odom[:3, 0]) - 1.0) > 1e-6
            position = np.array([pose.position.x, pose.position.y, pose.position.z])
            place(self._offset, fill_pose(Pose(), rigid_at(map_T_odom, position)))
        message = self._alone if map_T_odom is None else self._message
        for each in message.transforms:
            each.header.stamp = odometry.header.stamp
        self._sent_ns.append(stamp_of(odometry))
        self._publisher.publish(message)

    def conflicts(self, child_frame: str, static_parents: dict[str, str]) -> list[Fault]:
        """Call about once a second."""
        self._moving.child_frame_id = child_frame
        self._eavesdrop()
        parents = self._rivals | static_parents
        for frame in (each.child_frame_id for each in self._message.transforms):
            if frame in parents:
                if frame != child_frame:
                    fix = "set frames.map to ''"
                elif frame in static_parents:
                    fix = f"set frames.base to {parents[frame]}"
                else:
                    fix = "set frames.publish_tf to false"
                message = f"Another node sends {parents[frame]} -> {frame}, and a frame can have only one parent. "
                return [Fault("tf_conflict", f"{message}Stop that, or {fix}.")]
        return []

    def _eavesdrop(self) -> None:
        now, publishers = time.monotonic(), self._node.count_publishers("/tf")
        if self._listener is not None:
            self._rivals |= self._overheard
            if now - self._listened[0] > LISTEN_S:
                self._node.destroy_subscription(self._listener)
                self._listener, self._rivals = None, self._overheard
        elif publishers < 2:
            self._listened, self._rivals = (now, publishers), {}
        elif publishers != self._listened[1] or now - self._listened[0] > LISTEN_EVERY_S:
            qos = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._listener = passing_subscription(self._node, TFMessage, "/tf", self._on_tf, qos)
            self._listened, self._overheard = (now, publishers), {}

    def _on_tf(self, message: Any) -> None:
        ours = [each.child_frame_id for each in self._message.transforms]
        for each in message.transforms:
            if each.child_frame_id in ours and stamp_of(each) not in self._sent_ns:
                self._overheard[each.child_frame_id] = each.header.frame_id
