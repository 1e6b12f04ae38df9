"""Bags as recordings: their sensors, and their messages as records."""

from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plumb_vio.calibration.formats.file import ImageFacts, ImageSizeNeeded
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration, read_folder
from plumb_vio.errors import Fault, InputError
from plumb_vio.recordings import recording
from plumb_vio.recordings.bag_views import as_from_a_driver, united_topic
from plumb_vio.recordings.bagfile import Bag, BagFile, stamp_of
from plumb_vio.recordings.depth import depth_of
from plumb_vio.recordings.driver import Driver
from plumb_vio.recordings.images import check_size, image_of
from plumb_vio.recordings.recording import DEPTH_TOLERANCE_NS, Recording, Selection
from plumb_vio.recordings.registration import Registration
from plumb_vio.recordings.sorter import Sorter
from plumb_vio.recordings.topics import ALIGNING, Topics, absolute, find_topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame, ImuSamples, WheelSamples
from plumb_vio.settings.topics import TopicSettings

_ODOMETRY = "nav_msgs/msg/Odometry"
_TRUTH_TYPES = ("geometry_msgs/msg/PoseStamped", _ODOMETRY)
_LATENESS_NS = 2_000_000_000  # how much later than its peers a message may have been recorded


def open_bag(path: Path, selection: Selection) -> Recording:
    bag = as_from_a_driver(BagFile(path), selection.topics.imu)
    chosen = selection.topics.model_copy(update={"imu": united_topic(bag, selection.topics.imu)})
    topics, driver, calibration = _topics_and_calibration(bag, chosen, selection)
    cameras = selection.cameras_of(path, len(topics.images) > 1, bool(topics.depth))
    try:
        rig = selection.needed(calibration.rig(cameras, selection.use_imu and bool(topics.imu), bool(topics.depth)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    topics = topics.of(rig)
    registration = driver.registration(rig.cameras[0], bool(chosen.depth)) if rig.mode == "rgbd" else None
    reader = _Reader(bag, topics, rig, selection, driver.firsts, registration)
    faults = (_aligned_here(topics),) if registration else ()
    if topics.is_realsense_unaligned:  # its frames are as the driver would have aligned them
        topics = replace(topics, depth=topics.images[0].partition("/color/")[0] + "/aligned_depth_to_color/image_raw")
    truth = read_bag_truth(bag)
    opened = Recording(path.name, rig, reader.frame_count, reader.first_stamp_ns, reader.stream, truth, faults, topics)
    if chosen.wheel:
        opened = replace(opened, wheel=_wheel(bag, chosen.wheel, driver, rig))
    return recording.calibrated(opened, calibration, selection)


def _topics_and_calibration(
    bag: Bag, chosen: TopicSettings, selection: Selection
) -> tuple[Topics, Driver, Calibration]:
    """A calibration may name the topics, and the topics lead to the driver's calibration and to the image size.

    Kalibr files in the bag's folder win over the driver. Other files there only fill in what it leaves open.
    """
    path = bag.path
    beside = read_folder(path, only_kalibr=True) if path.is_dir() else Calibration()
    named = beside
    with suppress(ImageSizeNeeded):
        named = load_calibration(selection.calibrations, beside)
    find = partial(find_topics, bag.types, chosen, named, path, selection.cameras, can_align=True)
    topics = find(selection.use_imu)
    with suppress(InputError):
        topics = find(True)  # an IMU that is not used still says where the truth is
    driver = Driver(bag, topics)
    facts = ImageFacts(driver.image_size, topics.is_rectified)
    given = load_calibration(selection.calibrations, beside, facts)
    try:
        carried = beside.over(driver.calibration())
    except InputError:
        if not given.cameras:
            raise
        carried = beside
    calibration = load_calibration(selection.calibrations, carried, facts)
    needs_imu = selection.use_imu and bool(topics.imu)
    if path.is_dir() and (calibration.cameras is None or (needs_imu and calibration.body_T_left is None)):
        calibration = load_calibration(selection.calibrations, read_folder(path, facts).over(carried), facts)
    return topics, driver, calibration


def _wheel(bag: Bag, topic: str, driver: Driver, rig: Rig) -> WheelSamples:
    """The twist of an Odometry topic, which is in its child frame."""
    topic = absolute(topic)
    if bag.types.get(topic) != _ODOMETRY:
        usable = ", ".join(name for name, kind in sorted(bag.types.items()) if kind == _ODOMETRY) or "none"
        raise InputError(f"{bag.path} has no Odometry topic {topic}. Set topics.wheel to one that it has: {usable}.")
    base_frame = bag.firsts([topic])[topic][1].child_frame_id
    left_T_base = driver.left_T_frame(base_frame, rig)
    if left_T_base is None:
        raise InputError(
            f"In {bag.path}, /tf_static does not lead from {base_frame!r}, the child frame of {topic}, to the camera "
            "or the IMU. Record that transform too, or leave out topics.wheel."
        )
    stamps_ns = array("q")
    twists = array("d")
    for _, _, message in bag.messages([topic]):
        stamps_ns.append(stamp_of(message))
        twists.extend((message.twist.twist.linear.x, message.twist.twist.angular.z))
    speeds, yaw_rates = np.array(twists).reshape(-1, 2).T.copy()
    return WheelSamples(np.array(stamps_ns), speeds, yaw_rates, rig.body_T_cameras[0] @ left_T_base)


def read_bag_truth(bag: Bag) -> Trajectory | None:
    """Poses on a topic that is called ground truth. Those of EuRoC's trackers are of a marker, not of the IMU."""
    topics = [
        t for t, kind in bag.types.items() if kind in _TRUTH_TYPES and "groundtruth" in t.replace("_", "").lower()
    ]
    if not topics:
        return None
    stamps_ns = []
    rows = []
    for _, _, message in bag.messages([min(topics)]):
        pose = getattr(message.pose, "pose", message.pose)
        p = pose.position
        q = pose.orientation
        stamps_ns.append(stamp_of(message))
        rows.append((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
    return Trajectory.from_rows(np.array(stamps_ns, dtype=np.int64), np.array(rows).reshape(-1, 7))


def _aligned_here(topics: Topics) -> Fault:
    return Fault(
        "depth_unaligned",
        f"{topics.depth} is not aligned with {topics.images[0]}, so it is moved there by its CameraInfo and TF; for "
        f"the nodes the driver must align it ({ALIGNING})",
    )


class _Reader:
    def __init__(
        self,
        bag: Bag,
        topics: Topics,
        rig: Rig,
        selection: Selection,
        firsts: dict[str, tuple[int, Any]],
        registration: Registration | None,
    ) -> None:
        self._registration = registration
        self._bag = bag
        self._topics = topics
        self._rig = rig
        self._wants_colour = rig.has_depth or selection.wants_colour
        self._is_whole = selection.is_whole
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._unit_m = selection.topics.depth_unit_m or bag.depth_unit_m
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
        sorter = self._sorter()
        left = self._topics.images[0]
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
        left = self._topics.images[0]
        imu = self._topics.imu
        image_recorded_ns, image = firsts[left]
        imu_recorded_ns, sample = firsts[imu]
        apart_ns = stamp_of(image) + self._shift_ns - stamp_of(sample)
        if abs(apart_ns) <= _LATENESS_NS:
            return
        # One sensor may have been started earlier. Then the times of recording agree, and it goes on beside the other.
        unexplained_ns = apart_ns - (image_recorded_ns - imu_recorded_ns)
        if abs(unexplained_ns) > _LATENESS_NS:
            raise recording.clocks_differ(self._bag.path, unexplained_ns)
        earlier = imu if apart_ns > 0 else left
        both_ns = max(image_recorded_ns, imu_recorded_ns)
        if next(self._bag.messages([earlier], both_ns), None) is None:
            raise recording.clocks_differ(self._bag.path, apart_ns)

    def _wants(self, image: Any, slack_ns: int = 0) -> bool:
        return self._is_whole or self._bounds_ns[0] - slack_ns <= stamp_of(image) < self._bounds_ns[1] + slack_ns

    def _sorter(self) -> Sorter:
        return Sorter(self._bag.path, self._rig, self.first_stamp_ns)

    def _add(self, sorter: Sorter, topic: str, message: Any) -> None:
        stamp_ns = stamp_of(message)
        origin = f"{topic} in {self._bag.path}"
        if topic == self._topics.imu:
            w = message.angular_velocity
            a = message.linear_acceleration
            sorter.add_sample(stamp_ns, (w.x, w.y, w.z, a.x, a.y, a.z))
        elif topic == self._topics.depth:
            move = self._registration
            depth = depth_of(message, move.source if move else self._rig.cameras[0], origin, self._unit_m)
            sorter.depths.append((stamp_ns, move(depth) if move else depth))
        else:
            try:
                image = image_of(message)
            except InputError as error:
                raise InputError(f"{origin}: {error}") from error
            index = self._topics.images.index(topic)
            grey = check_size(sorter.eight_bits[index].grey(image), self._rig.cameras[index], origin)
            if index:
                sorter.rights.append((stamp_ns, grey))
            else:
                colour = sorter.eight_bits[index].colour(image) if self._wants_colour else None
                sorter.lefts.append(Frame(stamp_ns, grey, colour=colour))
