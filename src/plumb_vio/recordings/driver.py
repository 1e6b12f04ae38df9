"""What the camera's driver put into a bag about the rig: CameraInfo, TF and the frames of its messages."""

from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.driver import calibration_from_driver, camera_of, look_up
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.recordings.bagfile import BagFile
from plumb_vio.recordings.images import image_of
from plumb_vio.recordings.registration import Registration, is_one_view
from plumb_vio.recordings.topics import CAMERA_INFO, TRANSFORMS, Topics, info_topic, unaligned


class Driver:
    def __init__(self, bag: BagFile, topics: Topics) -> None:
        self._origin, self._topics = bag.path, topics
        infos = [info_topic(topic) for topic in (*topics.images, topics.depth) if topic]
        self.firsts = bag.firsts([*topics.sensors, *(topic for topic in infos if bag.types.get(topic) == CAMERA_INFO)])
        static = [topic for topic, kind in bag.types.items() if kind == TRANSFORMS and topic.endswith("/tf_static")]
        self._transforms = [each for _, _, message in bag.messages(static) for each in message.transforms]

    def calibration(self) -> Calibration:
        topics = self._topics
        infos = [self._first(topic) for topic in topics.infos]
        calibration = calibration_from_driver(
            infos if all(infos) else [],
            self._transforms,
            self._frame(topics.imu) if topics.imu else "",
            [self._frame(topic) for topic in topics.images],
            realsense=topics.is_realsense and bool(topics.imu),
            rectified=topics.is_rectified,
            colour=topics.is_realsense_colour,
        )
        return EUROC if self._is_euroc(calibration) else calibration

    def registration(self, left: Camera, is_chosen: bool) -> Registration | None:
        """None for depth that is the left camera's already, as far as the bag tells, or else the user's choice."""
        topics = self._topics
        frames = self._frame(topics.images[0]), self._frame(topics.depth)
        if topics.is_depth_aligned or (frames[0] == frames[1] and not topics.is_realsense_unaligned):
            return None
        info, left_T_depth = self._first(info_topic(topics.depth)), look_up(self._transforms, *frames)
        if info is None or left_T_depth is None:
            if topics.is_realsense_unaligned and not is_chosen:
                raise unaligned(self._origin, topics)
            return None
        views = camera_of(info, rectified="image_rect" in topics.depth), left, left_T_depth
        return None if is_one_view(*views) else Registration(*views)

    def _first(self, topic: str) -> Any:
        return self.firsts[topic][1] if topic in self.firsts else None

    def _frame(self, topic: str) -> str:
        return self._first(topic).header.frame_id

    def _is_euroc(self, said: Calibration) -> bool:
        """Its topics and image size, and no calibration but the CameraInfo that some converters add."""
        left, topics = EUROC.rig().cameras[0], self._topics
        if not topics.is_euroc or said.body_T_left is not None:
            return False
        if said.cameras and not (topics.imu and np.allclose(said.cameras[0].intrinsics, left.intrinsics)):
            return False
        return image_of(self._first(topics.images[0])).shape[:2] == (left.height, left.width)
