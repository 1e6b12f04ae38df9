"""`mesh_detector`: keyframes and corrections in; planes back to the smoother, and the mesh, landmarks and path out."""

from collections.abc import Iterable

import numpy as np
from sensor_msgs.msg import Image

from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes.base import Description, StageNode
from plumb_vio.nodes.displays.scene import PathDisplay, SceneDisplay
from plumb_vio.nodes.inputs.images import labels_of
from plumb_vio.nodes.inputs.queues import Backlog, Companions, Patience, Waiting
from plumb_vio.nodes.inputs.subscription import Input
from plumb_vio.nodes.launch.graph import DENSE, MESH
from plumb_vio.nodes.map_follower import MapFollower, resumed
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import BaseState, Estimate, Setup
from plumb_vio.nodes.transport.handover import Scene
from plumb_vio.nodes.transport.runtime import stamp_of
from plumb_vio.recordings.topics import IMAGE
from plumb_vio.records import Correction
from plumb_vio.settings import Settings
from plumb_vio.structure.detector import MeshDetector

MOST_LAG_NS = 1_500_000_000
LABEL_PATIENCE_S = 0.5
FLUSH_S = 4.0  # Fast DDS asks for acknowledgements every 3 s


class MeshNode(StageNode):
    def open(self) -> None:
        self._send_planes = channels.PLANES.sender(self.node)
        self._send_map_planes = channels.MAP_PLANES.sender(self.node)
        self._display = SceneDisplay(self.node, self.settings.frames.world)
        self._path = PathDisplay(self.node, self.settings.frames.world)
        self._body_T_child = np.eye(4)
        self._backlog = Backlog()
        self._labels = Companions(Patience(LABEL_PATIENCE_S))
        self._awaits_labels = False
        self._time_jumps = 0
        self._rig = EUROC.rig()  # any will do for showing a loaded map
        self._has_detector = False

    def prepare(self) -> Iterable[Fault]:
        """A loaded map is shown even before the sensors are found."""
        if self.settings.map.load and not self._has_detector:
            self._load(resumed(self.settings, self.terms))
        if self._has_detector:
            self._display.publish(self._detector)
        return ()

    def start(self, setup: Setup) -> None:
        self._rig = setup.rig
        self._load(resumed(self.settings, self.terms))

    def subscribe(self, setup: Setup) -> None:
        channels.ESTIMATES.listen(self.node, self._on_estimate)
        channels.BASE_STATE.listen(self.node, self._on_base)
        self._map = MapFollower(self, MESH.name, self._load, self._correct, lambda: self._detector.map_part())
        self._label_input = Input(
            self.node, self.node.resolve_topic_name(channels.PLANE_LABELS), IMAGE, self._on_labels, 30
        )

    def work(self) -> None:
        self._map.follow()
        self.counts.add_shed(self._backlog.shed(None if self.terms.is_lossless else MOST_LAG_NS))
        if not self._backlog or (self._awaits_labels and self._labels.is_awaited(self._backlog[0])):
            return
        estimate = self._backlog.popleft().item
        if estimate.time_jumps > self._time_jumps:
            self._map.start_again()
        self._time_jumps = estimate.time_jumps
        labels = self._labels.take(estimate.frame_stamp_ns)
        with self.in_stage(self._detector.faults):
            planes = None if self._map.is_paused else self._detector.add(estimate.keyframe, labels)
        if planes is not None:
            self._send_planes(planes)
        self._path.add(estimate.keyframe)
        self._display.outdate()
        self.counts.taken += 1
        self.counts.given += 1
        if self._backlog:
            self.wake()

    def review(self) -> Iterable[Fault]:
        self._label_input.review()  # most robots have no labels, so their silence is no fault
        self._display.publish(self._detector)
        self._path.publish(self._body_T_child)
        if not DENSE.idle_reason(self.settings, self._rig.has_depth):
            self._send_map_planes(self._detector.planes())
        return ()

    def close(self) -> None:
        if not self.terms.is_recorded:
            return
        self._correct(self._map.final())
        if not self._map.is_resumed:
            self._detector.finish()
        self.terms.handover.put(Scene(self._detector.mesh(), self._detector.planes(), self._detector.landmarks()))
        if self.terms.is_replayed:
            self.review()
            self._display.flush(FLUSH_S)

    def describe(self) -> Description:
        return Description(values={"planes": len(self._detector.planes().ids)})

    def _load(self, settings: Settings) -> None:
        self._detector = MeshDetector(self._rig, settings)
        self._has_detector = True
        self._display.clear()
        self._path.clear()

    def _correct(self, correction: Correction) -> None:
        with self.in_stage(self._detector.faults):
            self._detector.correct(correction)
        self._path.correct(correction)
        self._display.outdate()

    def _on_base(self, base: BaseState) -> None:
        self._body_T_child = base.body_T_child

    def _on_estimate(self, estimate: Estimate) -> None:
        if estimate.keyframe is None:
            self.counts.taken += 1
        else:
            self._backlog.append(Waiting(estimate.frame_stamp_ns, estimate))
        if self._backlog or self.terms.is_lossless:
            self.wake()

    def _on_labels(self, message: Image) -> None:
        try:
            self._labels.add(stamp_of(message), labels_of(message))
        except InputError as error:
            self.health.add_faults([fault_of(error, "image")])
        else:
            self._awaits_labels = not self.terms.is_lossless  # a replay sends them before their images
            self.wake()
