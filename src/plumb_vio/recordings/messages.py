"""Records as the messages that a bag of a given rig would hold."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from heapq import merge
from typing import Any

import cv2
import numpy as np

from plumb_vio.calibration.lenses import COEFFICIENT_NAMES
from plumb_vio.calibration.rig import Rig
from plumb_vio.recordings import topics
from plumb_vio.recordings.bagfile import Entry, message_types
from plumb_vio.recordings.depth import millimetres
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples


@dataclass(frozen=True)
class Layout:
    topics: topics.Topics
    image_frames: tuple[str, ...] = ("cam0", "cam1")
    imu_frame: str = "imu0"
    has_calibration: bool = True  # CameraInfo and /tf_static


_ASL_TOPICS = topics.Topics(("/cam0/image_raw", "/cam1/image_raw"), "/imu0", "/depth0/image_raw")
_DRIVER = "/camera/camera"
LAYOUTS = {
    "generic": Layout(_ASL_TOPICS),
    "euroc": Layout(_ASL_TOPICS, ("cam0", "cam0"), has_calibration=False),
    "d435i": Layout(
        topics.Topics(
            (f"{_DRIVER}/infra1/image_rect_raw", f"{_DRIVER}/infra2/image_rect_raw"),
            f"{_DRIVER}/imu",
            f"{_DRIVER}/depth/image_rect_raw",
        ),
        ("camera_infra1_optical_frame", "camera_infra2_optical_frame"),
        "camera_imu_optical_frame",
    ),
    "d435i-colour": Layout(
        topics.Topics((f"{_DRIVER}/color/image_raw",), f"{_DRIVER}/imu", f"{_DRIVER}/aligned_depth_to_color/image_raw"),
        ("camera_color_optical_frame",),
        "camera_imu_optical_frame",
    ),
}


def layout_for(name: str, rig: Rig) -> Layout:
    """With only the topics that this rig has. A D435i's lone camera with depth is its colour one."""
    layout = LAYOUTS["d435i-colour" if name == "d435i" and rig.mode == "rgbd" else name]
    return replace(layout, topics=layout.topics.of(rig))


def images_of(frame: Frame, rig: Rig) -> tuple[Array, Array | None, Array | None]:
    """The left, right and depth image as this rig's driver would give them: grey or BGR, grey, and millimetres."""
    depth = millimetres(frame.depth) if rig.has_depth and frame.depth is not None else None
    return frame.left if frame.colour is None else frame.colour, frame.right if rig.is_stereo else None, depth


