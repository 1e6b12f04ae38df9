"""What we add to the TF tree, and whether somebody else adds the same."""

import time
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import Pose, TransformStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from plumb_vio.errors import Fault
from plumb_vio.geometry.rotations import invert
from plumb_vio.nodes.displays.poses import fill_pose, flattened, rigid_at, transform_matrix
from plumb_vio.nodes.transport.runtime import HAS_TF, count_publishers, passing_subscription, ros_time, stamp_of
from plumb_vio.records import Array
from plumb_vio.settings.frames import FrameSettings

if HAS_TF:
    from tf2_msgs.msg import TFMessage

# /tf is too busy to be heard all the time.
LISTEN_S = 1.5
LISTEN_EVERY_S = 30.0
POSTDATED_NS = 100_000_000  # map to odom beside another node's odometry, whose stamps may be newer than ours
FURTHEST_PAIRED_NS = 60_000_000  # between that node's stamp and ours
UNPAIRED_NS = 3_000_000_000
_OVERHEARING = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)


def place(message: TransformStamped, parent_T_child: Array) -> None:
    pose = fill_pose(Pose(), parent_T_child)
    translation = message.transform.translation
    translation.x = pose.position.x
    translation.y = pose.position.y
    translation.z = pose.position.z
    message.transform.rotation = pose.orientation


def link(parent: str, child: str, parent_T_child: Array | None = None) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id = parent
    if parent_T_child is not None:
        place(message, parent_T_child)
    return message


class ForeignOdometry:
    """Another node's odom to base, such as robot_localization's. Its `odom` drifts away from ours."""

    def __init__(self, node: Node, frames: FrameSettings) -> None:
        self._frames = frames
        self._ours: deque[tuple[int, Array]] = deque(maxlen=400)
        self._theirs: deque[TransformStamped] = deque(maxlen=100)
        self._pair: tuple[Array, Array] | None = None
        self._paired_ns: int | None = None  # or, until then, our first stamp
        node.create_subscription(TFMessage, "/tf", self._on_tf, _OVERHEARING)

    def pair(self, stamp_ns: int, odom_T_base: Array) -> tuple[Array, Array] | None:
        """Takes our latest pose. Returns our pose and theirs at the latest instant for which both are known."""
        self._ours.append((stamp_ns, odom_T_base))
        if self._paired_ns is None:
            self._paired_ns = stamp_ns
        theirs = None
        while self._theirs and not 0 < stamp_of(self._theirs[0]) - stamp_ns < UNPAIRED_NS:
            theirs = self._theirs.popleft()
        if theirs is not None:
            their_ns = stamp_of(theirs)
            our_ns, ours = min(self._ours, key=lambda each: abs(each[0] - their_ns))
            matrix = transform_matrix(theirs.transform.translation, theirs.transform.rotation)
            if abs(our_ns - their_ns) < FURTHEST_PAIRED_NS and matrix is not None:
                self._pair = ours, matrix
                self._paired_ns = stamp_ns
        return self._pair

    def review(self) -> list[Fault]:
        if self._paired_ns is None or abs(self._ours[-1][0] - self._paired_ns) < UNPAIRED_NS:
            return []
        frames = self._frames
        message = (
            f"frames.publish_odom_tf is false, but no other node sends {frames.odom} -> {frames.base} on the camera's "
            "clock. Start that node with the same use_sim_time, or set frames.publish_odom_tf to true."
        )
        return [Fault("tf_missing", message)]

    def _on_tf(self, message: Any) -> None:
        wanted = self._frames.odom, self._frames.base
        self._theirs.extend(
            each for each in message.transforms if (each.header.frame_id, each.child_frame_id) == wanted
        )


