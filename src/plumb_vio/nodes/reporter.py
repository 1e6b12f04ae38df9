"""Tells how a node is doing: a player or recorder through its reports, and people through /diagnostics."""

from dataclasses import replace

from plumb_vio.errors import Fault
from plumb_vio.nodes.base import Counts, Description, StageNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Report

MOST_SHED_SHARE = 0.1  # of a second's input; more is the fault `lag`


class Reporter:
    def __init__(self, name: str, stage: StageNode) -> None:
        self.is_ready = False  # as last reported
        self._name = name
        self._stage = stage
        self._send = channels.REPORTS.sender(stage.node)
        self._reported_inputs = 0
        self._diagnosed = Counts()
        self.report(is_ready=False)

    @property
    def has_progressed(self) -> bool:
        return self._stage.counts.taken != self._reported_inputs

    def report(self, is_ready: bool) -> None:
        self.is_ready = is_ready
        self._reported_inputs = self._stage.counts.taken
        self._send(self.progress())

    def progress(self) -> Report:
        counts = self._stage.counts
        return Report(self._name, self.is_ready, counts.taken, counts.given, counts.cpu_s, self._stage.health.drain())

    def diagnose(self, description: Description) -> None:
        """Call once a second."""
        counts = self._stage.counts
        health = self._stage.health
        shed = counts.shed - self._diagnosed.shed
        taken = counts.taken - self._diagnosed.taken
        self._diagnosed = replace(counts)
        if shed > MOST_SHED_SHARE * taken:
            share = shed / max(taken, shed)
            message = f"{self._name} is behind and dropped {share:.0%} of its input in the last second"
            health.add_faults([Fault("lag", f"{message}; {self._stage.cure}")])
        totals = {"input": counts.taken, "output": counts.given}
        health.publish(description.state, description.is_well, totals, {"dropped": counts.shed, **description.values})