class Messages:
    def __init__(self, rig: Rig, layout: Layout, ros1: bool, compressed: bool = False) -> None:
        self._rig = rig
        self._layout = layout
        self._ros1 = ros1
        self._compressed = compressed
        self._types = message_types(ros1).types

    def of(self, stream: Iterable[ImuSamples | Frame], truth: Trajectory | None = None) -> Iterator[Entry]:
        """Everything is recorded at the instant of its stamp, by the IMU's clock."""
        return merge(self._sensors(stream), self._truth(truth) if truth else (), key=lambda entry: entry[1])

    def _sensors(self, stream: Iterable[ImuSamples | Frame]) -> Iterator[Entry]:
        needs_transforms = self._layout.has_calibration
        for item in stream:
            if isinstance(item, ImuSamples) and not self._rig.has_imu:
                continue
            for entry in self._frame(item) if isinstance(item, Frame) else self._samples(item):
                if needs_transforms:
                    needs_transforms = False
                    yield "/tf_static", entry[1], self._transforms(entry[1])
                yield entry

    def _samples(self, samples: ImuSamples) -> Iterator[Entry]:
        unknown = np.zeros(9)
        absent = np.r_[-1.0, np.zeros(8)]
        identity = self._geometry("Quaternion", (0.0, 0.0, 0.0, 1.0))
        for stamp_ns, gyro, accel in zip(samples.stamps_ns.tolist(), samples.gyro, samples.accel, strict=True):
            header = self._header(stamp_ns, self._layout.imu_frame)
            w = self._geometry("Vector3", gyro)
            a = self._geometry("Vector3", accel)
            yield (
                self._layout.topics.imu,
                stamp_ns,
                self._make(topics.IMU, header, identity, absent, w, unknown, a, unknown),
            )

    def _frame(self, frame: Frame) -> Iterator[Entry]:
        recorded_ns = frame.stamp_ns + round(self._rig.time_shift_s * 1e9)
        names = self._layout.topics
        frames = self._layout.image_frames
        *views, depth = images_of(frame, self._rig)
        for index, image in enumerate(views):
            if image is not None:
                yield self._image(names.images[index], recorded_ns, self._header(frame.stamp_ns, frames[index]), image)
                if self._layout.has_calibration:
                    yield names.infos[index], recorded_ns, self._info(index, frame.stamp_ns)
        if depth is not None:
            yield self._image(names.depth, recorded_ns, self._header(frame.stamp_ns, frames[0]), depth)
            if self._layout.has_calibration:
                yield topics.info_topic(names.depth), recorded_ns, self._info(0, frame.stamp_ns)

    def _image(self, topic: str, recorded_ns: int, header: Any, image: Array) -> Entry:
        encoding = "bgr8" if image.ndim == 3 else "mono8" if image.itemsize == 1 else "16UC1"
        if self._compressed:
            fields = header, f"{encoding}; png compressed ", cv2.imencode(".png", image)[1].ravel()
            return f"{topic}/compressed", recorded_ns, self._make(topics.COMPRESSED_IMAGE, *fields)
        height, width = image.shape[:2]
        data = image.ravel().view(np.uint8)
        message = self._make(topics.IMAGE, header, height, width, encoding, 0, len(data) // height, data)
        return topic, recorded_ns, message

    def _info(self, index: int, stamp_ns: int) -> Any:
        camera = self._rig.cameras[index]
        rectified = self._layout.topics.is_rectified
        fx, fy, cx, cy = camera.intrinsics
        k = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
        p = np.c_[k, [fx * self._rig.right_T_left[0, 3] if index and rectified else 0.0, 0.0, 0.0]]
        model = {"radtan": "plumb_bob", "rational": "rational_polynomial"}.get(camera.model, camera.model)
        coefficients = np.r_[camera.distortion, np.zeros(8)][: len(COEFFICIENT_NAMES[camera.model])]
        header = self._header(stamp_ns, self._layout.image_frames[0 if rectified else index])
        whole = self._make("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False)
        matrices = coefficients, k.ravel(), np.eye(3).ravel(), p.ravel()
        return self._make(topics.CAMERA_INFO, header, camera.height, camera.width, model, *matrices, 0, 0, whole)

    def _transforms(self, stamp_ns: int) -> Any:
        rows = Trajectory(np.zeros(len(self._rig.cameras)), np.array(self._rig.body_T_cameras)).rows()
        header = self._header(stamp_ns, self._layout.imu_frame if self._rig.has_imu else "body")
        links = [
            self._make(
                "geometry_msgs/msg/TransformStamped", header, frame, self._placement("Transform", "Vector3", row)
            )
            for frame, row in zip(self._layout.image_frames, rows, strict=False)
        ]
        return self._make(topics.TRANSFORMS, links)

    def _truth(self, truth: Trajectory) -> Iterator[Entry]:
        for stamp_ns, row in zip(truth.stamps_ns.tolist(), truth.rows(), strict=True):
            header = self._header(stamp_ns, "world")
            pose = self._placement("Pose", "Point", row)
            yield "/ground_truth", stamp_ns, self._make("geometry_msgs/msg/PoseStamped", header, pose)

    def _placement(self, kind: str, position_kind: str, row: Array) -> Any:
        return self._geometry(kind, (self._geometry(position_kind, row[:3]), self._geometry("Quaternion", row[3:])))

    def _header(self, stamp_ns: int, frame: str) -> Any:
        stamp = self._make("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9))
        return self._make("std_msgs/msg/Header", *((0,) if self._ros1 else ()), stamp, frame)

    def _geometry(self, kind: str, values: Iterable[Any]) -> Any:
        return self._make(f"geometry_msgs/msg/{kind}", *values)

    def _make(self, kind: str, *fields: Any) -> Any:
        """Fields go by position, which is the same in ROS 1 and ROS 2 where their names are not."""
        return self._types[kind](*fields)
