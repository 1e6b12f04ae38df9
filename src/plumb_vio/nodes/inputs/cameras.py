"""A rig's image topics, gathered into frames."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node

from plumb_vio.errors import Fault, fault_of
from plumb_vio.nodes.inputs.images import frame_of
from plumb_vio.nodes.inputs.queues import Backlog, Companions, Depths, Patience, Waiting
from plumb_vio.nodes.inputs.subscription import Input
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.runtime import stamp_of
from plumb_vio.recordings.recording import depth_unsynchronised, unsynchronised
from plumb_vio.records import Frame

LASTING = 30  # frames in a row, after which a mismatch is no accident


class Cameras:
    """Left images wait in `lefts` for what gives the odometry its depths: a right image, or a depth image."""

    def __init__(self, node: Node, setup: Setup, patience: Patience, queue: int, on_image: Callable[[], None]) -> None:
        topics = setup.topics
        self._setup = setup
        self._on_image = on_image
        self.lefts = Backlog()
        self._is_stereo = setup.rig.is_stereo
        self._unpaired = 0
        self._seconds = Companions(patience) if self._is_stereo else Depths(patience, setup.is_played)
        wanted = (*topics.images, topics.depth) if setup.rig.mode == "rgbd" else topics.images
        self.inputs = [
            Input(node, topic, setup.type_of(topic), partial(self._on_message, index), queue, setup.is_played)
            for index, topic in enumerate(wanted)
        ]

    @property
    def has_frame(self) -> bool:
        return bool(self.lefts) and not (len(self.inputs) > 1 and self._seconds.is_awaited(self.lefts[0]))

    def take(self) -> tuple[Waiting, Any]:
        """The oldest left image, and its companion if it has one."""
        left = self.lefts.popleft()
        second = self._seconds.take(left.stamp_ns)
        is_unpaired = second is None and len(self.inputs) > 1 and not self.inputs[1].is_silent(0.5)
        self._unpaired = self._unpaired + 1 if is_unpaired else 0
        return left, second

    def frame(self, left: Waiting, second: Any) -> Frame:
        return frame_of(self._setup, left.item, **{"right" if self._is_stereo else "depth": second})

    def mismatches(self) -> list[Fault]:
        error = (unsynchronised if self._is_stereo else depth_unsynchronised)("the live topics")
        return [fault_of(error, "image")] if self._unpaired > LASTING else []

    def _on_message(self, index: int, message: Any) -> None:
        if index == 0:
            self.lefts.append(Waiting(stamp_of(message), message))
        else:
            self._seconds.add(stamp_of(message), message)
        self._on_image()
