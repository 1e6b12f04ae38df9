"""Bags as recordings: their sensors, their calibration, and their messages put in the order of their stamps."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from plumb_vio.calibration.driver import calibration_from_driver
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration, read_folder
from plumb_vio.errors import InputError
from plumb_vio.recordings import recording
from plumb_vio.recordings.bagfile import BagFile, stamp_of
from plumb_vio.recordings.images import check_size, grey_from_compressed, grey_from_raw
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.topics import CAMERA_INFO, TRANSFORMS, Topics, find_topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples

_TRUTH_TYPES = ("geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry")
_LATENESS_NS = 2_000_000_000  # how much later than its peers a message may have been recorded
_MAX_WAITING_FRAMES = 30
_FRAMES_TO_FIND_A_PAIR = 100


def open_bag(path: Path, selection: Selection) -> Recording:
    bag = BagFile(path)
    beside = read_folder(path) if path.is_dir() else Calibration()
    topics = find_topics(bag.types, selection.topics, load_calibration(selection.calibrations, beside), path)
    cameras = selection.cameras_of(path, has_right=len(topics.images) > 1)
    if cameras == "mono":
        topics = replace(topics, images=topics.images[:1])
    firsts = bag.firsts((*topics.images, *topics.infos, topics.imu))
    try:
        carried = beside.over(_carried(bag, topics, {topic: message for topic, (_, message) in firsts.items()}))
    except InputError:
        if not load_calibration(selection.calibrations, beside).cameras:
            raise
        carried = beside
    calibration = load_calibration(selection.calibrations, carried)
    try:
        rig = calibration.rig(cameras)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    topics = replace(topics, images=topics.images[: len(rig.cameras)])
    reader = _Reader(bag, topics, rig, selection, firsts)
    truth = read_bag_truth(bag)
    return Recording(path.name, rig, reader.frame_count, reader.first_stamp_ns, reader.stream, truth, topics=topics)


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
    frames = [firsts[topic].header.frame_id for topic in (topics.imu, *topics.images)]
    driver = calibration_from_driver(infos, transforms, frames[0], frames[1:], topics.is_realsense, topics.is_rectified)
    return EUROC if _is_euroc(topics, driver, firsts[topics.images[0]]) else driver


def _is_euroc(topics: Topics, driver: Calibration, image: Any) -> bool:
    """Its topics and image size, and no calibration but the CameraInfo that some converters add."""
    if not topics.is_euroc:
        return False
    left = EUROC.rig().cameras[0]
    if driver.body_T_left is not None or (
        driver.cameras and not np.allclose(driver.cameras[0].intrinsics, left.intrinsics)
    ):
        return False
    return _grey(image).shape == (left.height, left.width)


def _grey(message: Any) -> Array:
    if hasattr(message, "format"):
        return grey_from_compressed(message.data)
    return grey_from_raw(
        message.data, message.encoding, message.width, message.height, message.step, message.is_bigendian
    )


class _Reader:
    def __init__(
        self, bag: BagFile, topics: Topics, rig: Rig, selection: Selection, firsts: dict[str, tuple[int, Any]]
    ) -> None:
        self._bag, self._topics, self._rig, self._is_whole = bag, topics, rig, selection.is_whole
        self._shift_ns = round(rig.time_shift_s * 1e9)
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
        for index, topic in enumerate(topics.images):  # a wrong calibration is said before any work is done
            self._image(index, firsts[topic][1])

    def stream(self) -> Iterator[ImuSamples | Frame]:
        sorter = _Sorter(self._bag.path, self._rig.is_stereo, self._shift_ns, self.first_stamp_ns)
        try:
            for topic, _, message in self._bag.messages((*self._topics.images, self._topics.imu), *self._span_ns):
                if topic == self._topics.imu:
                    sorter.add_sample(message)
                elif self._wants(message):
                    index = self._topics.images.index(topic)
                    sorter.add_image(index, stamp_of(message), self._image(index, message))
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

    def _wants(self, image: Any) -> bool:
        return self._is_whole or self._bounds_ns[0] <= stamp_of(image) < self._bounds_ns[1]

    def _image(self, index: int, message: Any) -> Array:
        origin = f"{self._topics.images[index]} in {self._bag.path}"
        try:
            image = _grey(message)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from error
        return check_size(image, self._rig.cameras[index], origin)


class _Image(NamedTuple):
    stamp_ns: int
    pixels: Array


class _Sorter:
    """Holds each left image until its right one and the IMU have caught up, or plainly will not."""

    def __init__(self, origin: Path, is_stereo: bool, shift_ns: int, first_stamp_ns: int) -> None:
        self._origin, self._is_stereo, self._shift_ns = origin, is_stereo, shift_ns
        self._lefts: deque[_Image] = deque()
        self._rights: deque[tuple[int, Array]] = deque(maxlen=2 * _MAX_WAITING_FRAMES)
        self._samples: list[tuple[int, tuple[float, ...]]] = []
        self._first_ns = self._frame_ns = first_stamp_ns + shift_ns  # these three are on the IMU's clock
        self._imu_ns: int | None = None
        self._frames = self._pairs = 0

    def add_sample(self, message: Any) -> None:
        stamp_ns, w, a = stamp_of(message), message.angular_velocity, message.linear_acceleration
        if self._imu_ns is not None or stamp_ns >= self._first_ns - recording.IMU_MARGIN_NS:
            self._imu_ns = stamp_ns
            self._samples.append((stamp_ns, (w.x, w.y, w.z, a.x, a.y, a.z)))

    def add_image(self, camera: int, stamp_ns: int, pixels: Array) -> None:
        (self._rights if camera else self._lefts).append(_Image(stamp_ns, pixels))

    def ready(self, at_end: bool = False) -> Iterator[ImuSamples | Frame]:
        while self._lefts and (at_end or len(self._lefts) > _MAX_WAITING_FRAMES or self._has_caught_up(self._lefts[0])):
            left = self._lefts.popleft()
            right = recording.take_partner(self._rights, left.stamp_ns)
            self._frame_ns = left.stamp_ns + self._shift_ns
            self._frames += 1
            self._pairs += right is not None
            if self._frames == _FRAMES_TO_FIND_A_PAIR:
                self._check_pairs()
            yield from self._samples_until(self._frame_ns)
            yield Frame(left.stamp_ns, left.pixels, right)
        if at_end:
            yield from self._samples_until(self._frame_ns + recording.IMU_MARGIN_NS)

    def check_end(self) -> None:
        self._check_pairs()
        imu_ns = self._first_ns if self._imu_ns is None else self._imu_ns
        if self._frame_ns > imu_ns + recording.IMU_PATIENCE_NS:
            raise recording.imu_ends(f"The IMU in {self._origin}", imu_ns - self._first_ns)

    def _check_pairs(self) -> None:
        if self._is_stereo and not self._pairs:
            raise recording.unsynchronised(self._origin)

    def _has_caught_up(self, left: _Image) -> bool:
        if self._imu_ns is None or self._imu_ns <= left.stamp_ns + self._shift_ns:
            return False
        earliest_ns = left.stamp_ns - recording.PAIR_TOLERANCE_NS
        return not self._is_stereo or (bool(self._rights) and self._rights[-1][0] >= earliest_ns)

    def _samples_until(self, stamp_ns: int) -> Iterator[ImuSamples]:
        """Up to the last sample that is due, so that one with a stray stamp holds none back."""
        count = max((index + 1 for index, sample in enumerate(self._samples) if sample[0] <= stamp_ns), default=0)
        if count:
            stamps_ns, rows = zip(*self._samples[:count], strict=True)
            del self._samples[:count]
            numbers = np.array(rows, dtype=np.float64)
            yield ImuSamples(np.array(stamps_ns, dtype=np.int64), numbers[:, :3].copy(), numbers[:, 3:].copy())
