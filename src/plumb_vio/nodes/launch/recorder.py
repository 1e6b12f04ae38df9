"""Hands what the nodes publish, and what they leave as they end, to the collector, which writes the files of a run."""

from rclpy.node import Node

from plumb_vio.nodes.launch.graph import NODES
from plumb_vio.nodes.launch.run_folder import RunFolder
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Estimate, MapState, Report
from plumb_vio.nodes.transport.dense_result import DenseMap
from plumb_vio.nodes.transport.executors import spin_for
from plumb_vio.nodes.transport.handover import Handover, SavedMap, Scene
from plumb_vio.outputs.collector import Collector
from plumb_vio.records import Correction

LAST_WORDS_S = 0.05


class Recorder:
    """`node` must be in the nodes' namespace."""

    def __init__(
        self, node: Node, run: RunFolder, collector: Collector, is_replay: bool, is_played: bool = False
    ) -> None:
        self.reports = {name: Report(name, False, 0, 0, 0.0, ()) for name in NODES}
        self.estimates = 0
        self._node = node
        self._handover = Handover(run.path)
        self._collector = collector
        self._is_replay = is_replay
        self._is_played = is_replay or is_played
        self._correction = Correction()
        channels.REPORTS.listen(node, self._on_report)
        channels.ESTIMATES.listen(node, self._on_estimate)
        channels.MAP_STATE.listen(node, self._on_map_state)

    def finish(self) -> None:
        """Call when the nodes have ended. What a node that has died would have given is left out."""
        handover = self._handover
        collector = self._collector
        spin_for(self._node, LAST_WORDS_S)
        for report in filter(None, (handover.take(Report, name) for name in self.reports)):
            self._on_report(report)
        collector.add_correction(handover.take(Correction) or self._correction)
        if (scene := handover.take(Scene)) is not None:
            collector.add_map(scene.mesh, scene.planes, scene.landmarks)
        if (saved := handover.take(SavedMap)) is not None:
            collector.add_saved_map(saved.data)
        if (dense := handover.take(DenseMap)) is not None:
            collector.add_dense(dense.surfels, dense.octomap, dense.grid, dense.surface)

    def _on_report(self, report: Report) -> None:
        if report.node not in NODES:
            return
        self.reports[report.node] = report
        if report.cpu_s:
            self._collector.add_cpu({NODES[report.node].stage: report.cpu_s})
        # A recording's topics are silent while the nodes load and after its end. Live nodes print their own faults.
        faults = [fault for fault in report.faults if not (self._is_played and fault.code.endswith("silent"))]
        self._collector.add_faults(faults, echo=self._is_replay)

    def _on_estimate(self, estimate: Estimate) -> None:
        self.estimates += 1
        if not self._is_replay:  # a replay counts the frames that it sends, shed or not
            self._collector.add_frame(estimate.frame_stamp_ns)
        if estimate.state is not None:
            self._collector.add_state(estimate.state)
        if estimate.keyframe is not None:
            self._collector.add_keyframe(estimate.keyframe)

    def _on_map_state(self, state: MapState) -> None:
        self._correction = state.correction
        self._collector.add_correction(state.correction)
