"""Takes images from the tracker to a node that maps, in such a way that the tracker never waits for it.

The receiver asks for each parcel, so at most one is on its way, and what it has no time for is never serialized.
Parcels leave through a DDS participant of their own, from its own thread. So neither a slow network nor their bulk in
shared memory holds up the features.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.serialization import serialize_message

from plumb_vio.nodes.inputs.queues import MOST_WAITING, Backlog, Depths, Patience, Waiting
from plumb_vio.nodes.inputs.subscription import Input
from plumb_vio.nodes.transport.channels import DepthParcel, Request, Setup
from plumb_vio.nodes.transport.runtime import stamp_of

CAUTION, LONGEST_PAUSE_S = 1.25, 5.0
DEPTH_INTERVAL_NS = 90_000_000  # on live input. More frames than this add little to a dense map but its cost


class Courier:
    """If it is cautious, it pauses after a request for longer than the last parcel took. On a slow link DDS is still
    repeating parts of that one, and would block the next.
    """

    def __init__(self, send: Callable[[Any], None], held: int, is_cautious: bool, wake: Callable[[], None]) -> None:
        self._send, self._is_cautious, self.wake = send, is_cautious, wake
        self._outbox: deque[Callable[[int], Any]] = deque(maxlen=held)
        self._due_s, self._sent_s, self._shed = math.inf, math.inf, 0

    def offer(self, pack: Callable[[int], Any]) -> None:
        """`pack` makes the parcel, if it comes to that, and is told how many were shed before it."""
        self._shed += len(self._outbox) == self._outbox.maxlen
        self._outbox.append(pack)

    def deliver(self) -> None:
        if self._outbox and (now_s := time.monotonic()) >= self._due_s:
            self._send(self._outbox.popleft()(self._shed))
            self._due_s, self._sent_s, self._shed = math.inf, now_s, 0

    def on_request(self, request: Request) -> None:
        self._due_s = time.monotonic()
        if request.is_first:
            self._shed = 0
        elif self._is_cautious:
            self._due_s += min(CAUTION * max(self._due_s - self._sent_s, 0.0), LONGEST_PAUSE_S)
        self.wake()


class DepthRelay:
    """Offers tracked left images with their depth. Beside a stereo pair the tracker has not waited for the depth."""

    def __init__(self, node: Node, setup: Setup, courier: Courier, patience: Patience, is_lossless: bool) -> None:
        self._courier, self._is_lossless, self._offered_ns = courier, is_lossless, 0
        self._lefts, self._depths = Backlog(), Depths(patience, setup.is_played)
        topic = setup.topics.depth
        self.inputs = []
        if setup.rig.is_stereo:
            self.inputs.append(Input(node, topic, setup.type_of(topic), self._on_depth, MOST_WAITING))

    def add(self, number: int, left: Waiting, depth: Any) -> None:
        if self._is_lossless or not 0 <= left.stamp_ns - self._offered_ns < DEPTH_INTERVAL_NS:
            self._offered_ns = left.stamp_ns
            self._lefts.append(Waiting(left.stamp_ns, (number, left.item, depth)))
            self._lefts.shed(None)

    def pair(self) -> None:
        while self._lefts and not (self.inputs and self._depths.is_awaited(self._lefts[0])):
            waiting = self._lefts.popleft()
            number, left, depth = waiting.item
            self._courier.offer(partial(_depth_parcel, number, left, depth or self._depths.take(waiting.stamp_ns)))

    def _on_depth(self, message: Any) -> None:
        self._depths.add(stamp_of(message), message)
        if self._lefts:
            self._courier.wake()


def _depth_parcel(number: int, left: Any, depth: Any, shed: int) -> DepthParcel:
    return DepthParcel(number, shed, serialize_message(left), depth and serialize_message(depth))
