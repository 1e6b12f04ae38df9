"""Sends images from the tracker to a mapping node, in such a way that the tracker never waits for it.

The receiver asks for each image, so at most one is on its way, and what it has no time for is never serialized.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node

from plumb_vio.nodes.inputs.queues import MOST_WAITING, Backlog, Depths, Patience, Waiting
from plumb_vio.nodes.inputs.subscription import Input
from plumb_vio.nodes.transport.channels import DepthImages, Request, Setup
from plumb_vio.nodes.transport.runtime import stamp_of
from plumb_vio.records import Features

PAUSE_FACTOR = 1.25  # times the last image's round trip
LONGEST_PAUSE_S = 5.0
DEPTH_INTERVAL_NS = 90_000_000  # on live input. More frames than this add little to a dense map but its cost


class ImageSender:
    """If it `backs_off`, it pauses after a request for longer than the last image took. On a slow link DDS is still
    repeating parts of that one, and would block the next.
    """

    def __init__(self, send: Callable[[Any], None], held: int, backs_off: bool, wake: Callable[[], None]) -> None:
        self.wake = wake
        self._send = send
        self._backs_off = backs_off
        self._outbox: deque[Callable[[int], Any]] = deque(maxlen=held)
        self._due_s = math.inf
        self._sent_s = math.inf
        self._shed = 0

    def offer(self, pack: Callable[[int], Any]) -> None:
        """`pack` makes the record, if it comes to that, and is told how many were shed before it."""
        self._shed += len(self._outbox) == self._outbox.maxlen
        self._outbox.append(pack)

    def deliver(self) -> None:
        if self._outbox and (now_s := time.monotonic()) >= self._due_s:
            self._send(self._outbox.popleft()(self._shed))
            self._due_s = math.inf
            self._sent_s = now_s
            self._shed = 0

    def on_request(self, request: Request) -> None:
        self._due_s = time.monotonic()
        if request.is_first:
            self._shed = 0
        elif self._backs_off:
            self._due_s += min(PAUSE_FACTOR * max(self._due_s - self._sent_s, 0.0), LONGEST_PAUSE_S)
        self.wake()


class PairRelay:
    """Offers the stereo pairs of keyframes."""

    def __init__(self, sender: ImageSender) -> None:
        self.sender = sender
        self.inputs: list[Input] = []

    def add(self, number: int, left: Waiting, second: Any, features: Features) -> None:
        if features.is_keyframe:
            self.sender.offer(partial(DepthImages, number, left=left.item, right=second))

    def pair(self) -> None:
        """The tracker has paired them."""


class DepthRelay:
    """Offers tracked left images with their depth. Beside a stereo pair the tracker has not waited for the depth."""

    def __init__(self, node: Node, setup: Setup, sender: ImageSender, patience: Patience, is_lossless: bool) -> None:
        self.sender = sender
        self._is_lossless = is_lossless
        self._offered_ns = 0
        self._lefts = Backlog()
        self._depths = Depths(patience, setup.is_played)
        self.inputs = []
        if setup.rig.is_stereo:
            topic = setup.topics.depth
            self.inputs.append(Input(node, topic, setup.type_of(topic), self._on_depth, MOST_WAITING, setup.is_played))

    def add(self, number: int, left: Waiting, second: Any, features: Features) -> None:
        depth = None if self.inputs else second
        if self._is_lossless or not 0 <= left.stamp_ns - self._offered_ns < DEPTH_INTERVAL_NS:
            self._offered_ns = left.stamp_ns
            self._lefts.append(Waiting(left.stamp_ns, (number, left.item, depth, features.depth_warp)))
            self._lefts.shed(None)

    def pair(self) -> None:
        while self._lefts and not (self.inputs and self._depths.is_awaited(self._lefts[0])):
            waiting = self._lefts.popleft()
            number, left, depth, depth_warp = waiting.item
            depth = depth or self._depths.take(waiting.stamp_ns)
            self.sender.offer(partial(DepthImages, number, left=left, depth=depth, depth_warp=depth_warp))

    def _on_depth(self, message: Any) -> None:
        self._depths.add(stamp_of(message), message)
        if self._lefts:
            self.sender.wake()
