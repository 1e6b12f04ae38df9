"""`dense_mapper`: depth images and their poses in; surfels and occupancy out."""

from collections.abc import Iterable

from plumb_vio.diagnosis.depth import RangeCheck
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.nodes.displays.dense import DenseDisplay
from plumb_vio.nodes.inputs.images import frame_of
from plumb_vio.nodes.inputs.subscription import MESSAGES
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import DepthImages, Estimate, Setup
from plumb_vio.nodes.transport.codec import message_of
from plumb_vio.nodes.transport.corrections import Corrections
from plumb_vio.nodes.transport.results import DenseMap
from plumb_vio.records import Correction, Frame


class DenseNode(MappingNode):
    images = channels.DEPTH_IMAGES
    requests = channels.DEPTH_REQUESTS

    def open(self) -> None:
        self._time_jumps = 0
        self._stamp_ns = 0
        self._refusal: Fault | None = None
        self._range = RangeCheck()

    def start(self, setup: Setup) -> None:
        self._setup = setup
        self._mapper = DenseMapper(setup.rig, self.settings)

    def subscribe(self, setup: Setup) -> None:
        self._display = DenseDisplay(self.node, self.settings.frames.world)
        self._corrections = Corrections(self.node, self.settings.frames, self.wake)
        super().subscribe(setup)

    def needs_image(self, estimate: Estimate) -> bool:
        return True

    def work(self) -> None:
        if (correction := self._corrections.news()) is not None:
            self._correct(correction)
        super().work()

    def add(self, estimate: Estimate, image: DepthImages | None) -> None:
        if estimate.time_jumps > self._time_jumps:
            self.start(self._setup)
            self._correct(self._corrections.present())
        self._time_jumps = estimate.time_jumps
        self._stamp_ns = estimate.frame_stamp_ns
        frame = None if image is None else self._unpack(image)
        with self.in_stage(self._mapper.faults):
            if frame is not None:
                self._mapper.add(frame, estimate.state, estimate.keyframe)
                self._display.outdate()
            elif estimate.keyframe is not None:
                self._mapper.add_keyframe(estimate.keyframe)

    def review(self) -> Iterable[Fault]:
        self._display.publish(self._mapper, self._stamp_ns)
        return [self._refusal] if self._refusal else []

    def close(self) -> None:
        if self.terms.is_recorded:
            self._correct(self._corrections.final(self.terms))
            self.terms.handover.put(DenseMap(self._mapper.surfels(), self._mapper.occupancy().bt()))

    def _correct(self, correction: Correction) -> None:
        with self.in_stage(self._mapper.faults):
            self._mapper.correct(correction)
        self._display.outdate()

    def _unpack(self, image: DepthImages) -> Frame | None:
        setup = self._setup
        self._refusal = None
        left, depth = (
            data and message_of(data, MESSAGES[setup.type_of(topic)])
            for data, topic in ((image.left, setup.topics.images[0]), (image.depth, setup.topics.depth))
        )
        try:
            frame = frame_of(setup, left, depth=depth)
        except InputError as error:
            self._refusal = fault_of(error, "image")
            return None
        if setup.rig.is_stereo and frame.depth is not None:  # otherwise the tracker has looked at it
            self._range.inspect(frame.stamp_ns, frame.depth)
            self.health.add_faults(filter(None, (self._range.fault, self._range.warning)))
        return frame
