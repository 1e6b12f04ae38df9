"""Bags that are made to look like those of a ROS driver: the RealSense Viewer's, and those with half an IMU a topic."""

import re
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from plumb_vio.recordings.bagfile import Bag, Entry, stamp_of
from plumb_vio.recordings.imu_tables import LONGEST_ACCEL_GAP_NS
from plumb_vio.recordings.topics import IMU, TRANSFORMS

_VECTOR = "geometry_msgs/msg/Vector3Stamped"
_GYRO_TOPIC = re.compile(r"gyro|angular_vel", re.IGNORECASE)
_ACCEL_TOPIC = re.compile(r"(?<![a-z])acc", re.IGNORECASE)
_MOST_WAITING = 2000  # samples of one half, while the other is silent

_VIEWER_STREAM = re.compile(r"/device_0/sensor_\d+/([A-Za-z]+_\d)/(image/data|imu/data|info/camera_info|tf/\d+)")
_DRIVER_TOPICS = {
    "Infrared_1": "infra1/image_rect_raw",
    "Infrared_2": "infra2/image_rect_raw",
    "Fisheye_1": "fisheye1/image_raw",
    "Fisheye_2": "fisheye2/image_raw",
    "Color_0": "color/image_raw",
    "Depth_0": "depth/image_rect_raw",
    "Gyro_0": "gyro/sample",
    "Accel_0": "accel/sample",
}


def as_from_a_driver(bag: Bag, imu_topic: str = "") -> Bag:
    """`imu_topic` is the user's choice, which may name the gyro's half."""
    if any(map(_VIEWER_STREAM.fullmatch, bag.types)):
        bag = _ViewerBag(bag)
    halves = [topic for topic, kind in sorted(bag.types.items()) if kind in (IMU, _VECTOR)]
    gyros = [topic for topic in halves if _GYRO_TOPIC.search(topic) and not _ACCEL_TOPIC.search(topic)]
    accels = [topic for topic in halves if _ACCEL_TOPIC.search(topic) and not _GYRO_TOPIC.search(topic)]
    has_whole_imu = any(bag.types[topic] == IMU and topic not in gyros + accels for topic in halves)
    if len(gyros) == len(accels) == 1 and (imu_topic == gyros[0] or not has_whole_imu):
        return _UnitedImu(bag, gyros[0], accels[0])
    return bag


def united_topic(bag: Bag, imu_topic: str) -> str:
    """The topic to read for the user's choice."""
    return bag.topic if isinstance(bag, _UnitedImu) and imu_topic == bag.gyro_topic else imu_topic


class _UnitedImu(Bag):
    """Has one IMU topic in place of the two: each gyro sample, with the accelerometer interpolated to its stamp."""

    def __init__(self, bag: Bag, gyro_topic: str, accel_topic: str) -> None:
        self._bag = bag
        self._accel_topic = accel_topic
        self.gyro_topic = gyro_topic
        self.topic = re.sub(r"/[^/]*(gyro|angular_vel).*", "", gyro_topic, flags=re.IGNORECASE) + "/imu"
        self.path = bag.path
        self.end_ns = bag.end_ns
        self.depth_unit_m = bag.depth_unit_m
        self.types = {topic: kind for topic, kind in bag.types.items() if topic not in (gyro_topic, accel_topic)}
        self.types[self.topic] = IMU
        self.counts = bag.counts | {self.topic: bag.counts[gyro_topic]}

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Entry]:
        halves = {self.gyro_topic, self._accel_topic} if self.topic in topics else set()
        gyros: deque[Any] = deque(maxlen=_MOST_WAITING)
        accels: deque[tuple[int, Any]] = deque(maxlen=_MOST_WAITING)
        for topic, recorded_ns, message in self._bag.messages({*topics} - {self.topic} | halves, start_ns, end_ns):
            if topic not in halves:
                yield topic, recorded_ns, message
                continue
            if topic == self.gyro_topic:
                gyros.append(message)
            else:
                accels.append((stamp_of(message), getattr(message, "vector", None) or message.linear_acceleration))
            while gyros and accels and stamp_of(gyros[0]) <= accels[-1][0]:
                if sample := _united(gyros.popleft(), accels):
                    yield self.topic, recorded_ns, sample


