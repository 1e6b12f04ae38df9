"""Takes a node through its life: load its kernels, wait for the sensors, schedule its work, and close it."""

from functools import partial
from importlib import import_module

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import Fault
from plumb_vio.nodes.base import Description, StageNode, Terms
from plumb_vio.nodes.displays.diagnostics import WAITING
from plumb_vio.nodes.launch.graph import DENSE, LOOPS, MESH, NodeKind
from plumb_vio.nodes.parameters import read_parameters
from plumb_vio.nodes.reporter import Reporter
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.codec import encode
from plumb_vio.nodes.transport.executors import call_soon, spin_until
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

TICK_S = 0.2
TICKS_A_REVIEW = 5
NOTICE_S = 2.0  # within which another node that got the same signal says that it is ending


class Lifecycle:
    def __init__(self, node: Node, kind: NodeKind, terms: Terms) -> None:
        self.node = node
        self.kind = kind
        self.is_over = False
        self._setup: bytes | None = None  # as encoded, to tell whether another is the same
        self._idle_reason = ""
        self._is_scheduled = False
        self._ticks = 0
        parameters = read_parameters(node)
        module, _, name = kind.factory.partition(":")
        make = getattr(import_module(f"plumb_vio.nodes.{module}"), name)
        self.stage: StageNode = make(node, parameters, terms, self._wake)
        self._reporter = Reporter(kind.name, self.stage)
        self.stage.open()
        self.stage.prepare()  # so that the time of loading counts as time for the topics to settle

    @property
    def has_started(self) -> bool:
        return self._setup is not None

    @property
    def is_at_work(self) -> bool:
        return self.has_started and not self._idle_reason

    def load(self) -> None:
        """Load the kernels, which are the same for nearly every rig, while the sensors are still unknown."""
        stage = self.stage
        if not self.kind.idle_reason(stage.settings, has_depth=False):
            warm_up(EUROC.rig(), Settings(), [self.kind.stage])
        if stage.terms.run.was_up(self.kind.name):
            message = f"{self.kind.name} died and has been started again; the log before this line says why"
            stage.health.add_faults([Fault("node_restarted", message)])
        stage.terms.run.mark_up(self.kind.name)
        channels.SETUP.listen(self.node, lambda setup: call_soon(self.node, partial(self._on_setup, setup)))
        self.node.create_timer(TICK_S, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def end(self) -> None:
        self.stage.terms.run.mark_ending(self.kind.name)
        self.is_over = True

    def close(self) -> None:
        """Not after an error, when what was saved earlier is worth more."""
        if self.is_at_work:
            if self.kind in (MESH, DENSE):
                self._outlast_the_loop_closer()
            self.stage.close()
            if self.stage.terms.is_recorded:
                self.stage.terms.handover.put(self._reporter.progress(), self.kind.name)

    def _outlast_the_loop_closer(self) -> None:
        """If that is ending too, it has a last correction to give, and wants this node's part of the map."""
        run = self.stage.terms.run

        def has_left() -> bool:
            return not run.is_running(LOOPS.name)

        if spin_until(self.node, lambda: has_left() or run.is_ending(LOOPS.name), NOTICE_S):
            spin_until(self.node, has_left, LOOPS.ending_s)

    def _on_setup(self, setup: Setup) -> None:
        encoded = encode(setup).data.tobytes()
        if encoded == self._setup:  # from a restarted tracker
            return
        stage = self.stage
        stage.settings = stage.parameters.with_fallback(stage.settings, setup.rig)
        was_at_work = self.is_at_work
        idle_reason = "" if was_at_work else self.kind.idle_reason(stage.settings, setup.rig.has_depth)
        if not idle_reason:
            warm_up(setup.rig, stage.settings, [self.kind.stage])
            stage.start(setup)
        if not (idle_reason or was_at_work):
            stage.subscribe(setup)
        self._setup = encoded
        self._idle_reason = idle_reason
        stage.health.set_troubles(())
        self._reporter.report(self._is_ready())

    def _wake(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            call_soon(self.node, self._on_work)

    def _on_work(self) -> None:
        self._is_scheduled = False
        self.stage.work()
        if self.stage.terms.is_lossless and self._reporter.has_progressed:
            self._reporter.report(self._is_ready())

    def _on_tick(self) -> None:
        stage = self.stage
        self._ticks += 1
        is_review = self._ticks % TICKS_A_REVIEW == 0
        if not self.has_started:
            stage.health.set_troubles(stage.prepare())
        elif self.is_at_work:
            self._wake()  # for input whose patience has run out
            if is_review:
                stage.health.set_troubles(stage.review())
        if is_review:
            self._reporter.diagnose(self._describe())
        if is_review or self._is_ready() != self._reporter.is_ready:
            self._reporter.report(self._is_ready())

    def _describe(self) -> Description:
        if self.is_at_work:
            return self.stage.describe()
        return Description(f"off, since {self._idle_reason}") if self.has_started else Description(WAITING, False)

    def _is_ready(self) -> bool:
        return self.has_started and (not self.is_at_work or self.stage.is_connected())
