"""`plumb-vio-node wait`: ends when the nodes are ready, so that a launch file or a script can hold Nav2 until then."""

import math
import sys
import time
from collections.abc import Sequence

from std_msgs.msg import Bool

from plumb_vio.nodes.launch.graph import NAMESPACE
from plumb_vio.nodes.launch.signals import orderly_ending
from plumb_vio.nodes.transport.executors import spin_until
from plumb_vio.nodes.transport.runtime import latched, ros_node

REMINDER_S = 10.0
INTERRUPTED = 130


def wait_until_ready(ros_arguments: Sequence[str], timeout_s: float | None) -> int:
    """The exit status."""
    end_s = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
    with orderly_ending() as ended, ros_node("wait", ros_arguments, namespace=NAMESPACE) as node:
        heard: list[bool] = []
        topic = node.create_subscription(
            Bool, "ready", lambda message: heard.append(message.data), latched(1)
        ).topic_name
        while not spin_until(node, lambda: any(heard) or ended.is_set(), min(REMINDER_S, end_s - time.monotonic())):
            reason = "there is no pose in the map yet; see /diagnostics" if heard else "nobody publishes it"
            print(f"{topic} is not true: {reason}.", file=sys.stderr)
            if time.monotonic() >= end_s:
                return 1
    return 0 if any(heard) else INTERRUPTED
