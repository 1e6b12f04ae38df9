"""What the camera's driver put into a bag about the rig: CameraInfo, TF and the frames of its messages."""

from typing import Any

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.driver import calibration_from_driver, camera_of, look_up
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.recordings.bagfile import Bag
from plumb_vio.recordings.images import image_of
from plumb_vio.recordings.registration import Registration, is_one_view
from plumb_vio.recordings.topics import CAMERA_INFO, TRANSFORMS, Topics, info_topic, unaligned
from plumb_vio.records import Array


class Driver:
    def __init__(self, bag: Bag, topics: Topics) -> None:
        self._origin = bag.path
        self._topics = topics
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
        if topics.is_depth_aligned:
            return None
        info = self._first(info_topic(topics.depth))
        is_one_frame = frames[0] == frames[1]
        left_T_depth = None if is_one_frame else look_up(self._transforms, *frames)
        if is_one_frame and frames[0] and topics.is_realsense_unaligned:
            left_T_depth = np.eye(4)
        if info is None or left_T_depth is None:
            if not is_chosen and (topics.is_realsense_unaligned or self._has_another_lens(info)):
                raise unaligned(self._origin, topics)
            return None
        views = camera_of(info, rectified="image_rect" in topics.depth), left, left_T_depth
        return None if is_one_view(*views) else Registration(*views)

    def image_size(self) -> tuple[int, int]:
        height, width = image_of(self._first(self._topics.images[0])).shape[:2]
        return width, height

    def left_T_frame(self, frame: str, rig: Rig) -> Array | None:
        """Where TF puts this frame, seen from the left camera: by way of the IMU's frame, or else of the camera's."""
        imu_T_frame = look_up(self._transforms, self._frame(self._topics.imu), frame) if rig.has_imu else None
        if imu_T_frame is not None:
            return np.linalg.inv(rig.body_T_cameras[0]) @ imu_T_frame
        return look_up(self._transforms, self._frame(self._topics.images[0]), frame)

    def _has_another_lens(self, depth_info: Any) -> bool:
        """Whether the two CameraInfos show that the depth image has a view of its own."""
        infos = self._first(self._topics.infos[0]), depth_info
        try:
            lenses = [camera_of(info, self._topics.is_rectified) for info in infos if info is not None]
        except InputError:  # an uncalibrated camera
            return False
        focals = [lens.focal_px / lens.height for lens in lenses]
        return len(focals) == 2 and abs(focals[0] / focals[1] - 1.0) > 0.05

    def _first(self, topic: str) -> Any:
        return self.firsts[topic][1] if topic in self.firsts else None

    def _frame(self, topic: str) -> str:
        return self._first(topic).header.frame_id

    def _is_euroc(self, said: Calibration) -> bool:
        """Its topics and image size, and no calibration but the CameraInfo that some converters add."""
        left = EUROC.rig().cameras[0]
        topics = self._topics
        if not topics.is_euroc or said.body_T_left is not None:
            return False
        if said.cameras and not (topics.imu and np.allclose(said.cameras[0].intrinsics, left.intrinsics)):
            return False
        return self.image_size() == (left.width, left.height)
