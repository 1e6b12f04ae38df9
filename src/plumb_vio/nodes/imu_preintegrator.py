"""`imu_preintegrator`: raw IMU samples in; increments, and odometry at their rate, out.

Without an IMU it passes on the smoother's states, so that `odometry` and /tf come from it in any case.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import fields

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu

from plumb_vio.errors import Fault
from plumb_vio.inertial.odometry import ImuOdometry
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.nodes.base import Description, StageNode
from plumb_vio.nodes.displays.localization import LocalizationDisplay
from plumb_vio.nodes.displays.odometry import OdometryWriter
from plumb_vio.nodes.displays.tf import Broadcaster
from plumb_vio.nodes.inputs.static_frames import StaticFrames
from plumb_vio.nodes.inputs.subscription import Input, samples_of
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import BaseState, Estimate, Setup
from plumb_vio.nodes.transport.runtime import HAS_TF
from plumb_vio.recordings.topics import IMU
from plumb_vio.records import Increments, State

MOST_SAMPLES = 2000
BATCH_NS = 9_000_000  # a message costs each receiver far more than its content, but images wait for it


class ImuNode(StageNode):
    def open(self) -> None:
        self._send_increments = channels.INCREMENTS.sender(self.node)
        self._send_base = channels.BASE_STATE.sender(self.node)
        self._publisher = self.node.create_publisher(Odometry, "odometry", 200)
        self._localization = LocalizationDisplay(self.node, self.settings)
        self._static = StaticFrames(self.node, self._update_base)
        wants_tf = self.settings.frames.publish_tf
        self._tf = Broadcaster(self.node, self.settings.frames) if wants_tf and HAS_TF else None
        if wants_tf and not HAS_TF:
            self.node.get_logger().info("/tf is off, since this ROS has no tf2_msgs.")
        self._samples: deque[Imu] = deque(maxlen=MOST_SAMPLES)
        self._unsent: list[Increments] = []
        self._setup: Setup | None = None
        self._body_frame = ""
        self._is_base = False
        self._state: State | None = None
        self._resets = 0
        self._input: Input | None = None

    def start(self, setup: Setup) -> None:
        self._setup = setup
        self._rig = setup.rig
        self._body_frame = setup.body_frame
        self._preintegrator = Preintegrator(setup.rig, self.settings)
        self._odometry = ImuOdometry(setup.rig.with_gravity(self.settings.imu.gravity))
        self._writer = OdometryWriter(self.settings.frames.odom, self.settings.frames.base, np.eye(4), self._rig)
        self._update_base()
        if self._input is not None:
            self._input.close()
        topic = setup.topics.imu
        self._input = Input(self.node, topic, IMU, self._on_sample, MOST_SAMPLES, setup.is_played) if topic else None

    def subscribe(self, setup: Setup) -> None:
        channels.ESTIMATES.listen(self.node, self._on_estimate)
        channels.MAP_OFFSET.listen(self.node, self._localization.set_offset)

    def is_connected(self) -> bool:
        return self._input is None or self._input.is_connected

    def work(self) -> None:
        if not self._samples:
            self._flush()  # the stream has paused, or ended
            return
        if (frame := self._samples[-1].header.frame_id) != self._body_frame:
            self._body_frame = frame
            self._update_base()
        samples = samples_of(self._samples)
        self.counts.taken += len(self._samples)
        self._samples.clear()
        with self.in_stage(self._preintegrator.faults):
            increments = self._preintegrator.add(samples)
        if len(increments.end_ns):
            self._unsent.append(increments)
            if abs(increments.end_ns[-1] - self._unsent[0].start_ns[0]) >= BATCH_NS:
                self._flush()
        with self.in_stage(self._preintegrator.faults):
            states = self._odometry.advance(increments)
        for state in states:
            self._publish(state)

    def review(self) -> Iterable[Fault]:
        self._update_base()
        self._localization.review()
        conflicts = self._tf.review(self._writer.child_frame, self._static.parents) if self._tf else []
        return (self._input.review() if self._input else []) + conflicts

    def describe(self) -> Description:
        state = "running" if self._state else "waiting for the first pose"
        return Description(state, self._state is not None, {"child_frame": self._writer.child_frame})

    def _on_sample(self, message: Imu) -> None:
        self._samples.append(message)
        self.wake()

    def _on_estimate(self, estimate: Estimate) -> None:
        if estimate.keyframe is not None:
            self._resets = estimate.keyframe.resets
        if estimate.state is not None and not self._rig.has_imu:
            self.counts.taken += 1
            self._publish(estimate.state)
        elif estimate.state is not None:
            with self.in_stage(self._preintegrator.faults):
                self._odometry.correct(estimate.state)

    def _flush(self) -> None:
        if len(self._unsent) == 1:
            self._send_increments(self._unsent[0])
        elif self._unsent:
            columns = ([getattr(part, field.name) for part in self._unsent] for field in fields(Increments))
            self._send_increments(Increments(*map(np.concatenate, columns)))
        self._unsent = []

    def _publish(self, state: State) -> None:
        writer = self._writer
        has_changed = self._state is None or state.status != self._state.status
        self._state = state
        if has_changed:
            self._update_base()
        self.counts.given += 1
        self._localization.publish(state, writer.body_T_child)
        if self._tf is not None and self._tf.is_heard:
            odom_T_child = state.world_T_body @ writer.body_T_child
            if np.isfinite(odom_T_child).all():
                self._tf.send(state.stamp_ns, writer.child_frame, odom_T_child, self._localization.map_T_odom)
        if self._publisher.get_subscription_count() and (message := writer.message(state)) is not None:
            self._publisher.publish(message)

    def _update_base(self) -> None:
        """Find the frame to give odometry for, and tell the other nodes."""
        if self._setup is None:
            return
        frames = self.settings.frames
        child_frame, body_T_child = self._static.mount(self._body_frame, frames.base)
        is_base = self._static.look_up(self._body_frame, frames.base) is not None
        if child_frame != self._writer.child_frame or not np.array_equal(body_T_child, self._writer.body_T_child):
            self._writer = OdometryWriter(frames.odom, child_frame, body_T_child, self._rig)
            reason = "" if is_base else f", since TF does not link {frames.base} to {self._body_frame}"
            self.node.get_logger().info(f"Odometry is for {child_frame}{reason}.")
        if is_base and not self._is_base and self._state is not None and frames.origin == "base":
            message = (
                f"/tf_static linked {frames.base} to the camera only after the first pose, so {frames.odom} began at "
                "the camera and the floor is below z = 0; publish that transform before the camera starts"
            )
            self.health.add_faults([Fault("tf_late", message)])
        self._is_base = is_base
        map_T_odom = self._localization.map_T_odom
        self._send_base(
            BaseState(child_frame, body_T_child, is_base, self._state, self._resets, map_T_odom, self._body_frame)
        )
