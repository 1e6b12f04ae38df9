"""`smoother`: features, increments and planes in; a state for each frame out."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger

from plumb_vio.calibration.intrinsics import refined_rig
from plumb_vio.errors import Fault
from plumb_vio.geometry.rotations import invert
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.clock import is_jump_back
from plumb_vio.inertial.order import FrameOrder
from plumb_vio.nodes.base import Description, StageNode
from plumb_vio.nodes.displays.odometry import OdometryWriter
from plumb_vio.nodes.inputs.queues import Backlog, Waiting
from plumb_vio.nodes.inputs.wheels import Wheels
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import BaseState, Estimate, Refinement, Setup, Tracked
from plumb_vio.records import Features, Increments, Planes, State, Status, WheelSamples
from plumb_vio.smoothing.smoother import Smoother

PATIENCE_S = 0.2  # for the IMU
MOST_LAG_NS = 400_000_000
HISTORY_NS = 5_000_000_000


class SmootherNode(StageNode):
    def open(self) -> None:
        self._send_estimate = channels.ESTIMATES.sender(self.node)
        self._send_refinement = channels.REFINEMENTS.sender(self.node)
        self._publisher = self.node.create_publisher(Odometry, "visual_odometry", 50)
        self._backlog = Backlog()
        self._imu_patience = self.patience(PATIENCE_S)
        self._writer: OdometryWriter | None = None
        self._wheels: Wheels | None = None
        self._body_frame = ""
        self._status = Status.STARTING
        self._preview: Tracked | None = None
        self._published_ns: int | None = None  # the last frame whose pose went out
        self._clock_ns: int | None = None  # the last stamp of the IMU or, without one, of the images
        self._order = FrameOrder(IncrementBuffer())
        self._resume_ns: int | None = None
        self._time_jumps = 0
        self._resets = 0
        self._earlier_resets = 0  # before this node was started again
        self._latencies_ms: deque[float] = deque(maxlen=100)

    def start(self, setup: Setup) -> None:
        self._rig = setup.rig
        self._smoother = Smoother(setup.rig, self.settings)
        self._status = Status.STARTING
        self._shift_ns = round(setup.rig.time_shift_s * 1e9)

    def subscribe(self, setup: Setup) -> None:
        channels.BASE_STATE.listen(self.node, self._on_base)
        channels.INCREMENTS.listen(self.node, self._on_increments)
        channels.FEATURES.listen(self.node, self._on_features)
        channels.PLANES.listen(self.node, self._on_planes)
        self.node.create_service(Trigger, "reset", self._on_reset)
        if topic := setup.wheel_topic or self.settings.topics.wheel:
            self._wheels = Wheels(self.node, setup, topic, self.settings.frames.base, self._add_wheels)

    def is_connected(self) -> bool:
        return self._writer is not None

    def work(self) -> None:
        if self._writer is None:
            self._backlog.shed(None)
            return
        if self._wheels is not None:
            self._wheels.pass_on(self._clock_ns, self._body_frame)
        self._skip_history()
        self.counts.add_shed(self._backlog.shed(None if self.terms.is_lossless else MOST_LAG_NS))
        self._show_preview()
        if not self._is_due():
            return
        tracked: Tracked = self._backlog.popleft().item
        if not self._rig.has_imu:
            self._watch_clock(tracked.features.stamp_ns)
        with self.in_stage(self._smoother.faults):
            state, keyframe = self._smoother.update(self._affordable(tracked.features))
        if state is not None:
            self._status = state.status
            self._publish(state if self.terms.is_lossless else self._smoother.live_state or state, tracked)
        if keyframe is not None:
            self._resets = self._earlier_resets + keyframe.resets
            keyframe = replace(keyframe, resets=self._resets)
        if keyframe is not None and state is not None:
            refined = refined_rig(self._rig, keyframe, fit_distortion=False)
            self._send_refinement(Refinement(refined, state.gyro_bias, len(self._backlog) > 1 and self._is_due()))
        self._send_estimate(Estimate(tracked.number, tracked.features.stamp_ns, state, keyframe, self._time_jumps))
        self.counts.taken += 1
        self.counts.given += 1
        self._wake_if_due()

    def review(self) -> Iterable[Fault]:
        return self._wheels.review() if self._wheels else ()

    def describe(self) -> Description:
        values: dict[str, object] = {"resets": self._resets}
        if self._latencies_ms:
            median, slow = np.percentile(self._latencies_ms, (50, 95))
            values |= {"latency_ms": f"{median:.1f}", "latency_p95_ms": f"{slow:.1f}"}
        return Description(self._status.name.lower(), self._status == Status.TRACKING, values)

    def _add_wheels(self, samples: WheelSamples) -> None:
        with self.in_stage(self._smoother.faults):
            self._smoother.add_wheels(samples)

    def _watch_clock(self, stamp_ns: int) -> None:
        """Without an IMU, a jump shows in those images that the smoother accepts."""
        if self._order.accepts(stamp_ns):
            self._time_jumps += self._clock_ns is not None and is_jump_back(self._clock_ns, stamp_ns)
            self._clock_ns = stamp_ns

    def _show_preview(self) -> None:
        """Fitting a keyframe takes about a frame's time, so its pose goes out first."""
        tracked = self._preview
        if tracked is None or not self._smoother.ready(tracked.features.stamp_ns):
            return
        if not self._backlog or self._backlog[0].stamp_ns == tracked.features.stamp_ns:
            self._preview = None
            with self.in_stage(self._smoother.faults):
                state = self._smoother.preview(tracked.features)
            if state is not None:
                self._publish(state, tracked)

    def _publish(self, state: State, tracked: Tracked) -> None:
        if self._writer is None or tracked.features.stamp_ns == self._published_ns:
            return
        self._published_ns = tracked.features.stamp_ns
        if self._publisher.get_subscription_count() and (message := self._writer.message(state)) is not None:
            self._publisher.publish(message)
        self._latencies_ms.append((time.time_ns() - tracked.arrival_ns) / 1e6)

    def _skip_history(self) -> None:
        """A restarted node is sent the last features again, but goes on from a later state."""
        while self._resume_ns is not None and self._backlog:
            if 0 <= self._resume_ns - self._backlog[0].stamp_ns < HISTORY_NS:
                self._backlog.popleft()
            else:
                self._resume_ns = None

    def _affordable(self, features: Features) -> Features:
        """A keyframe with the next already waiting is taken as a plain frame, which costs little and has a pose."""
        if features.is_keyframe and not self.terms.is_lossless and self._backlog.span_ns > 0:
            return replace(features, is_keyframe=not any(each.item.features.is_keyframe for each in self._backlog))
        return features

    def _is_due(self) -> bool:
        if not self._backlog:
            return False
        return self._smoother.ready(self._backlog[0].stamp_ns) or self._imu_patience.has_run_out(
            self._backlog[0].since_s
        )

    def _wake_if_due(self) -> None:
        is_previewable = self._preview is not None and not self._backlog
        if is_previewable or self._is_due():
            self.wake()

    def _on_base(self, base: BaseState) -> None:
        if self._status == Status.STARTING and base.state is not None:  # this node has been restarted
            self._smoother.reset(base.state)
            self._status = Status.LOST
            self._earlier_resets = base.resets + 1  # which tells the maps to look again
            self._resume_ns = base.state.stamp_ns - self._shift_ns
        self._body_frame = base.body_frame
        if base.is_base and self.settings.frames.origin == "base":
            self._smoother.set_origin(invert(base.body_T_child.copy()))
        self._writer = OdometryWriter(self.settings.frames.odom, base.child_frame, base.body_T_child, self._rig)

    def _on_increments(self, increments: Increments) -> None:
        ends_ns = [self._clock_ns, *increments.end_ns.tolist()]
        if any(
            end is not None and is_jump_back(end, start)
            for end, start in zip(ends_ns, increments.start_ns.tolist(), strict=False)
        ):
            self._time_jumps += 1
        self._clock_ns = ends_ns[-1]
        self._smoother.add_increments(increments)
        self._imu_patience.heard()
        self._wake_if_due()

    def _on_features(self, tracked: Tracked) -> None:
        if tracked.is_preview:
            self._preview = tracked
        else:
            self._backlog.append(Waiting(tracked.features.stamp_ns, tracked))
        self.wake()

    def _on_planes(self, planes: Planes) -> None:
        with self.in_stage(self._smoother.faults):
            self._smoother.add_planes(planes)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._smoother.reset()
        response.success = True
        response.message = "The estimator starts again from its last pose."
        self.node.get_logger().info(response.message)
        return response
