"""What a node says of itself in the log and on /diagnostics."""

import time
from collections.abc import Iterable, Mapping

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from plumb_vio.errors import Fault, FaultLog
from plumb_vio.nodes.launch.graph import PACKAGE

WAITING = "waiting for the sensors"
SHOWN_S = 12.0  # a little longer than a stage takes to repeat a lasting fault


class Health:
    """*Faults* happened, and are shown as warnings for a while. *Troubles* are errors for just as long as they last."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._repeats = FaultLog()
        self._recent: dict[str, tuple[float, Fault]] = {}
        self._troubles: list[Fault] = []
        self._unreported: list[Fault] = []
        self._counted_s = time.monotonic()
        self._counts: Mapping[str, int] = {}
        self._summary: tuple[str, bool, Mapping[str, object]] = WAITING, False, {}

    def add_faults(self, faults: Iterable[Fault]) -> None:
        """One that is news is published at once."""
        count = len(self._unreported)
        for fault in faults:
            self._recent[fault.code] = time.monotonic(), fault
            self._say(fault)
        if len(self._unreported) > count:
            self._send()

    def add_refusal(self, fault: Fault) -> None:
        """The answer to something that a user asked for, so it is logged however soon after the last."""
        self._node.get_logger().warning(str(fault))
        self._recent[fault.code] = time.monotonic(), fault
        self._unreported.append(fault)
        self._send()

    def set_troubles(self, troubles: Iterable[Fault]) -> None:
        self._troubles = list(troubles)
        for fault in self._troubles:
            self._say(fault)

    def drain(self) -> tuple[Fault, ...]:
        """What has been logged since the last call."""
        faults = tuple(self._unreported)
        self._unreported = []
        return faults

    def publish(self, state: str, is_well: bool, counts: Mapping[str, int], values: Mapping[str, object]) -> None:
        """Each of the running `counts` is shown as a rate."""
        span_s = time.monotonic() - self._counted_s
        rates = {f"{name}_hz": f"{(count - self._counts.get(name, 0)) / span_s:.1f}" for name, count in counts.items()}
        self._counted_s += span_s
        self._counts = counts
        self._summary = state, is_well, {**rates, **values}
        self._send()

    def _send(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        now = time.monotonic()
        state, is_well, values = self._summary
        faults = self._troubles + [fault for when, fault in self._recent.values() if now - when < SHOWN_S]
        level = DiagnosticStatus.WARN if faults or not is_well else DiagnosticStatus.OK
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if self._troubles else level,
            name=self._node.get_fully_qualified_name(),
            message=str(faults[0]) if faults else state,
            hardware_id=PACKAGE,
        )
        shown = {"state": state, **values, **{f"[{fault.code}]": fault.message for fault in faults}}
        status.values = [KeyValue(key=key, value=str(value)) for key, value in shown.items()]
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _say(self, fault: Fault) -> None:
        self._repeats.report(time.monotonic_ns(), fault.code, fault.message)
        for said in self._repeats.drain():
            if not said.is_repeat:
                self._node.get_logger().warning(str(said))
            self._unreported.append(said)
