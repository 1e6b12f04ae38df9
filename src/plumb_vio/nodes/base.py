"""What all the nodes do alike: start their stage, schedule its work, and report."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import Fault, FaultLog, PlumbError
from plumb_vio.nodes.displays.diagnostics import WAITING, Health
from plumb_vio.nodes.inputs.queues import Patience
from plumb_vio.nodes.launch.graph import NodeKind
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Report, Setup
from plumb_vio.nodes.transport.codec import encode
from plumb_vio.nodes.transport.handover import Handover
from plumb_vio.nodes.transport.runtime import executor_of
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

TICK_S = 0.2
TICKS_A_REVIEW = 5
LOSSLESS_PATIENCE_S = 3.0


@dataclass(frozen=True)
class Terms:
    """How a parent process runs the node."""

    is_lossless: bool
    is_replayed: bool
    handover: Handover


class StageNode(ABC):
    """Callbacks only queue their message and `wake`. `work` then runs after all that has arrived has been queued,
    so it can see how far behind it is. A lossless node sheds nothing: its player waits for its reports instead.
    """

    cure = "free a core, or lower the frame rate or tracker.max_points"  # for being behind

    def __init__(self, node: Node, kind: NodeKind, parameters: Parameters, terms: Terms) -> None:
        self.node, self.parameters, self.settings = node, parameters, parameters.settings
        self.is_lossless, self.is_replayed, self.handover = terms.is_lossless, terms.is_replayed, terms.handover
        self.resources = ExitStack()
        self.health = Health(node)
        self.taken = self.given = self.shed = 0
        self.is_over = False
        self.error: Exception | None = None
        self._kind, self._cpu_s, self._ticks, self._shed_before = kind, 0.0, 0, (0, 0)
        self._setup: bytes | None = None
        self._idle_reason = ""
        self._is_scheduled = self._was_ready = False
        self._send_report = channels.REPORTS.sender(node)
        self._report()
        node.get_logger().info(
            "Loading kernels. The first start on a machine compiles them, which takes a minute or two."
        )
        self.open()
        self.prepare()  # so that the time of loading counts as time for the topics to settle
        if not kind.idle_reason(self.settings, has_depth=False):
            warm_up(EUROC.rig(), Settings(), [kind.stage])
        channels.SETUP.listen(node, self._on_setup)
        node.create_timer(TICK_S, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    @property
    def has_started(self) -> bool:
        return self._setup is not None

    @property
    def is_at_work(self) -> bool:
        return self.has_started and not self._idle_reason

    @abstractmethod
    def open(self) -> None:
        """Make the publishers and queues."""

    @abstractmethod
    def start(self, setup: Setup) -> None:
        """Make the stage; again if the sensors change."""

    @abstractmethod
    def subscribe(self, setup: Setup) -> None:
        """Begin to take input, after the first `start`."""

    @abstractmethod
    def work(self) -> None:
        """Deal with the next input, if it is due, and `wake` if there may be more."""

    @abstractmethod
    def review(self) -> Iterable[Fault]:
        """Once a second after the start: do the slow chores, and give what is wrong right now."""

    def prepare(self) -> Iterable[Fault]:
        """On every tick before the start: give what keeps the node from starting."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Save and hand over what is to outlast a node that was at work."""

    def is_connected(self) -> bool:
        return True

    def describe(self) -> tuple[str, bool, Mapping[str, object]]:
        """For /diagnostics: the state, whether it is a good one, and other values."""
        return "running", True, {}

    def patience(self, live_s: float) -> Patience:
        return Patience(LOSSLESS_PATIENCE_S if self.is_lossless else live_s)

    def wake(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            executor_of(self.node).create_task(self._on_work)

    @contextmanager
    def in_stage(self, faults: FaultLog) -> Iterator[None]:
        started = time.thread_time()
        yield
        self._cpu_s += time.thread_time() - started
        self.health.add_faults(faults.drain())

    def end(self, error: Exception | None = None) -> None:
        self.is_over, self.error = True, error or self.error

    def finish(self) -> None:
        """Not after an error, when what was saved earlier is worth more."""
        if self.is_at_work:
            self.close()
            self.handover.put(self._progress(), self._kind.name)

    def _on_setup(self, setup: Setup) -> None:
        fingerprint = encode(setup).data.tobytes()
        if fingerprint == self._setup:  # from a restarted tracker
            return
        was_at_work = self.is_at_work
        if is_needed := was_at_work or not (reason := self._kind.idle_reason(self.settings, setup.rig.has_depth)):
            try:
                warm_up(setup.rig, self.settings, [self._kind.stage])
                self.start(setup)
            except PlumbError as error:
                self.end(error)
                return
        self._setup, self._idle_reason = fingerprint, "" if is_needed else reason
        self.health.set_troubles(())
        if is_needed and not was_at_work:
            self.subscribe(setup)
        self._report()

    def _on_work(self) -> None:
        self._is_scheduled = False
        try:
            self.work()
            if self.is_lossless and self.taken != self._reported:
                self._report()
        except Exception as error:  # the events executor crashes on a task's exception, and would hide it
            self.end(error)

    def _on_tick(self) -> None:
        self._ticks += 1
        is_review = self._ticks % TICKS_A_REVIEW == 0
        if not self.has_started:
            self.health.set_troubles(self.prepare())
        elif self.is_at_work:
            self.wake()  # for input whose patience has run out
            if is_review:
                self.health.set_troubles(self.review())
        if is_review:
            self._review_load()
            state, is_well, values = self._describe()
            counts = {"input": self.taken, "output": self.given}
            self.health.publish(state, is_well, counts, {"dropped": self.shed, **values})
        if is_review or self._is_ready() != self._was_ready:
            self._report()

    def _describe(self) -> tuple[str, bool, Mapping[str, object]]:
        if self.is_at_work:
            return self.describe()
        return (f"off, since {self._idle_reason}", True, {}) if self.has_started else (WAITING, False, {})

    def _review_load(self) -> None:
        shed, taken = self.shed - self._shed_before[0], self.taken - self._shed_before[1]
        self._shed_before = self.shed, self.taken
        if shed > 0.1 * taken:
            share = shed / max(taken, shed)
            message = f"{self._kind.name} is behind and dropped {share:.0%} of its input in the last second"
            self.health.add_faults([Fault("lag", f"{message}; {self.cure}")])

    def _is_ready(self) -> bool:
        return self.has_started and self.is_connected()

    def _report(self) -> None:
        self._was_ready, self._reported = self._is_ready(), self.taken
        self._send_report(self._progress())

    def _progress(self) -> Report:
        return Report(self._kind.name, self._was_ready, self.taken, self.given, self._cpu_s, self.health.drain())
