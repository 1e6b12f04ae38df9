"""`dense_mapper`: depth images and their poses in; surfels and occupancy out."""

from collections.abc import Iterable

from rclpy.serialization import deserialize_message

from plumb_vio.diagnosis.depth import RangeCheck
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.nodes.displays.dense import DenseDisplay
from plumb_vio.nodes.inputs.images import frame_of
from plumb_vio.nodes.inputs.subscription import MESSAGES
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import DepthParcel, Estimate, Setup
from plumb_vio.nodes.transport.corrections import Corrections
from plumb_vio.nodes.transport.handover import DenseMap
from plumb_vio.records import Correction, Frame


class DenseNode(MappingNode):
    parcels = channels.DEPTH_IMAGES

    def open(self) -> None:
        self._time_jumps = self._stamp_ns = 0
        self._refusal: Fault | None = None
        self._range = RangeCheck()

    def start(self, setup: Setup) -> None:
        self._setup_used, self._mapper = setup, DenseMapper(setup.rig, self.settings)

    def subscribe(self, setup: Setup) -> None:
        self._display = DenseDisplay(self.node, self.settings.frames.world)
        self._corrections = Corrections(self.node, self.settings.frames, self.wake)
        super().subscribe(setup)

    def needs_parcel(self, estimate: Estimate) -> bool:
        return True

    def work(self) -> None:
        if (correction := self._corrections.news()) is not None:
            self._correct(correction)
        super().work()

    def add(self, estimate: Estimate, parcel: DepthParcel | None) -> None:
        if estimate.time_jumps > self._time_jumps:
            self.start(self._setup_used)
            self._correct(self._corrections.present())
        self._time_jumps, self._stamp_ns = estimate.time_jumps, estimate.frame_stamp_ns
        frame = None if parcel is None else self._unpack(parcel)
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
        if (correction := self.handover.take(Correction)) is not None:
            self._correct(correction)
            self.handover.put(DenseMap(self._mapper.surfels(), self._mapper.occupancy().bt()))

    def _correct(self, correction: Correction) -> None:
        with self.in_stage(self._mapper.faults):
            self._mapper.correct(correction)
        self._display.outdate()

    def _unpack(self, parcel: DepthParcel) -> Frame | None:
        setup, self._refusal = self._setup_used, None
        left, depth = (
            data and deserialize_message(data, MESSAGES[setup.type_of(topic)])
            for data, topic in ((parcel.left, setup.topics.images[0]), (parcel.depth, setup.topics.depth))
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
