"""Bags as recordings: their sensors, and their messages as records."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration, read_folder
from plumb_vio.errors import Fault, InputError
from plumb_vio.recordings import recording
from plumb_vio.recordings.bagfile import BagFile, stamp_of
from plumb_vio.recordings.depth import ALIGNING, depth_of
from plumb_vio.recordings.driver import Driver
from plumb_vio.recordings.images import check_size, image_of, to_colour, to_grey
from plumb_vio.recordings.recording import DEPTH_TOLERANCE_NS, Recording, Selection
from plumb_vio.recordings.registration import Registration
from plumb_vio.recordings.sorter import Sorter
from plumb_vio.recordings.topics import Topics, find_topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame, ImuSamples

_TRUTH_TYPES = ("geometry_msgs/msg/PoseStamped", "nav_msgs/msg/Odometry")
_LATENESS_NS = 2_000_000_000  # how much later than its peers a message may have been recorded


def open_bag(path: Path, selection: Selection) -> Recording:
    bag = BagFile(path)
    beside = read_folder(path) if path.is_dir() else Calibration()
    named = load_calibration(selection.calibrations, beside)
    find = partial(find_topics, bag.types, selection.topics, named, path, selection.cameras, can_align=True)
    topics = find(selection.use_imu)
    cameras, has_imu = selection.cameras_of(path, len(topics.images) > 1, bool(topics.depth)), bool(topics.imu)
    with suppress(InputError):
        topics = find(True)  # an IMU that is not used still says where the truth is
    driver = Driver(bag, topics)
    try:
        carried = beside.over(driver.calibration())
    except InputError:
        if not named.cameras:
            raise
        carried = beside
    calibration = load_calibration(selection.calibrations, carried)
    try:
        rig = selection.needed(calibration.rig(cameras, has_imu, bool(topics.depth)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    topics = topics.of(rig)
    registration = driver.registration(rig.cameras[0], bool(selection.topics.depth)) if rig.mode == "rgbd" else None
    reader = _Reader(bag, topics, rig, selection, driver.firsts, registration)
    faults = (_aligned_here(topics),) if registration else ()
    if topics.is_realsense_unaligned:  # its frames are as the driver would have aligned them
        topics = replace(topics, depth=topics.images[0].partition("/color/")[0] + "/aligned_depth_to_color/image_raw")
    truth = read_bag_truth(bag)
    opened = Recording(path.name, rig, reader.frame_count, reader.first_stamp_ns, reader.stream, truth, faults, topics)
    return recording.calibrated(opened, calibration, selection)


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


def _aligned_here(topics: Topics) -> Fault:
    return Fault(
        "depth_unaligned",
        f"{topics.depth} is not aligned with {topics.images[0]}, so it is moved there by its CameraInfo and TF; for "
        f"the nodes the driver must align it ({ALIGNING})",
    )


class _Reader:
    def __init__(
        self,
        bag: BagFile,
        topics: Topics,
        rig: Rig,
        selection: Selection,
        firsts: dict[str, tuple[int, Any]],
        registration: Registration | None,
    ) -> None:
        self._registration = registration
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
            move = self._registration
            depth = depth_of(message, move.source if move else self._rig.cameras[0], origin, self._unit_m)
            sorter.depths.append((stamp_ns, move(depth) if move else depth))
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
