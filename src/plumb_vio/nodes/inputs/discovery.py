"""Finds the sensors on the ROS graph, and their calibration."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from rclpy.node import Node

from plumb_vio.calibration.driver import calibration_from_driver, look_up
from plumb_vio.calibration.formats.file import ImageFacts
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import Fault, InputError, fault_of
from plumb_vio.nodes.inputs import realsense
from plumb_vio.nodes.inputs.static_frames import StaticFrames
from plumb_vio.nodes.inputs.subscription import SILENT_S, Input, published_types
from plumb_vio.nodes.parameters import Parameters
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Played, Setup
from plumb_vio.recordings.topics import ALIGNING, COMPRESSED_IMAGE, IMAGE, Topics, find_topics

SETTLING_S = 0.3  # a driver's topics appear one by one
TF_WAIT_S = 1.5
OPENING_S = 20.0  # for a player to open its recording


class Discovery:
    """`poll` until it gives the sensors. `troubles` are those of the last poll."""

    def __init__(self, node: Node, parameters: Parameters) -> None:
        self._topics = Topics((), "")
        self._types: dict[str, str] = {}
        self.troubles: list[Fault] = []
        self._node = node
        self._parameters = parameters
        self._named = load_calibration(parameters.calibration)
        self._began_s = self._changed_s = time.monotonic()
        self._heard_all_s: float | None = None
        self._samplers: dict[str, Input] = {}
        self._samples: dict[str, Any] = {}
        self._played: dict[str, Played | None] = {}
        self._is_played = False
        self._expects_bag = bool(node.get_parameter("use_sim_time").value)
        self._frames = StaticFrames(node)

    def poll(self) -> Setup | None:
        self.troubles = []
        self._types = published_types(self._node)
        try:
            carried = self._carried() if self._find_topics() else None
            setup = None if carried is None else self._setup(carried)
        except InputError as error:
            if time.monotonic() - self._began_s > (OPENING_S if self._expects_bag else SILENT_S):
                self.troubles = [fault_of(error, "calibration")]
            return None
        if setup is not None:
            for sampler in self._samplers.values():
                sampler.close()
        return setup

    def _find_topics(self) -> bool:
        types = self._types
        asked = self._parameters
        if not any(kind in (IMAGE, COMPRESSED_IMAGE) and "tracks_image" not in name for name, kind in types.items()):
            fix = "Play the recording." if self._expects_bag else f"Start the driver. {realsense.advice()}"
            raise InputError(f"[silent] The ROS graph has no camera images. {fix}")
        try:
            topics = find_topics(
                types, asked.settings.topics, self._named, "The ROS graph", asked.cameras, asked.use_imu
            )
        except InputError as error:
            raise InputError(str(fault_of(error, "silent"))) from error
        if topics != self._topics:
            self._topics = topics
            self._changed_s = time.monotonic()
            self._heard_all_s = None
        return time.monotonic() - self._changed_s > SETTLING_S

    def _carried(self) -> Played | None:
        """What the publishers say of the rig; None until they have said it."""
        topics = self._topics
        played = channels.played_calibration(topics.images[0])
        self._is_played = played.topic in self._types
        if self._is_played:
            if played.topic not in self._played:
                self._played[played.topic] = None
                played.listen(self._node, partial(self._played.__setitem__, played.topic))
            return self._played[played.topic]
        has_imu = self._parameters.use_imu
        self._require(has_imu=has_imu, has_depth=False)
        calibration: Calibration | None = None
        if all(info in self._types for info in topics.infos):
            if self._sample((*topics.images, *[topics.imu] * has_imu, *topics.infos)):
                calibration = self._from_driver()
        elif has_imu or self._sample(topics.images[:1]):
            if topics.is_euroc and (has_imu or not self._named.cameras):
                calibration = replace(EUROC, cameras=(EUROC.cameras or ())[: len(topics.images)])
            else:
                calibration = calibration_from_driver((), **self._of_realsense)
        return None if calibration is None else Played(calibration, has_imu, bool(topics.depth))

    @property
    def _of_realsense(self) -> dict[str, Any]:
        return {"realsense": self._topics.is_realsense, "colour": self._topics.is_realsense_colour}

    def _require(self, has_imu: bool, has_depth: bool) -> None:
        if has_imu and not self._topics.imu:
            raise InputError(
                "[silent] The ROS graph has no IMU. Start it, or do without through --no-imu or use_imu:=false. "
                + realsense.advice()
            )
        if has_depth and not self._topics.depth:
            raise InputError(
                f"[silent] Nobody publishes depth for {self._topics.images[0]}. Start that stream ({ALIGNING}), or "
                "name it in topics.depth."
            )

    def _sample(self, wanted: tuple[str, ...]) -> bool:
        """Whether each of these topics has been heard. A calibration file makes up for CameraInfo that never comes."""
        for topic in wanted:
            if topic not in self._samplers:
                keep = partial(self._samples.__setitem__, topic)
                self._samplers[topic] = Input(self._node, topic, self._types[topic], keep, depth=1)
        missing = [topic for topic in wanted if topic not in self._samples]
        self.troubles = [fault for topic in missing for fault in self._samplers[topic].review()][:1]
        return not missing or bool(self.troubles and self._named.cameras and set(missing) <= set(self._topics.infos))

    def _from_driver(self) -> Calibration | None:
        topics = self._topics
        transforms = self._frames.transforms
        frames = [self._samples[topic].header.frame_id for topic in topics.images]
        imu_frame = self._samples[topics.imu].header.frame_id if topics.imu else ""
        self._heard_all_s = self._heard_all_s or time.monotonic()
        awaits_tf = self._frames.is_offered and look_up(transforms, imu_frame or frames[-1], frames[0]) is None
        if awaits_tf and time.monotonic() - self._heard_all_s < TF_WAIT_S:
            return None
        infos = [self._samples[topic] for topic in topics.infos if topic in self._samples]
        try:
            return calibration_from_driver(
                infos, transforms, imu_frame, frames, rectified=topics.is_rectified, **self._of_realsense
            )
        except InputError:
            if self._named.cameras:
                return Calibration()
            raise

    def _setup(self, carried: Played) -> Setup:
        asked = self._parameters
        topics = self._topics
        cameras = asked.cameras
        has_right = len(topics.images) > 1
        has_imu = carried.has_imu and asked.use_imu
        has_depth = carried.has_depth and cameras != "mono"
        self._require(has_imu, has_depth or cameras == "rgbd")
        calibration = load_calibration(
            asked.calibration, carried.calibration, ImageFacts(is_rectified=topics.is_rectified)
        )
        expected = len(carried.calibration.cameras or calibration.cameras or ())
        if not has_right and (cameras == "stereo" or (cameras is None and expected > 1)):
            raise InputError(
                f"[silent] Nobody publishes a right image for {topics.images[0]}. Start that stream, name it in "
                f"topics.right, or set cameras to {'rgbd' if has_depth else 'mono'}. {realsense.advice()}"
            )
        rig = calibration.rig(cameras or (None if has_right else "rgbd" if has_depth else "mono"), has_imu, has_depth)
        topics = topics.of(rig)
        of_body = self._samples.get(topics.imu or topics.images[0])
        return Setup(
            rig,
            topics,
            tuple(self._types[topic] for topic in topics.sensors),
            self._is_played,
            0.0 if self._is_played else asked.settings.topics.depth_unit_m,
            of_body.header.frame_id if of_body else "",
            calibration.origins_for(rig),
            carried.wheel_topic,
            None if carried.left_T_wheels is None else rig.body_T_cameras[0] @ carried.left_T_wheels,
        )
