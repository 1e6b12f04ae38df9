"""The executor that spins a node, and tasks that run on it once all waiting messages have been taken."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.executors import ShutdownException, SingleThreadedExecutor, TimeoutException
from rclpy.node import Node

LONGEST_WAIT_S = 0.1  # without a time-out, some releases of the events executor spin without ever calling back
MOST_DRAINED = 500  # messages before a task gets its turn


class DrainingExecutor(SingleThreadedExecutor):
    """For a ROS without the events executor, such as Humble.

    The default executor takes one message of each topic between two tasks. A slow node would leave its images in the
    middleware's queue, where it cannot see that it is behind, and would never catch up with the IMU.
    """

    def __init__(self) -> None:
        super().__init__()
        self._due: deque[Callable[[], None]] = deque()

    def create_task(self, callback: Any, *args: Any, **kwargs: Any) -> Any:
        return super().create_task(self._due.append, lambda: callback(*args, **kwargs))

    def spin_once(self, timeout_sec: float | None = None) -> None:
        if not self._due:
            super().spin_once(timeout_sec)
        if self._due:
            self._drain()
            self._due.popleft()()

    def _drain(self) -> None:
        """Each round of the executor ends in a time-out, so only two in a row mean that nothing waits."""
        has_timed_out = False
        for _ in range(MOST_DRAINED):
            try:
                handler = self.wait_for_ready_callbacks(timeout_sec=0.0)[0]
            except (ShutdownException, TimeoutException):
                if has_timed_out:
                    return
                has_timed_out = True
                continue
            has_timed_out = False
            handler()
            if (error := handler.exception()) is not None:
                raise error


class _Failure(threading.local):
    """The exception of a task, kept for the thread that spins. The events executor would crash on it, and hide it."""

    error: Exception | None = None


_failure = _Failure()


def new_executor() -> Any:
    """The events executor, where there is one, takes about a third of the default one's CPU."""
    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:
        return DrainingExecutor()
    return EventsExecutor()


def executor_of(node: Node) -> Any:
    return node.executor


def call_soon(node: Node, task: Callable[[], None]) -> None:
    """May be called from any thread. The task runs on the node's own, and `spin_until` raises its exception."""

    def guarded() -> None:
        try:
            task()
        except Exception as error:
            _failure.error = error

    executor_of(node).create_task(guarded)


def spin_until(node: Node, is_done: Callable[[], object], timeout_s: float = math.inf) -> bool:
    """False if the time ran out first."""
    executor = executor_of(node)
    deadline_s = time.monotonic() + timeout_s
    while not is_done():
        if (left_s := deadline_s - time.monotonic()) <= 0.0:
            return False
        executor.spin_once(timeout_sec=min(left_s, LONGEST_WAIT_S))
        if (error := _failure.error) is not None:
            _failure.error = None
            raise error
    return True


def spin_for(node: Node, seconds: float) -> None:
    """At least once, so that a player that is behind still hears."""
    end_s = time.monotonic() + seconds
    executor_of(node).spin_once(timeout_sec=0.0)
    spin_until(node, lambda: False, end_s - time.monotonic())
