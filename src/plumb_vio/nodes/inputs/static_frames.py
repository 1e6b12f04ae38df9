"""What /tf_static says of the robot: where its base and its sensors are."""

from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from plumb_vio.calibration.driver import look_up
from plumb_vio.nodes.transport.runtime import HAS_TF, count_publishers, latched
from plumb_vio.records import Array

if HAS_TF:
    from tf2_msgs.msg import TFMessage


class StaticFrames:
    """All that /tf_static has said; nothing, where ROS has no tf2_msgs."""

    def __init__(self, node: Node, on_change: Callable[[], None] = lambda: None) -> None:
        self._node = node
        self._on_change = on_change
        self._links: dict[tuple[str, str], TransformStamped] = {}
        if HAS_TF:
            node.create_subscription(TFMessage, "/tf_static", self._on_message, latched(100))

    @property
    def is_offered(self) -> bool:
        return HAS_TF and count_publishers(self._node, "/tf_static") > 0

    @property
    def transforms(self) -> list[TransformStamped]:
        return list(self._links.values())

    @property
    def parents(self) -> dict[str, str]:
        return {child: parent for parent, child in self._links}

    def look_up(self, target: str, source: str) -> Array | None:
        """target_T_source, if both frames are known and linked."""
        return look_up(self.transforms, target, source) if self._knows(target) else None

    def mount(self, body_frame: str, base: str) -> tuple[str, Array]:
        """The frame to give odometry for, and body_T_that.

        It is the base where TF links it to the body. Otherwise it is the top of the body's tree, which has no parent
        yet. Where TF knows neither frame, the body is the base.
        """
        if not body_frame or not (self._knows(body_frame) or self._knows(base)):
            return base, np.eye(4)
        parents = self.parents
        top = body_frame.lstrip("/")
        for _ in parents:  # bounded, in case the tree has a loop
            top = parents.get(top, top)
        for frame in (base, top):
            if (body_T_frame := look_up(self.transforms, body_frame, frame)) is not None:
                return frame, body_T_frame
        return body_frame, np.eye(4)

    def _knows(self, frame: str) -> bool:
        return any(frame.lstrip("/") in link for link in self._links)

    def _on_message(self, message: Any) -> None:
        for each in message.transforms:
            self._links[each.header.frame_id.lstrip("/"), each.child_frame_id.lstrip("/")] = each
        self._on_change()
