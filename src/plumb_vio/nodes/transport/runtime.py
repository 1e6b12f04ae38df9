"""Starting rclpy and its nodes, and the conversions that every node needs."""

import importlib.util
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import rclpy
from builtin_interfaces.msg import Time
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions

from plumb_vio.nodes.launch.graph import roomy_environment
from plumb_vio.nodes.transport.executors import executor_of, new_executor

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef,unused-ignore]

HAS_TF = importlib.util.find_spec("tf2_msgs") is not None  # the ROS 2 wheels lack it
NO_LOG_FILES = ("--ros-args", "--disable-external-lib-logs")
HIDDEN: dict[str, Any] = {"enable_rosout": False, "start_parameter_services": False}  # options for a helper node


@contextmanager
def ros_nodes(
    names: Sequence[str], arguments: Sequence[str] = NO_LOG_FILES, is_bulky: bool = False, **options: Any
) -> Iterator[list[Node]]:
    """Nodes that share one DDS participant, each with its own `executor`. Signals are left to the caller.

    A process that is bulky sends images or maps.
    """
    with _environment(roomy_environment(os.environ) if is_bulky else {}):
        rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
        nodes = [rclpy.create_node(name, **options) for name in names]
    executors = [new_executor() for _ in nodes]  # a node holds its executor only weakly
    for node, executor in zip(nodes, executors, strict=True):
        executor.add_node(node)
    try:
        yield nodes
    finally:
        for node in nodes:
            executor_of(node).shutdown(timeout_sec=0.0)
            node.destroy_node()
        rclpy.shutdown()


@contextmanager
def ros_node(
    name: str, arguments: Sequence[str] = NO_LOG_FILES, is_bulky: bool = False, **options: Any
) -> Iterator[Node]:
    with ros_nodes([name], arguments, is_bulky, **options) as (node,):
        yield node


@contextmanager
def side_node(node: Node) -> Iterator[Node]:
    """A hidden node that only publishes. With Fast DDS it has its own shared memory, and a thread that sends."""
    context = rclpy.Context()
    context.init(args=[], initialize_logging=False)
    with _environment({"RMW_FASTRTPS_PUBLICATION_MODE": "ASYNCHRONOUS"}):
        side = rclpy.create_node("_image_sender", context=context, namespace=node.get_namespace(), **HIDDEN)
    try:
        yield side
    finally:
        side.destroy_node()
        context.shutdown()


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Fast DDS reads these as it makes a participant. Child processes are not to inherit them."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def latched(depth: int) -> QoSProfile:
    """Reliable, with the last messages kept for a subscriber that is discovered late."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def passing_subscription(
    node: Node, kind: Any, topic: str, callback: Callable[[Any], None], qos: QoSProfile, raw: bool = False
) -> Any:
    """One that may be destroyed while the node spins: with QoS event handlers, that can crash the events executor."""
    no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
    return node.create_subscription(kind, topic, callback, qos, event_callbacks=no_events, raw=raw)


def count_publishers(node: Node, topic: str) -> int:
    """rclpy's own count takes no notice of remapping."""
    return node.count_publishers(node.resolve_topic_name(topic))


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * 1_000_000_000 + stamp.nanosec


def ros_time(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp_ns), 1_000_000_000)
    return Time(sec=min(max(seconds, -(2**31)), 2**31 - 1), nanosec=nanoseconds)
