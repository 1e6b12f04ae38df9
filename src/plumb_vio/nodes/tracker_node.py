"""`feature_tracker`: finds the sensors; images and increments in, features out."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from sensor_msgs.msg import Image

from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes import channels
from plumb_vio.nodes.base import StageNode
from plumb_vio.nodes.channels import Setup, Tracked
from plumb_vio.nodes.discovery import Discovery
from plumb_vio.nodes.images import camera_image, image_message
from plumb_vio.nodes.inputs import Input
from plumb_vio.nodes.queues import Backlog, Companions, Waiting
from plumb_vio.nodes.runtime import stamp_of
from plumb_vio.recordings.recording import clocks_differ, unsynchronised
from plumb_vio.records import Array, Features, Frame, Increments
from plumb_vio.tracking.drawing import draw_tracks
from plumb_vio.tracking.tracker import Tracker

IMAGE_DEPTH = 30
MOST_LAG_NS = 160_000_000
PATIENCE_S = 0.1  # for the right image, and for the IMU
CLOCKS_APART_NS = 1_000_000_000
LASTING = 30  # frames in a row, after which a mismatch is no accident


class TrackerNode(StageNode):
    def open(self) -> None:
        self._send_setup = channels.SETUP.sender(self.node)
        self._send_features = channels.FEATURES.sender(self.node)
        self._pictures = self.node.create_publisher(Image, "tracks_image", 2)
        self._discovery: Discovery = Discovery(self.node, self.parameters)
        self._is_found = False
        self._lefts, self._rights = Backlog(), Companions(self.patience(PATIENCE_S))
        self._imu_patience = self.patience(PATIENCE_S)
        self._inputs: list[Input] = []
        self._imu = (0, 0.0)  # the last increment's end, and when it came
        self._refusal: Fault | None = None
        self._unpaired = self._off_clock = self._ahead_ns = self._tracks = 0
        # No tracker makes ten ids a millisecond, so after a restart none is one that the other nodes already know.
        self._first_id = 0 if self.is_lossless else time.monotonic_ns() // 100_000

    def prepare(self) -> Iterable[Fault]:
        if not self._is_found and (rig := self._discovery.poll()) is not None:
            self._is_found, topics = True, self._discovery.topics
            self._send_setup(Setup(rig, topics.imu))
            size = f"{rig.cameras[0].width}x{rig.cameras[0].height}"
            self.node.get_logger().info(f"Using {', '.join(topics.images)} ({size}) and {topics.imu}.")
        return self._discovery.troubles

    def start(self, setup: Setup) -> None:
        self._rig, self._tracker = setup.rig, Tracker(setup.rig, self.settings)

    def subscribe(self, setup: Setup) -> None:
        channels.INCREMENTS.listen(self.node, self._on_increments)
        for topic, callback in zip(self._discovery.topics.images, (self._on_left, self._on_right), strict=False):
            self._inputs.append(Input(self.node, topic, self._discovery.types[topic], callback, IMAGE_DEPTH))

    def is_connected(self) -> bool:
        return all(each.is_connected for each in self._inputs)

    def work(self) -> None:
        shed = self._lefts.shed(None if self.is_lossless else MOST_LAG_NS)
        self.taken, self.shed = self.taken + shed, self.shed + shed
        if not self._is_due():
            return
        left = self._lefts.popleft()
        right = self._rights.take(left.stamp_ns)
        self._watch(left, is_paired=right is not None)
        try:
            frame = Frame(left.stamp_ns, self._grey(0, left.item), right and self._grey(1, right))
        except InputError as error:
            self._refusal = fault_of(error, "image")
        else:
            self._refusal = None
            self._track(frame, left)
        self.taken += 1
        self._wake_if_due()

    def review(self) -> Iterable[Fault]:
        troubles = [fault for each in self._inputs for fault in each.review()][:1]
        if self._refusal is not None:
            troubles.append(self._refusal)
        if self._off_clock > LASTING:
            troubles.append(fault_of(clocks_differ("the live topics", self._ahead_ns), "clock_offset"))
        elif self._unpaired > LASTING:
            troubles.append(fault_of(unsynchronised("the live topics"), "stereo_unsynchronised"))
        return troubles

    def describe(self) -> tuple[str, bool, Mapping[str, object]]:
        return "running", True, {"tracks": self._tracks}

    def _on_left(self, message: Any) -> None:
        self._lefts.append(Waiting(stamp_of(message), message))
        self.wake()

    def _on_right(self, message: Any) -> None:
        self._rights.add(stamp_of(message), message)
        self._wake_if_due()

    def _on_increments(self, increments: Increments) -> None:
        self._tracker.add_increments(increments)
        self._imu = int(increments.end_ns[-1]), time.monotonic()
        self._imu_patience.heard()
        self._wake_if_due()

    def _is_due(self) -> bool:
        if not self._lefts or (self._rig.is_stereo and self._rights.is_awaited(self._lefts[0])):
            return False
        return self._tracker.ready(self._lefts[0].stamp_ns) or self._imu_patience.has_run_out(self._lefts[0].since_s)

    def _wake_if_due(self) -> None:
        if self._is_due():
            self.wake()

    def _watch(self, left: Waiting, is_paired: bool) -> None:
        """Count the frames in a row that do not fit a stream which is flowing."""
        self._ahead_ns = left.stamp_ns + round(self._rig.time_shift_s * 1e9) - self._imu[0]
        is_off_clock = abs(self._ahead_ns) > CLOCKS_APART_NS and time.monotonic() - self._imu[1] < 0.5
        is_unpaired = self._rig.is_stereo and not is_paired and not self._inputs[1].is_silent(0.5)
        self._off_clock = self._off_clock + 1 if is_off_clock else 0
        self._unpaired = self._unpaired + 1 if is_unpaired else 0

    def _grey(self, index: int, message: Any) -> Array:
        return camera_image(message, self._inputs[index].topic, self._rig.cameras[index])

    def _track(self, frame: Frame, left: Waiting) -> None:
        def send(features: Features, is_preview: bool = True) -> None:
            point_ids, line_ids = features.point_ids + self._first_id, features.line_ids + self._first_id
            features = replace(features, point_ids=point_ids, line_ids=line_ids)
            self._send_features(Tracked(features, left.arrival_ns, is_preview))

        with self.in_stage(self._tracker.faults):
            features = self._tracker.track(frame, None if self.is_lossless else send)
        send(features, is_preview=False)
        self.given, self._tracks = self.given + 1, len(features.point_ids)
        if self._pictures.get_subscription_count() and (self.is_lossless or features.is_keyframe or not self._lefts):
            picture = draw_tracks(frame.left, features, self._rig.cameras[0])
            self._pictures.publish(image_message(picture, frame.stamp_ns, left.item.header.frame_id, "bgr8"))
