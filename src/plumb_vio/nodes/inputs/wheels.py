"""Wheel odometry from `topics.wheel`, and what can be wrong with it before the smoother has seen it."""

import math
from collections.abc import Callable

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from plumb_vio.errors import Fault, InputError
from plumb_vio.nodes.inputs.static_frames import StaticFrames
from plumb_vio.nodes.inputs.subscription import ODOMETRY, Input, published_types
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.runtime import stamp_of
from plumb_vio.recordings.topics import absolute
from plumb_vio.records import Array, WheelSamples

MOST_WAITING = 500
CLOCKS_APART_NS = 1_000_000_000
MOVED_M = 0.3  # by the pose of messages whose twist is all zero
WITHOUT = "Odometry goes on without the wheels."


class Wheels:
    """`add` gets the samples that are fit for use. `base` is the frame of messages that name none."""

    def __init__(self, node: Node, setup: Setup, topic: str, base: str, add: Callable[[WheelSamples], None]) -> None:
        self._topic = absolute(topic)
        if self._topic in map(node.resolve_topic_name, ("odometry", "visual_odometry")):
            raise InputError(f"topics.wheel is {self._topic}, our own output. Name the topic of the wheels' driver.")
        self._node = node
        self._add = add
        self._is_live = not setup.is_played  # a replay's streams run ahead of each other
        self._frame = base
        self._body_frame = setup.body_frame
        self._played_mount = setup.body_T_wheels
        self._mount: Array | None = None
        self._static = StaticFrames(node, self._forget_mount)
        self._waiting: list[tuple[int, float, float]] = []
        self._trouble: Fault | None = None
        self._idle_at: tuple[float, float] | None = None  # the position at which the twist became zero
        self.input = Input(node, self._topic, ODOMETRY, self._on_message, MOST_WAITING, setup.is_played)

    def pass_on(self, clock_ns: int | None, body_frame: str) -> None:
        """`clock_ns` is the newest stamp of the other sensors."""
        if not self._waiting:
            return
        stamps_ns, speeds, yaw_rates = map(np.array, zip(*self._waiting, strict=True))
        self._waiting = []
        self._body_frame = body_frame or self._body_frame
        if self._mount is None:
            self._mount = self._played_mount
        if self._mount is None:
            self._mount = self._static.look_up(self._body_frame, self._frame)
        if self._mount is None:
            self._refuse(
                "wheel_mount",
                f"/tf_static does not link {self._frame}, the child frame of {self._topic}, to "
                f"{self._body_frame or 'the camera'}. Publish that transform.",
            )
        elif (
            self._is_live and clock_ns is not None and abs(ahead_ns := int(stamps_ns[-1]) - clock_ns) > CLOCKS_APART_NS
        ):
            self._refuse(
                "wheel_clock",
                f"{self._topic} is stamped {ahead_ns / 1e9:+.1f} s from the camera. Stamp both from one clock.",
            )
        else:
            self._trouble = None
            self._add(WheelSamples(stamps_ns, speeds, yaw_rates, self._mount))

    def review(self) -> list[Fault]:
        if not self.input.review():
            return [self._trouble] if self._trouble else []
        types = published_types(self._node)
        ours = self._node.resolve_topic_name("odometry"), self._node.resolve_topic_name("visual_odometry")
        others = [name for name, kind in types.items() if kind == ODOMETRY and name not in (*ours, self._topic)]
        kind = types.get(self._topic)
        cause = "Nobody publishes it" if kind is None else "Its publisher sends nothing"
        if kind not in (None, ODOMETRY):
            cause = f"It is a {kind}, not a {ODOMETRY}"
        advice = f"Start the wheels' driver, or set topics.wheel; other odometry topics: {', '.join(others) or 'none'}."
        return [Fault("wheel_silent", f"{self._topic} is silent. {cause}. {advice} {WITHOUT}")]

    def _forget_mount(self) -> None:
        self._mount = None

    def _refuse(self, code: str, message: str) -> None:
        self._trouble = Fault(code, f"{message} {WITHOUT}")

    def _on_message(self, message: Odometry) -> None:
        twist = message.twist.twist
        position = message.pose.pose.position
        if twist.linear.x or twist.angular.z or self._idle_at is None:
            self._idle_at = position.x, position.y
        if not math.isfinite(twist.linear.x + twist.angular.z):
            self._refuse("wheel_values", f"The twist on {self._topic} is not finite. Check the wheels' driver.")
        elif math.dist(self._idle_at, (position.x, position.y)) > MOVED_M:
            self._refuse(
                "wheel_values", f"{self._topic} has a pose that moves, but no twist. Have its driver fill that."
            )
        elif len(self._waiting) < MOST_WAITING:
            if message.child_frame_id not in ("", self._frame):
                self._frame = message.child_frame_id
                self._mount = None
            self._waiting.append((stamp_of(message), twist.linear.x, twist.angular.z))
