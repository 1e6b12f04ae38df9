"""Bags as recordings: their sensors, their calibration, and their messages as records."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from plumb_vio.calibration.driver import calibration_from_driver
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration, read_folder
from plumb_vio.errors import InputError
from plumb_vio.recordings import recording
from plumb_vio.recordings.bagfile import BagFile, stamp_of
from plumb_vio.recordings.depth import depth_of
from plumb_vio.recordings.images import check_size, image_of, to_colour, to_grey
from plumb_vio.recordings.recording import DEPTH_TOLERANCE_NS, Recording, Selection
from plumb_vio.recordings.sorter import Sorter
from plumb_vio.recordings.topics import CAMERA_INFO, TRANSFORMS, Topics, find_topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame, ImuSamples

_TRUTH_TYPES = ("geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry")
_LATENESS_NS = 2_000_000_000  # how much later than its peers a message may have been recorded


def open_bag(path: Path, selection: Selection) -> Recording:
    bag = BagFile(path)
    beside = read_folder(path) if path.is_dir() else Calibration()
    named = load_calibration(selection.calibrations, beside)
    topics = find_topics(bag.types, selection.topics, named, path, selection.cameras, selection.use_imu)
    cameras, has_imu = selection.cameras_of(path, len(topics.images) > 1, bool(topics.depth)), bool(topics.imu)
    if not selection.use_imu:  # its place is still needed, for the truth
        with suppress(InputError):
            topics = find_topics(bag.types, selection.topics, named, path, selection.cameras)
    firsts = bag.firsts((*topics.sensors, *topics.infos))
    try:
        carried = beside.over(_carried(bag, topics, {topic: message for topic, (_, message) in firsts.items()}))
    except InputError:
        if not named.cameras:
            raise
        carried = beside
    calibration = load_calibration(selection.calibrations, carried)
    try:
        rig = calibration.rig(cameras, has_imu, bool(topics.depth))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    topics = topics.of(rig)
    reader = _Reader(bag, topics, rig, selection, firsts)
    truth = read_bag_truth(bag)
    opened = Recording(path.name, rig, reader.frame_count, reader.first_stamp_ns, reader.stream, truth, topics=topics)
    return recording.allowing_for_no_imu(opened, calibration, selection)


def read_bag_truth(bag: BagFile) -> Trajectory | None:
    """Poses on a topic that is called ground truth. Those of EuRoC's trackers are of a marker, not of the IMU."""
    topics = [
        t for t, kind in bag.types.items() if kind in _TRUTH_TYPES and "groundtruth" in t.replace("_", "").lower()
    ]
    if not topics:
        return None
    stamps_ns, rows = [], []
    for _, _, message in bag.messages([min(topics)]):
        pose = getattr(message.pose, "pose", message.pose)
        p, q = pose.position, pose.orientation
        stamps_ns.append(stamp_of(message))
        rows.append((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
    return Trajectory.from_rows(np.array(stamps_ns, dtype=np.int64), np.array(rows).reshape(-1, 7))


def _carried(bag: BagFile, topics: Topics, firsts: dict[str, Any]) -> Calibration:
    has_infos = all(bag.types.get(topic) == CAMERA_INFO for topic in topics.infos)
    infos = [firsts[topic] for topic in topics.infos] if has_infos else []
    static = [topic for topic, kind in bag.types.items() if kind == TRANSFORMS and topic.endswith("/tf_static")]
    transforms = [each for _, _, message in bag.messages(static) for each in message.transforms]
    imu_frame = firsts[topics.imu].header.frame_id if topics.imu else ""
    frames = [firsts[topic].header.frame_id for topic in topics.images]
    is_d435i = topics.is_realsense and bool(topics.imu)
    driver = calibration_from_driver(
        infos, transforms, imu_frame, frames, is_d435i, topics.is_rectified, topics.is_realsense_colour
    )
    return EUROC if _is_euroc(topics, driver, firsts[topics.images[0]]) else driver


def _is_euroc(topics: Topics, driver: Calibration, image: Any) -> bool:
    """Its topics and image size, and no calibration but the CameraInfo that some converters add."""
    left = EUROC.rig().cameras[0]
    if not topics.is_euroc or driver.body_T_left is not None:
        return False
    if driver.cameras and not (topics.imu and np.allclose(driver.cameras[0].intrinsics, left.intrinsics)):
        return False
    return image_of(image).shape[:2] == (left.height, left.width)


class _Reader:
    def __init__(
        self, bag: BagFile, topics: Topics, rig: Rig, selection: Selection, firsts: dict[str, tuple[int, Any]]
    ) -> None:
        self._bag, self._topics, self._rig, self._is_whole = bag, topics, rig, selection.is_whole
        self._shift_ns, self._unit_m = round(rig.time_shift_s * 1e9), selection.topics.depth_unit_m
        if rig.has_imu:
            self._check_clocks(firsts)
        recorded_ns, image = firsts[topics.images[0]]
        self._bounds_ns = selection.bounds_ns(stamp_of(image))
        start_ns, end_ns = selection.bounds_ns(recorded_ns)
        self._span_ns = max(start_ns - _LATENESS_NS, 0), end_ns + _LATENESS_NS
        first = next(
            (each for _, _, each in bag.messages(topics.images[:1], *self._span_ns) if self._wants(each)), None
        )
        if first is None:
            raise selection.nothing_in(bag.path, bag.end_ns - recorded_ns)
        self.first_stamp_ns = stamp_of(first)
        share = (min(end_ns, bag.end_ns) - max(start_ns, recorded_ns)) / max(bag.end_ns - recorded_ns, 1)
        self.frame_count = max(round(bag.counts[topics.images[0]] * share), 1)
        sorter = self._sorter()
        for topic in topics.sensors:  # a wrong calibration is said before any work is done
            self._add(sorter, topic, firsts[topic][1])

    def stream(self) -> Iterator[ImuSamples | Frame]:
        sorter, left = self._sorter(), self._topics.images[0]
        try:
            for topic, _, message in self._bag.messages(self._topics.sensors, *self._span_ns):
                if topic == self._topics.imu or self._wants(message, 0 if topic == left else DEPTH_TOLERANCE_NS):
                    self._add(sorter, topic, message)
                    yield from sorter.ready()
        except InputError:
            yield from sorter.ready(at_end=True)
            raise
        yield from sorter.ready(at_end=True)
        sorter.check_end()

    def _check_clocks(self, firsts: dict[str, tuple[int, Any]]) -> None:
        left, imu = self._topics.images[0], self._topics.imu
        (image_recorded_ns, image), (imu_recorded_ns, sample) = firsts[left], firsts[imu]
        apart_ns = stamp_of(image) + self._shift_ns - stamp_of(sample)
        if abs(apart_ns) <= _LATENESS_NS:
            return
        # One sensor may have been started earlier. Then the times of recording agree, and it goes on beside the other.
        unexplained_ns = apart_ns - (image_recorded_ns - imu_recorded_ns)
        if abs(unexplained_ns) > _LATENESS_NS:
            raise recording.clocks_differ(self._bag.path, unexplained_ns)
        earlier, both_ns = imu if apart_ns > 0 else left, max(image_recorded_ns, imu_recorded_ns)
        if next(self._bag.messages([earlier], both_ns), None) is None:
            raise recording.clocks_differ(self._bag.path, apart_ns)

    def _wants(self, image: Any, slack_ns: int = 0) -> bool:
        return self._is_whole or self._bounds_ns[0] - slack_ns <= stamp_of(image) < self._bounds_ns[1] + slack_ns

    def _sorter(self) -> Sorter:
        return Sorter(self._bag.path, self._rig, self.first_stamp_ns)

    def _add(self, sorter: Sorter, topic: str, message: Any) -> None:
        stamp_ns, origin = stamp_of(message), f"{topic} in {self._bag.path}"
        if topic == self._topics.imu:
            w, a = message.angular_velocity, message.linear_acceleration
            sorter.add_sample(stamp_ns, (w.x, w.y, w.z, a.x, a.y, a.z))
        elif topic == self._topics.depth:
            sorter.depths.append((stamp_ns, depth_of(message, self._rig.cameras[0], origin, self._unit_m)))
        else:
            try:
                image = image_of(message)
            except InputError as error:
                raise InputError(f"{origin}: {error}") from error
            index = self._topics.images.index(topic)
            grey = check_size(to_grey(image), self._rig.cameras[index], origin)
            if index:
                sorter.rights.append((stamp_ns, grey))
            else:
                sorter.lefts.append(Frame(stamp_ns, grey, colour=to_colour(image) if self._rig.has_depth else None))
