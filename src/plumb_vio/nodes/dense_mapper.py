"""`dense_mapper`: depth images or stereo pairs, and their poses, in; surfels, a surface and occupancy out.

On a rig that gives it neither, it only publishes the loaded map's.
"""

from collections.abc import Iterable

from plumb_vio.calibration.presets import EUROC
from plumb_vio.diagnosis.alignment import with_warped_depth
from plumb_vio.diagnosis.depth import RangeCheck
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.nodes.displays.dense import DenseDisplay
from plumb_vio.nodes.inputs.images import frame_of
from plumb_vio.nodes.inputs.subscription import MESSAGES
from plumb_vio.nodes.launch.graph import DENSE, MESH
from plumb_vio.nodes.map_follower import MapFollower, resumed
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import DepthImages, Estimate, Setup
from plumb_vio.nodes.transport.codec import message_of
from plumb_vio.nodes.transport.dense_result import DenseMap
from plumb_vio.nodes.transport.executors import spin_until
from plumb_vio.nodes.transport.handover import Scene
from plumb_vio.records import Correction, Frame
from plumb_vio.settings import Settings


class DenseNode(MappingNode):
    images = channels.DEPTH_IMAGES
    requests = channels.DEPTH_REQUESTS

    def open(self) -> None:
        self._time_jumps = 0
        self._stamp_ns = 0
        self._refusal: Fault | None = None
        self._range = RangeCheck()
        self._rig = EUROC.rig()  # any will do for showing a loaded map before the sensors are found
        self._has_input = False
        self._display: DenseDisplay | None = None
        self._mapper: DenseMapper

    def prepare(self) -> Iterable[Fault]:
        if self._display is None and self.settings.map.load and self.settings.dense.enabled:
            self._load(resumed(self.settings, self.terms))
        if self._display is not None:
            self._display.publish(self._mapper, self._stamp_ns)
        return ()

    def start(self, setup: Setup) -> None:
        self._setup = setup
        self._rig = setup.rig
        self._has_input = self.settings.dense.runs_on(setup.rig)
        self._load(resumed(self.settings, self.terms))

    def subscribe(self, setup: Setup) -> None:
        self._map = MapFollower(self, DENSE.name, self._load, self._correct, lambda: self._mapper.map_part())
        channels.MAP_PLANES.listen(self.node, lambda planes: self._mapper.set_planes(planes))
        if self._has_input:
            super().subscribe(setup)

    def needs_image(self, estimate: Estimate) -> bool:
        return estimate.keyframe is not None or not self.settings.dense.stereo

    def work(self) -> None:
        self._map.follow()
        if self._has_input:
            super().work()

    def add(self, estimate: Estimate, image: DepthImages | None) -> None:
        if estimate.time_jumps > self._time_jumps:
            self._map.start_again()
        self._time_jumps = estimate.time_jumps
        self._stamp_ns = estimate.frame_stamp_ns
        frame = None if image is None or self._map.is_paused else self._unpack(image)
        with self.in_stage(self._mapper.faults):
            if frame is not None:
                self._mapper.add(frame, estimate.state, estimate.keyframe)
                self._outdate()
            elif estimate.keyframe is not None:
                self._mapper.add_keyframe(estimate.keyframe)

    def review(self) -> Iterable[Fault]:
        if self._display is not None:
            self._display.publish(self._mapper, self._stamp_ns)
        return [self._refusal] if self._refusal else []

    def close(self) -> None:
        if not (self.terms.is_recorded and self._has_input):
            return
        mapper = self._mapper
        self._correct(self._map.final())
        if not self._map.is_resumed:
            mapper.finish()
        spin_until(self.node, lambda: not self.terms.run.is_running(MESH.name), MESH.ending_s)
        if (scene := self.terms.handover.take(Scene)) is not None:
            mapper.set_planes(scene.planes)
        occupancy = mapper.occupancy()
        self.terms.handover.put(DenseMap(mapper.surfels(), occupancy.bt(), occupancy.grid(), mapper.surface()))

    def _load(self, settings: Settings) -> None:
        self._mapper = DenseMapper(self._rig, settings)
        self._display = self._display or DenseDisplay(self.node, self.settings.frames.world)
        self._display.clear()

    def _correct(self, correction: Correction) -> None:
        if self._has_input:
            with self.in_stage(self._mapper.faults):
                self._mapper.correct(correction)
            self._outdate()

    def _outdate(self) -> None:
        if self._display is not None:
            self._display.outdate()

    def _unpack(self, image: DepthImages) -> Frame | None:
        setup = self._setup
        topics = setup.topics
        self._refusal = None
        sent = (image.left, topics.images[0]), (image.right, topics.images[-1]), (image.depth, topics.depth)
        left, right, depth = (data and message_of(data, MESSAGES[setup.type_of(topic)]) for data, topic in sent)
        try:
            frame = frame_of(setup, left, right, depth)
        except InputError as error:
            self._refusal = fault_of(error, "image")
            return None
        if setup.rig.is_stereo and frame.depth is not None:  # otherwise the tracker has looked at it
            self._range.inspect(frame.stamp_ns, frame.depth)
            self.health.add_faults(filter(None, (self._range.fault, self._range.warning)))
        return with_warped_depth(frame, image.depth_warp)
