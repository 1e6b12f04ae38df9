"""`feature_tracker`: finds the sensors; images and increments in, features out, and images to the mappers."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import Image

from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes.base import Description, StageNode
from plumb_vio.nodes.inputs.cameras import LASTING, Cameras
from plumb_vio.nodes.inputs.discovery import Discovery
from plumb_vio.nodes.inputs.images import caption, image_message
from plumb_vio.nodes.inputs.queues import MOST_WAITING, Waiting
from plumb_vio.nodes.inputs.subscription import Input
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import BaseState, Channel, KeyframeImage, Refinement, Request, Setup, Tracked
from plumb_vio.nodes.transport.image_sender import DepthRelay, ImageSender, PairRelay
from plumb_vio.nodes.transport.runtime import side_node
from plumb_vio.recordings.recording import clocks_differ
from plumb_vio.records import Features, Frame, Increments, Status
from plumb_vio.tracking.drawing import draw_tracks
from plumb_vio.tracking.effort import EffortGovernor
from plumb_vio.tracking.tracker import Tracker

IMAGE_DEPTH = 30
MOST_LAG_NS = 160_000_000
PATIENCE_S = 0.1  # for the right image, and for the IMU
CLOCKS_APART_NS = 1_000_000_000
HELD_KEYFRAMES = 8  # on live input, for a loop closer that is busy


class TrackerNode(StageNode):
    def open(self) -> None:
        self._send_setup = channels.SETUP.sender(self.node)
        self._send_features = channels.FEATURES.sender(self.node)
        self._side_node: Node | None = None
        self._pictures = self.node.create_publisher(Image, "tracks_image", 2)
        self._discovery: Discovery = Discovery(self.node, self.parameters)
        self._is_found = False
        self._imu_patience = self.patience(PATIENCE_S)
        self._imu_end_ns = 0  # of the last increment
        self._imu_heard_s = 0.0
        self._refusal: Fault | None = None
        self._off_clock = 0  # frames in a row
        self._ahead_ns = 0
        self._tracks = 0
        self._status = Status.STARTING
        self._governor = EffortGovernor()
        self._smoother_is_behind = False
        # No tracker makes ten ids a millisecond, so after a restart none is one that the other nodes already know.
        self._first_id = 0 if self.terms.is_lossless else time.monotonic_ns() // 100_000

    def prepare(self) -> Iterable[Fault]:
        if not self._is_found and (setup := self._discovery.poll()) is not None:
            self._is_found = True
            camera = setup.rig.cameras[0]
            self._send_setup(setup)
            sensors = f"{setup.rig.mode}, {camera.width}x{camera.height}{'' if setup.rig.has_imu else ', no IMU'}"
            self.node.get_logger().info(f"Using {', '.join(setup.topics.sensors)} ({sensors}).")
        return self._discovery.troubles

    def start(self, setup: Setup) -> None:
        self._rig = setup.rig
        self._tracker = Tracker(setup.rig, self.settings)

    def subscribe(self, setup: Setup) -> None:
        channels.INCREMENTS.listen(self.node, self._on_increments)
        channels.BASE_STATE.listen(self.node, self._on_base)
        channels.REFINEMENTS.listen(self.node, self._on_refinement)
        self._cameras = Cameras(self.node, setup, self.patience(PATIENCE_S), IMAGE_DEPTH, self._wake_if_due)
        self._to_loops = self._sender(channels.KEYFRAME_IMAGES, channels.KEYFRAME_REQUESTS, HELD_KEYFRAMES)
        self._relay: DepthRelay | PairRelay | None = None
        if self.settings.dense.stereo and self.settings.dense.enabled:
            self._relay = PairRelay(self._sender(channels.DEPTH_IMAGES, channels.DEPTH_REQUESTS, 1))
        elif self.settings.dense.runs_on(setup.rig):
            to_dense = self._sender(channels.DEPTH_IMAGES, channels.DEPTH_REQUESTS, 1)
            self._relay = DepthRelay(self.node, setup, to_dense, self.patience(PATIENCE_S), self.terms.is_lossless)

    def is_connected(self) -> bool:
        return all(each.is_connected for each in self._inputs)

    def work(self) -> None:
        self.counts.add_shed(self._cameras.lefts.shed(None if self.terms.is_lossless else MOST_LAG_NS))
        if self._is_due():
            self._take(*self._cameras.take())
            self._wake_if_due()
        if self._relay is not None:
            self._relay.pair()
        self._to_loops.deliver()
        if self._relay is not None and (self.terms.is_lossless or not self._is_due()):
            self._relay.sender.deliver()

    def review(self) -> Iterable[Fault]:
        troubles = [fault for each in self._inputs for fault in each.review()][:1]
        if self._refusal is not None:
            troubles.append(self._refusal)
        if self._off_clock > LASTING:
            return [*troubles, fault_of(clocks_differ("the live topics", self._ahead_ns), "clock_offset")]
        return troubles + self._cameras.mismatches()

    def describe(self) -> Description:
        return Description(values={"tracks": self._tracks, "effort": f"{self._governor.effort:.2f}"})

    @property
    def _inputs(self) -> list[Input]:
        return self._cameras.inputs + (self._relay.inputs if self._relay else [])

    def _sender(self, images: Channel[Any], requests: Channel[Request], held: int) -> ImageSender:
        """Images for another process leave through a DDS participant of their own, from its own thread. So neither a
        slow network nor their bulk in shared memory holds up the features.
        """
        is_remote = not requests.is_local
        if is_remote and self._side_node is None:
            self._side_node = self.resources.enter_context(side_node(self.node))
        send = images.sender(self._side_node if is_remote and self._side_node else self.node, named_by=self.node)
        is_live = not self.terms.is_lossless
        sender = ImageSender(send, held if is_live else MOST_WAITING, is_live and is_remote, self.wake)
        requests.listen(self.node, sender.on_request)
        return sender

    def _on_increments(self, increments: Increments) -> None:
        self._tracker.add_increments(increments)
        self._imu_end_ns = int(increments.end_ns[-1])
        self._imu_heard_s = time.monotonic()
        self._imu_patience.heard()
        self._wake_if_due()

    def _on_base(self, base: BaseState) -> None:
        self._status = base.state.status if base.state else Status.STARTING

    def _on_refinement(self, refinement: Refinement) -> None:
        self._tracker.refine(refinement.rig, refinement.gyro_bias)
        self._smoother_is_behind = refinement.is_behind

    def _is_due(self) -> bool:
        if not self._cameras.has_frame:
            return False
        left = self._cameras.lefts[0]
        return self._tracker.ready(left.stamp_ns) or self._imu_patience.has_run_out(left.since_s)

    def _wake_if_due(self) -> None:
        if self._is_due():
            self.wake()

    def _take(self, left: Waiting, second: Any) -> None:
        self._ahead_ns = left.stamp_ns + round(self._rig.time_shift_s * 1e9) - self._imu_end_ns
        is_off_clock = abs(self._ahead_ns) > CLOCKS_APART_NS and time.monotonic() - self._imu_heard_s < 0.5
        self._off_clock = self._off_clock + 1 if is_off_clock else 0
        self.counts.taken += 1
        try:
            frame = self._cameras.frame(left, second)
        except InputError as error:
            self._refusal = fault_of(error, "image")
            return
        self._refusal = None
        if self.settings.tracker.adapt_to_load and not self.terms.is_lossless:
            self._governor.add_frame(frame.stamp_ns, is_late=self._smoother_is_behind or self._is_due())
            self._tracker.set_effort(self._governor.effort)
        number = self._first_id + self.counts.given
        features = self._track(number, frame, left)
        self.counts.given += 1
        self._tracks = len(features.point_ids)
        if features.is_keyframe:
            self._to_loops.offer(lambda shed: KeyframeImage(number, shed, frame.left, features))
        if self._relay is not None:
            self._relay.add(number, left, second, features)
        has_time = self.terms.is_lossless or features.is_keyframe or not self._cameras.lefts
        if has_time and self._pictures.get_subscription_count():
            picture = draw_tracks(frame.left, features, self._rig.cameras[0])
            caption(picture, self._status, features)
            self._pictures.publish(image_message(picture, frame.stamp_ns, left.item.header.frame_id, "bgr8"))

    def _track(self, number: int, frame: Frame, left: Waiting) -> Features:
        def send(features: Features, is_preview: bool = True) -> Any:
            point_ids = features.point_ids + self._first_id
            line_ids = features.line_ids + self._first_id
            features = replace(features, point_ids=point_ids, line_ids=line_ids)
            self._send_features(Tracked(number, features, left.arrival_ns, is_preview))
            return features

        with self.in_stage(self._tracker.faults):
            features = self._tracker.track(frame, None if self.terms.is_lossless else send)
        return send(features, is_preview=False)
