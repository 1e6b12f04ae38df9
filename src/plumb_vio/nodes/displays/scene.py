"""The topics that are there to be looked at. Each is built only while somebody listens, and only when it is news."""

import time
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.duration import Duration
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from plumb_vio.nodes.displays import markers
from plumb_vio.nodes.displays.odometry import fill_pose
from plumb_vio.nodes.transport.channels import latched
from plumb_vio.nodes.transport.corrections import rigid_at
from plumb_vio.nodes.transport.runtime import ros_time
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.structure.mesh.tiles import MeshTiles

MOST_POSES = 1000
MOST_POINTS = 100_000
MOST_LINES = 10_000


class Display:
    """A publisher that knows when it has gained a subscriber."""

    def __init__(self, node: Node, kind: Any, topic: str, depth: int = 1) -> None:
        self.is_outdated = False
        self._node, self._publisher = node, node.create_publisher(kind, topic, latched(depth))
        self._matched, self._known = 0, set[bytes]()

    def has_newcomer(self) -> bool:
        """Since the last call. The count alone would miss one that took another's place."""
        matched, before, known = self._publisher.get_subscription_count(), self._matched, self._known
        infos = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name) if matched else ()
        self._matched, self._known = matched, {bytes(info.endpoint_gid) for info in infos}
        return matched > before or not self._known <= known

    @property
    def is_news(self) -> bool:
        return self.is_outdated and self._matched > 0

    def is_wanted(self) -> bool:
        return self.has_newcomer() or self.is_news

    def publish(self, message: Any) -> None:
        self.is_outdated = False
        self._publisher.publish(message)

    def flush(self, timeout_s: float) -> None:
        self._publisher.wait_for_all_acked(Duration(seconds=timeout_s))


class PathDisplay:
    """Keyframes as last revised, in the map. When there are too many, the older half is thinned."""

    def __init__(self, node: Node, frame: str) -> None:
        self._display, self._frame = Display(node, Path, "path"), frame
        self._poses: dict[int, Array] = {}
        self._messages: dict[int, PoseStamped] = {}
        self._body_T_child, self._correction = np.eye(4), Correction()

    def correct(self, correction: Correction) -> None:
        self._correction, self._messages, self._display.is_outdated = correction, {}, True

    def clear(self) -> None:
        self._poses, self._messages, self._display.is_outdated = {}, {}, True

    def add(self, keyframe: Keyframe) -> None:
        for stamp_ns, pose in zip(keyframe.revised_stamps_ns.tolist(), keyframe.revised_world_T_body, strict=True):
            if stamp_ns in self._poses or (stamp_ns == keyframe.stamp_ns and keyframe.is_new_view):
                self._poses[stamp_ns] = pose.copy()
                self._messages.pop(stamp_ns, None)
        if len(self._poses) > MOST_POSES:
            for stamp_ns in list(self._poses)[1 : MOST_POSES // 2 : 2]:
                del self._poses[stamp_ns]
                self._messages.pop(stamp_ns, None)
        self._display.is_outdated = True

    def publish(self, body_T_child: Array) -> None:
        if not self._display.is_wanted():
            return
        if not np.array_equal(body_T_child, self._body_T_child):
            self._body_T_child, self._messages = body_T_child, {}
        stamps_ns = list(self._poses.keys() - self._messages.keys())
        for stamp_ns, map_T_world in zip(stamps_ns, self._correction.at(np.array(stamps_ns, np.int64)), strict=True):
            world_T_child = self._poses[stamp_ns] @ body_T_child
            self._messages[stamp_ns] = PoseStamped(header=Header(stamp=ros_time(stamp_ns), frame_id=self._frame))
            fill_pose(self._messages[stamp_ns].pose, rigid_at(map_T_world, world_T_child[:3, 3]) @ world_T_child)
        poses = [self._messages[stamp_ns] for stamp_ns in self._poses]
        self._display.publish(Path(header=poses[-1].header if poses else Header(frame_id=self._frame), poses=poses))


class SceneDisplay:
    """`mesh` sends only the tiles that changed, and all of them when it gains a subscriber."""

    def __init__(self, node: Node, frame: str) -> None:
        self._frame, self._tiles = frame, MeshTiles()
        self._mesh = Display(node, MarkerArray, "mesh", depth=10)
        self._planes, self._lines = Display(node, MarkerArray, "planes"), Display(node, MarkerArray, "lines")
        self._points = Display(node, PointCloud2, "points")
        self._is_cleared = False

    def clear(self) -> None:
        self._is_cleared = True
        self.outdate()

    def outdate(self) -> None:
        for display in (self._mesh, self._planes, self._lines, self._points):
            display.is_outdated = True

    def flush(self, timeout_s: float) -> None:
        """Wait until the viewers have all that was sent."""
        end_s = time.monotonic() + timeout_s
        for display in (self._mesh, self._planes, self._lines, self._points):
            display.flush(max(end_s - time.monotonic(), 0.0))

    def publish(self, detector: MeshDetector) -> None:
        is_whole = self._mesh.has_newcomer() or (self._is_cleared and self._mesh.is_news)
        self._is_cleared = False
        if is_whole or self._mesh.is_news:
            changes = self._tiles.changes(detector.mesh())
            self._mesh.is_outdated = False
            if is_whole or changes:
                self._mesh.publish(markers.mesh(self._frame, self._tiles.all() if is_whole else changes, is_whole))
        if self._planes.is_wanted():
            self._planes.publish(markers.planes(self._frame, detector.outlines()))
        wants_lines, wants_points = self._lines.is_wanted(), self._points.is_wanted()
        if wants_lines or wants_points:
            landmarks = detector.landmarks()
            if wants_lines:
                self._lines.publish(markers.lines(self._frame, landmarks.lines[-MOST_LINES:]))
            if wants_points:
                header = Header(stamp=ros_time(detector.planes().stamp_ns), frame_id=self._frame)
                self._points.publish(markers.cloud(header, landmarks.points[-MOST_POINTS:]))
