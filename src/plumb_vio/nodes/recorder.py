"""Hands what the nodes publish to the collector, which writes the same files as `run`."""

from collections.abc import Callable

from rclpy.node import Node

from plumb_vio.nodes import channels
from plumb_vio.nodes.channels import Estimate, Report, Scene
from plumb_vio.nodes.graph import NODES
from plumb_vio.nodes.runtime import spin_until
from plumb_vio.outputs.collector import Collector

SCENE_WAIT_S = 30.0


class Recorder:
    """`node` must be in the nodes' namespace."""

    def __init__(self, node: Node, collector: Collector, is_replay: bool) -> None:
        self.reports = {name: Report(name, False, 0, 0, 0.0, ()) for name in NODES}
        self.estimates = 0
        self._node, self._collector, self._is_replay = node, collector, is_replay
        self._has_scene = False
        channels.REPORTS.listen(node, self._on_report)
        channels.ESTIMATES.listen(node, self._on_estimate)

    def fetch_scene(self, is_hopeless: Callable[[], bool]) -> None:
        channels.SCENE.listen(self._node, self._on_scene)
        spin_until(self._node, lambda: self._has_scene or is_hopeless(), SCENE_WAIT_S)

    def _on_report(self, report: Report) -> None:
        self.reports[report.node] = report
        self._collector.add_cpu({NODES[report.node].stage: report.cpu_s})
        # A replay's topics are silent while the nodes load and after its end. Live nodes print their own faults.
        faults = [fault for fault in report.faults if not (self._is_replay and fault.code == "silent")]
        self._collector.add_faults(faults, echo=self._is_replay)

    def _on_estimate(self, estimate: Estimate) -> None:
        self.estimates += 1
        if not self._is_replay:  # a replay counts the frames that it sends, shed or not
            self._collector.add_frame(estimate.frame_stamp_ns)
        if estimate.state is not None:
            self._collector.add_state(estimate.state)
        if estimate.keyframe is not None:
            self._collector.add_keyframe(estimate.keyframe)

    def _on_scene(self, scene: Scene) -> None:
        self._has_scene = True
        self._collector.add_map(scene.mesh, scene.planes, scene.landmarks)
