"""Passes records by reference between nodes that are composed into one process, each on a thread of its own."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from plumb_vio.nodes.transport.executors import call_soon


class _Subscription:
    """Like one of DDS, it keeps only the last `depth` records for a node that is busy."""

    def __init__(self, node: Node, callback: Callable[[Any], None], depth: int) -> None:
        self._node = node
        self._callback = callback
        self._queue: deque[Any] = deque(maxlen=depth)
        self._is_scheduled = False

    def put(self, record: Any) -> None:
        self._queue.append(record)
        if not self._is_scheduled:
            self._is_scheduled = True
            call_soon(self._node, self._deliver)

    def _deliver(self) -> None:
        self._is_scheduled = False
        while self._queue:
            self._callback(self._queue.popleft())


class LocalTopic:
    """A late subscriber gets the last `depth` records, as from a transient-local publisher."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._history: deque[Any] = deque(maxlen=depth)
        self._subscriptions: list[_Subscription] = []
        self._lock = threading.Lock()

    def publish(self, record: Any) -> None:
        with self._lock:
            self._history.append(record)
            for subscription in self._subscriptions:
                subscription.put(record)

    def subscribe(self, node: Node, callback: Callable[[Any], None]) -> None:
        subscription = _Subscription(node, callback, self._depth)
        with self._lock:
            self._subscriptions.append(subscription)
            for record in self._history:
                subscription.put(record)


class Composition:
    """`members` are the names of this process's nodes, if it has several."""

    def __init__(self) -> None:
        self.members: frozenset[str] = frozenset()
        self._topics: dict[str, LocalTopic] = {}

    def topic(self, name: str, depth: int) -> LocalTopic:
        return self._topics.setdefault(name, LocalTopic(depth))


COMPOSITION = Composition()
