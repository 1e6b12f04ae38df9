"""`mesh_detector`: keyframes in; planes back to the smoother, and the mesh and landmarks out."""

from collections.abc import Iterable, Mapping

from sensor_msgs.msg import Image, PointCloud2

from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes import channels
from plumb_vio.nodes.base import StageNode
from plumb_vio.nodes.channels import Estimate, Scene, Setup
from plumb_vio.nodes.codec import encode
from plumb_vio.nodes.displays import Display, SceneDisplay
from plumb_vio.nodes.images import labels_of
from plumb_vio.nodes.inputs import Input
from plumb_vio.nodes.queues import Backlog, Companions, Patience, Waiting
from plumb_vio.nodes.runtime import stamp_of
from plumb_vio.recordings.topics import IMAGE
from plumb_vio.structure.detector import MeshDetector

MOST_LAG_NS = 1_500_000_000
LABEL_PATIENCE_S = 0.5


class MeshNode(StageNode):
    def open(self) -> None:
        self._send_planes = channels.PLANES.sender(self.node)
        self._scene = Display(self.node, PointCloud2, channels.SCENE.topic, channels.SCENE.depth)
        self._display = SceneDisplay(self.node, self.settings.frames.world)
        self._backlog, self._labels = Backlog(), Companions(Patience(LABEL_PATIENCE_S))
        self._awaits_labels = False
        self._time_jumps = 0

    def start(self, setup: Setup) -> None:
        self._setup_used, self._detector = setup, MeshDetector(setup.rig, self.settings)
        self._display.clear()

    def subscribe(self, setup: Setup) -> None:
        channels.ESTIMATES.listen(self.node, self._on_estimate)
        self._label_input = Input(
            self.node, self.node.resolve_topic_name(channels.PLANE_LABELS), IMAGE, self._on_labels, 30
        )

    def work(self) -> None:
        shed = self._backlog.shed(None if self.is_lossless else MOST_LAG_NS)
        self.taken, self.shed = self.taken + shed, self.shed + shed
        if not self._backlog or (self._awaits_labels and self._labels.is_awaited(self._backlog[0])):
            return
        estimate = self._backlog.popleft().item
        if estimate.time_jumps > self._time_jumps:
            self.start(self._setup_used)
        self._time_jumps = estimate.time_jumps
        labels = self._labels.take(estimate.frame_stamp_ns)
        with self.in_stage(self._detector.faults):
            planes = self._detector.add(estimate.keyframe, labels)
        if planes is not None:
            self._send_planes(planes)
        self._display.outdate()
        self.taken, self.given = self.taken + 1, self.given + 1
        if self._backlog:
            self.wake()

    def review(self) -> Iterable[Fault]:
        self._label_input.review()  # most robots have no labels, so their silence is no fault
        self._display.publish(self._detector)
        if self._scene.has_newcomer():
            detector = self._detector
            self._scene.publish(encode(Scene(detector.mesh(), detector.planes(), detector.landmarks())))
        return ()

    def describe(self) -> tuple[str, bool, Mapping[str, object]]:
        return "running", True, {"planes": len(self._detector.planes().ids)}

    def _on_estimate(self, estimate: Estimate) -> None:
        if estimate.keyframe is None:
            self.taken += 1
        else:
            self._backlog.append(Waiting(estimate.frame_stamp_ns, estimate))
        if self._backlog or self.is_lossless:
            self.wake()

    def _on_labels(self, message: Image) -> None:
        try:
            self._labels.add(stamp_of(message), labels_of(message))
        except InputError as error:
            self.health.add_faults([fault_of(error, "image")])
        else:
            self._awaits_labels = not self.is_lossless  # a replay sends them before their images
            self.wake()
