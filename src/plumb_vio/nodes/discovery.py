"""Finds the sensors on the ROS graph, and their calibration."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from rclpy.node import Node

from plumb_vio.calibration.driver import calibration_from_driver, look_up
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes import channels
from plumb_vio.nodes.frames import StaticFrames
from plumb_vio.nodes.inputs import REALSENSE_ADVICE, SILENT_S, Input, published_types
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.recordings.topics import COMPRESSED_IMAGE, IMAGE, IMU, Topics, find_topics

SETTLING_S = 0.3  # a driver's topics appear one by one
TF_WAIT_S = 1.5


class Discovery:
    """`poll` until it gives the rig. `topics`, `types` and `troubles` are those of the last poll."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self.topics = Topics((), "")
        self.types: dict[str, str] = {}
        self.troubles: list[Fault] = []
        self._node, self._parameters = node, parameters
        self._named = load_calibration(parameters.calibration)
        self._began_s = self._changed_s = time.monotonic()
        self._heard_all_s: float | None = None
        self._samplers: dict[str, Input] = {}
        self._samples: dict[str, Any] = {}
        self._played: dict[str, Calibration | None] = {}
        self._frames = StaticFrames(node)

    def poll(self) -> Rig | None:
        self.troubles, self.types = [], published_types(self._node)
        try:
            carried = self._carried() if self._find_topics() else None
            rig = None if carried is None else self._rig(carried)
        except InputError as error:
            if time.monotonic() - self._began_s > SILENT_S:
                self.troubles = [fault_of(error, "calibration")]
            return None
        if rig is not None:
            self.topics = replace(self.topics, images=self.topics.images[: len(rig.cameras)])
            for sampler in self._samplers.values():
                sampler.close()
        return rig

    def _find_topics(self) -> bool:
        for what, kinds in ("camera images", (IMAGE, COMPRESSED_IMAGE)), ("IMU", (IMU,)):
            if not any(kind in kinds and "tracks_image" not in name for name, kind in self.types.items()):
                raise InputError(f"[silent] The ROS graph has no {what}. Start the driver. {REALSENSE_ADVICE}")
        try:
            topics = find_topics(self.types, self._parameters.settings.topics, self._named, "The ROS graph")
        except InputError as error:
            raise InputError(f"[silent] {error}") from error
        if self._parameters.cameras == "mono":
            topics = replace(topics, images=topics.images[:1])
        if topics != self.topics:
            self.topics, self._changed_s, self._heard_all_s = topics, time.monotonic(), None
        return time.monotonic() - self._changed_s > SETTLING_S

    def _carried(self) -> Calibration | None:
        """What the publishers say of the rig; None until they have said it."""
        topics, played = self.topics, channels.played_calibration(self.topics.images[0])
        if played.topic in self.types:
            if played.topic not in self._played:
                self._played[played.topic] = None
                played.listen(self._node, partial(self._played.__setitem__, played.topic))
            return self._played[played.topic]
        if not all(info in self.types for info in topics.infos):
            if topics.is_euroc:
                return replace(EUROC, cameras=(EUROC.cameras or ())[: len(topics.images)])
            return calibration_from_driver((), realsense=topics.is_realsense)
        return self._from_driver() if self._sample((*topics.images, topics.imu, *topics.infos)) else None

    def _sample(self, wanted: tuple[str, ...]) -> bool:
        """Whether each of these topics has been heard. A calibration file makes up for CameraInfo that never comes."""
        for topic in wanted:
            if topic not in self._samplers:
                keep = partial(self._samples.__setitem__, topic)
                self._samplers[topic] = Input(self._node, topic, self.types[topic], keep, depth=1)
        missing = [topic for topic in wanted if topic not in self._samples]
        self.troubles = [fault for topic in missing for fault in self._samplers[topic].review()][:1]
        return not missing or bool(self.troubles and self._named.cameras and set(missing) <= set(self.topics.infos))

    def _from_driver(self) -> Calibration | None:
        topics, transforms = self.topics, self._frames.transforms
        imu_frame, *frames = (self._samples[topic].header.frame_id for topic in (topics.imu, *topics.images))
        self._heard_all_s = self._heard_all_s or time.monotonic()
        awaits_tf = self._frames.is_offered and look_up(transforms, imu_frame, frames[0]) is None
        if awaits_tf and time.monotonic() - self._heard_all_s < TF_WAIT_S:
            return None
        infos = [self._samples[topic] for topic in topics.infos if topic in self._samples]
        try:
            return calibration_from_driver(
                infos, transforms, imu_frame, frames, topics.is_realsense, topics.is_rectified
            )
        except InputError:
            if self._named.cameras:
                return Calibration()
            raise

    def _rig(self, carried: Calibration) -> Rig:
        cameras, has_right = self._parameters.cameras, len(self.topics.images) > 1
        calibration = load_calibration(self._parameters.calibration, carried)
        expected = len(carried.cameras or calibration.cameras or ())
        if not has_right and (cameras == "stereo" or (cameras is None and expected > 1)):
            raise InputError(
                f"[silent] Nobody publishes a right image for {self.topics.images[0]}. Start that stream, name it in "
                f"topics.right, or set cameras to mono. {REALSENSE_ADVICE}"
            )
        return calibration.rig(cameras if has_right else "mono")
