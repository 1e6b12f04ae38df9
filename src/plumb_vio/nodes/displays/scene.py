"""The topics that are there to be looked at. Each is built only while somebody listens, and only when it is news."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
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
from plumb_vio.nodes.displays.poses import fill_pose, rigid_at
from plumb_vio.nodes.transport.runtime import latched, ros_time
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.structure.detector import MeshDetector
from plumb_vio.structure.mesh.tiles import MeshTiles

MOST_POSES = 1000
MOST_POINTS = 100_000
MOST_LINES = 10_000
REPEAT_S = 5.0  # RViz forgets what it shows when its fixed frame is changed, and does not subscribe again
MOST_REPEATED_BYTES = 2_000_000  # of tiles, in a second


class Display:
    """A publisher that knows when it has gained a subscriber, and when it is time to repeat itself."""

    def __init__(self, node: Node, kind: Any, topic: str, depth: int = 1, repeat_s: float = REPEAT_S) -> None:
        self.is_outdated = False
        self._node = node
        self._repeat_s = repeat_s
        self._published_s = time.monotonic()
        self._publisher = node.create_publisher(kind, topic, latched(depth))
        self._matched = 0
        self._known: set[bytes] = set()

    def has_newcomer(self) -> bool:
        """Since the last call. The count alone would miss one that took another's place."""
        before = self._matched
        known = self._known
        matched = self._publisher.get_subscription_count()
        infos = self._node.get_subscriptions_info_by_topic(self._publisher.topic_name) if matched else ()
        self._matched = matched
        self._known = {bytes(info.endpoint_gid) for info in infos}
        return matched > before or not self._known <= known

    @property
    def is_news(self) -> bool:
        return self.is_outdated and self._matched > 0

    @property
    def is_heard(self) -> bool:
        return self._matched > 0

    def is_wanted(self) -> bool:
        is_repeat_due = self.is_heard and time.monotonic() - self._published_s > self._repeat_s
        return self.has_newcomer() or self.is_news or is_repeat_due

    def publish(self, message: Any) -> None:
        self.is_outdated = False
        self._published_s = time.monotonic()
        self._publisher.publish(message)

    def flush(self, timeout_s: float) -> None:
        self._publisher.wait_for_all_acked(Duration(seconds=timeout_s))


class TileDisplay(Display):
    """A marker for each tile. A new subscriber gets all of them; then go those that change, and the others in turn."""

    def __init__(
        self, node: Node, topic: str, draw: Callable[[Mapping[int, Any], bool], bytes], bytes_of: Callable[[Any], int]
    ) -> None:
        super().__init__(node, MarkerArray, topic, depth=10)
        self._draw = draw
        self._bytes_of = bytes_of
        self._is_cleared = False
        self._turn: list[int] = []  # tiles that are yet to be repeated

    def clear(self) -> None:
        self._is_cleared = True

    def show(self, changes: Callable[[], Mapping[int, Any]], whole: Callable[[], Mapping[int, Any]]) -> None:
        """Call once a second. `whole` is asked after `changes`."""
        is_whole = self.has_newcomer() or self._is_cleared
        self._is_cleared = False
        if not self.is_heard:
            return
        changed = changes() if is_whole or self.is_outdated else {}
        self.is_outdated = False
        tiles = whole() if is_whole else {**self._repeated(whole()), **changed}
        if is_whole or tiles:
            self.publish(self._draw(tiles, is_whole))

    def _repeated(self, tiles: Mapping[int, Any]) -> dict[int, Any]:
        self._turn = [number for number in self._turn if number in tiles] or list(tiles)
        repeated: dict[int, Any] = {}
        size = 0
        while self._turn and size < MOST_REPEATED_BYTES and len(repeated) < math.ceil(len(tiles) / REPEAT_S):
            number = self._turn.pop()
            repeated[number] = tiles[number]
            size += self._bytes_of(tiles[number])
        return repeated


class PathDisplay:
    """Keyframes as last revised, in the map. When there are too many, the older half is thinned."""

    def __init__(self, node: Node, frame: str) -> None:
        self._display = Display(node, Path, "path")
        self._frame = frame
        self._poses: dict[int, Array] = {}
        self._messages: dict[int, PoseStamped] = {}
        self._body_T_child = np.eye(4)
        self._correction = Correction()

    def correct(self, correction: Correction) -> None:
        self._correction = correction
        self._messages = {}
        self._display.is_outdated = True

    def clear(self) -> None:
        self._poses = {}
        self._messages = {}
        self._display.is_outdated = True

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
            self._body_T_child = body_T_child
            self._messages = {}
        stamps_ns = list(self._poses.keys() - self._messages.keys())
        for stamp_ns, map_T_world in zip(stamps_ns, self._correction.at(np.array(stamps_ns, np.int64)), strict=True):
            world_T_child = self._poses[stamp_ns] @ body_T_child
            self._messages[stamp_ns] = PoseStamped(header=Header(stamp=ros_time(stamp_ns), frame_id=self._frame))
            fill_pose(self._messages[stamp_ns].pose, rigid_at(map_T_world, world_T_child[:3, 3]) @ world_T_child)
        poses = [self._messages[stamp_ns] for stamp_ns in self._poses]
        self._display.publish(Path(header=poses[-1].header if poses else Header(frame_id=self._frame), poses=poses))


class SceneDisplay:
    def __init__(self, node: Node, frame: str) -> None:
        self._frame = frame
        self._tiles = MeshTiles()
        self._mesh = TileDisplay(node, "mesh", partial(markers.mesh, frame), lambda tile: tile.corners.size * 8)
        self._planes = Display(node, MarkerArray, "planes")
        self._lines = Display(node, MarkerArray, "lines")
        self._points = Display(node, PointCloud2, "points")

    def clear(self) -> None:
        self._tiles = MeshTiles()
        self._mesh.clear()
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
        self._mesh.show(lambda: self._tiles.changes(detector.mesh()), self._tiles.all)
        if self._planes.is_wanted():
            self._planes.publish(markers.planes(self._frame, detector.outlines()))
        wants_lines = self._lines.is_wanted()
        wants_points = self._points.is_wanted()
        if wants_lines or wants_points:
            landmarks = detector.landmarks()
            if wants_lines:
                self._lines.publish(markers.lines(self._frame, landmarks.lines[-MOST_LINES:]))
            if wants_points:
                header = Header(stamp=ros_time(detector.planes().stamp_ns), frame_id=self._frame)
                self._points.publish(markers.cloud(header, landmarks.points[-MOST_POINTS:]))