class Broadcaster:
    """Sends map to odom and odom to base at every stamp of the odometry."""

    def __init__(self, node: Node, frames: FrameSettings) -> None:
        self._node = node
        self._frames = frames
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._foreign = None if frames.publish_odom_tf else ForeignOdometry(node, frames)
        self._odom_to_base = link(frames.odom, frames.base)
        self._map_to_odom = link(frames.map, frames.odom)
        self._placed: Array | None = None  # the rigid map_T_odom that `_map_to_odom` holds
        self._sent_ns: deque[int] = deque(maxlen=2000)
        self._listener: Any = None
        self._listened_s = 0.0
        self._publishers = 1  # of /tf, when it was last listened to
        self._overheard: dict[str, str] = {}
        self._rivals: dict[str, str] = {}  # another parent of each frame

    @property
    def is_heard(self) -> bool:
        return self._publisher.get_subscription_count() > 0

    def send(self, stamp_ns: int, child_frame: str, odom_T_base: Array, map_T_odom: Array | None) -> None:
        """Where the map is not known, only the odometry goes out."""
        transforms = []
        sent_T_base = flattened(odom_T_base) if self._frames.planar else odom_T_base
        pair: tuple[Array, Array] | None = odom_T_base, sent_T_base
        if self._foreign is None:
            self._odom_to_base.child_frame_id = child_frame
            place(self._odom_to_base, sent_T_base)
            transforms.append(self._odom_to_base)
        else:
            pair = self._foreign.pair(stamp_ns, odom_T_base)
            stamp_ns += POSTDATED_NS
        if self._frames.map and map_T_odom is not None and pair is not None:
            self._place_map(map_T_odom, *pair)
            transforms.append(self._map_to_odom)
        if transforms:
            stamp = ros_time(stamp_ns)
            for each in transforms:
                each.header.stamp = stamp
            self._sent_ns.append(stamp_ns)
            self._publisher.publish(TFMessage(transforms=transforms))

    def review(self, child_frame: str, static_parents: dict[str, str]) -> list[Fault]:
        """Call about once a second."""
        self._odom_to_base.child_frame_id = child_frame
        self._listen_for_rivals()
        parents = self._rivals | static_parents
        for frame in self._children():
            if frame in parents:
                if frame != child_frame:
                    fix = "set frames.map to ''"
                elif frame in static_parents:
                    fix = f"set frames.base to {parents[frame]}"
                else:
                    fix = "set frames.publish_odom_tf to false (frames.publish_tf, if it sends map too)"
                message = f"Another node sends {parents[frame]} -> {frame}, and a frame can have only one parent. "
                return [Fault("tf_conflict", f"{message}Stop that, or {fix}.")]
        return self._foreign.review() if self._foreign else []

    def _place_map(self, map_T_odom: Array, odom_T_base: Array, sent_T_base: Array) -> None:
        """So that the tree gives the base's pose in the map, with `sent_T_base` as its link from odom to base."""
        is_plain = sent_T_base is odom_T_base
        if is_plain and map_T_odom is self._placed:
            return
        rigid = rigid_at(map_T_odom, odom_T_base[:3, 3])
        if is_plain:
            self._placed = map_T_odom if np.allclose(rigid, map_T_odom) else None
            place(self._map_to_odom, rigid)
        elif self._frames.planar:
            place(self._map_to_odom, flattened(rigid @ odom_T_base) @ invert(flattened(sent_T_base)))
        else:
            place(self._map_to_odom, rigid @ odom_T_base @ invert(sent_T_base))

    def _children(self) -> list[str]:
        """The frames to which we give a parent."""
        base = [self._odom_to_base.child_frame_id] if self._foreign is None else []
        return base + ([self._frames.odom] if self._frames.map else [])

    def _listen_for_rivals(self) -> None:
        now_s = time.monotonic()
        publishers = count_publishers(self._node, "/tf")
        if self._listener is not None:
            self._rivals |= self._overheard
            if now_s - self._listened_s > LISTEN_S:
                self._node.destroy_subscription(self._listener)
                self._listener = None
                self._rivals = self._overheard
            return
        if publishers < 2:
            self._rivals = {}
        elif publishers != self._publishers or now_s - self._listened_s > LISTEN_EVERY_S:
            self._listener = passing_subscription(self._node, TFMessage, "/tf", self._on_tf, _OVERHEARING)
            self._listened_s = now_s
            self._overheard = {}
        self._publishers = publishers

    def _on_tf(self, message: Any) -> None:
        ours = self._children()
        for each in message.transforms:
            if each.child_frame_id in ours and stamp_of(each) not in self._sent_ns:
                self._overheard[each.child_frame_id] = each.header.frame_id