def _united(gyro: Any, accels: deque[tuple[int, Any]]) -> Any:
    """None where the accelerometer has no samples on both sides. Those that are no longer needed are taken out."""
    stamp_ns = stamp_of(gyro)
    while len(accels) > 1 and accels[1][0] <= stamp_ns:
        accels.popleft()
    before_ns, accel = accels[0]
    if before_ns != stamp_ns:
        if before_ns > stamp_ns or accels[1][0] - before_ns > LONGEST_ACCEL_GAP_NS:
            return None
        after_ns, after = accels[1]
        share = (stamp_ns - before_ns) / (after_ns - before_ns)
        accel = SimpleNamespace(**{a: (1 - share) * getattr(accel, a) + share * getattr(after, a) for a in "xyz"})
    rate = getattr(gyro, "vector", None) or gyro.angular_velocity
    return SimpleNamespace(header=gyro.header, angular_velocity=rate, linear_acceleration=accel)


class _ViewerBag(Bag):
    """Has the topics, frames and TF of the RealSense's ROS driver. Each stream's frame is named after it."""

    def __init__(self, bag: Bag) -> None:
        self._bag = bag
        self.path = bag.path
        self.end_ns = bag.end_ns
        self._sources: dict[str, tuple[str, str]] = {}  # the driver's topic and the stream, by the Viewer's topic
        mounts = {}
        for topic in bag.types:
            found = _VIEWER_STREAM.fullmatch(topic)
            if found is None or found[1] not in _DRIVER_TOPICS:
                continue
            stream, part = found.groups()
            name = f"/camera/camera/{_DRIVER_TOPICS[stream]}"
            if part.startswith("tf/"):
                mounts[topic] = stream
            else:
                self._sources[topic] = (
                    name if part.endswith("data") else f"{name.rpartition('/')[0]}/camera_info",
                    stream,
                )
        self.types = {name: bag.types[topic] for topic, (name, _) in self._sources.items()} | {"/tf_static": TRANSFORMS}
        self.counts = {name: bag.counts[topic] for topic, (name, _) in self._sources.items()} | {"/tf_static": 1}
        self._transforms = [_transform(mounts[topic], topic, each) for topic, (_, each) in bag.firsts(mounts).items()]
        units = bag.firsts([topic for topic in bag.types if re.search(r"/Depth[ _]Units/value$", topic)])
        self.depth_unit_m = next((float(f"{each.data:.6g}") for _, each in units.values() if 0 < each.data < 1), 0.0)

    def messages(
        self, topics: Collection[str], start_ns: int | None = None, end_ns: int | None = None
    ) -> Iterator[Entry]:
        if "/tf_static" in topics:
            yield "/tf_static", 0, SimpleNamespace(transforms=self._transforms)
        wanted = [topic for topic, (name, _) in self._sources.items() if name in topics]
        for topic, recorded_ns, message in self._bag.messages(wanted, start_ns, end_ns):
            name, stream = self._sources[topic]
            message = replace(message, header=replace(message.header, frame_id=stream))
            if name.endswith("camera_info"):  # the driver too takes every form of Brown's model for the usual one
                model = "equidistant" if "kannala" in message.distortion_model.lower() else "plumb_bob"
                message = replace(message, distortion_model=model)
            yield name, recorded_ns, message


def _transform(stream: str, topic: str, message: Any) -> Any:
    """The Viewer writes stream_T_reference, where the reference is numbered at the end of the topic."""
    reference = f"reference_{topic.rpartition('/')[2]}"
    return SimpleNamespace(header=SimpleNamespace(frame_id=stream), child_frame_id=reference, transform=message)
