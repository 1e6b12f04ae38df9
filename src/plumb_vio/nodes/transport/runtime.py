"""Starting and spinning rclpy, and the conversions that every node needs."""

import importlib.util
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import rclpy
from builtin_interfaces.msg import Time
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from plumb_vio.nodes.launch.graph import roomy_environment

HAS_TF = importlib.util.find_spec("tf2_msgs") is not None  # the ROS 2 wheels lack it
NO_LOG_FILES = ("--ros-args", "--disable-external-lib-logs")
_PUBLICATION_MODE = "RMW_FASTRTPS_PUBLICATION_MODE"


@contextmanager
def ros_node(
    name: str, arguments: Sequence[str] = NO_LOG_FILES, is_bulky: bool = False, **options: Any
) -> Iterator[Node]:
    """A node with its `executor`. Signals are left to the caller. One that is bulky sends images or maps."""
    added = roomy_environment(os.environ) if is_bulky else {}
    os.environ.update(added)
    rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
    executor = _new_executor()
    node = rclpy.create_node(name, **options)
    executor.add_node(node)
    for variable in added:  # Fast DDS has read them, and child processes are not to
        del os.environ[variable]
    try:
        yield node
    finally:
        executor.shutdown(timeout_sec=0.0)
        node.destroy_node()
        rclpy.shutdown()


@contextmanager
def side_node(node: Node) -> Iterator[Node]:
    """A hidden node that only publishes. With Fast DDS it has its own shared memory, and a thread that sends."""
    context, usual = rclpy.Context(), os.environ.get(_PUBLICATION_MODE)
    context.init(args=[], initialize_logging=False)
    os.environ[_PUBLICATION_MODE] = "ASYNCHRONOUS"
    quiet: dict[str, Any] = {"enable_rosout": False, "start_parameter_services": False}
    side = rclpy.create_node("_courier", context=context, namespace=node.get_namespace(), **quiet)
    os.environ[_PUBLICATION_MODE] = usual or ""
    try:
        yield side
    finally:
        side.destroy_node()
        context.shutdown()


def spin_until(node: Node, is_done: Callable[[], object], timeout_s: float = math.inf) -> bool:
    """Each wait is short: without a time-out, some releases of the events executor spin without ever calling back."""
    executor, deadline_s = executor_of(node), time.monotonic() + timeout_s
    while not is_done():
        if (left_s := deadline_s - time.monotonic()) <= 0.0:
            return False
        executor.spin_once(timeout_sec=min(left_s, 0.1))
    return True


def spin_for(node: Node, seconds: float) -> None:
    """At least once, so that a player that is behind still hears."""
    end_s = time.monotonic() + seconds
    executor_of(node).spin_once(timeout_sec=0.0)
    spin_until(node, lambda: False, end_s - time.monotonic())


def passing_subscription(node: Node, kind: Any, topic: str, callback: Callable[[Any], None], qos: QoSProfile) -> Any:
    """One that may be destroyed while the node spins: with QoS event handlers, that can crash the events executor."""
    no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
    return node.create_subscription(kind, topic, callback, qos, event_callbacks=no_events)


def executor_of(node: Node) -> Any:
    return node.executor


def _new_executor() -> Any:
    """The events executor, where there is one, takes about a third of the default one's CPU."""
    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:
        return SingleThreadedExecutor()
    return EventsExecutor()


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * 1_000_000_000 + stamp.nanosec


def ros_time(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp_ns), 1_000_000_000)
    return Time(sec=min(max(seconds, -(2**31)), 2**31 - 1), nanosec=nanoseconds)
