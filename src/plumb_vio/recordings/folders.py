"""Recordings that are folders of image files, with a table of stamps for each sensor."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.fields import MAX_IMU_RATE_HZ
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import Source, read_bytes
from plumb_vio.inertial.clock import LONGEST_GAP_NS
from plumb_vio.recordings import recording
from plumb_vio.recordings.depth import to_depth
from plumb_vio.recordings.images import MAX_IMAGE_BYTES, check_size, decoded, labels_from_png, to_colour, to_grey
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.tables import Table
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples


@dataclass(frozen=True)
class Images:
    """A table of stamps and file names, and the folder that has those files."""

    table: Table
    folder: Source

    def read(self, row: int) -> tuple[Array, Source]:
        path = self.folder / re.split(r"[/\\]", self.table.rows[row])[-1]  # never outside that folder
        return decoded(read_bytes(path, MAX_IMAGE_BYTES), path), path


@dataclass(frozen=True)
class Sensors:
    """Those that the rig has."""

    left: Images
    right: Images | None = None
    depth: Images | None = None
    imu: Table | None = None
    depth_unit_m: float = 0.0  # where the format has one of its own


def folder_calibration(selection: Selection, read_own: Callable[[], Calibration], has_imu: bool) -> Calibration:
    """The folder's own files are needed, and so must be sound, only where `--calibration` leaves something open."""
    try:
        carried = read_own()
    except InputError:
        given = load_calibration(selection.calibrations)
        if given.cameras is None or (has_imu and given.body_T_left is None):
            raise
        return given
    return load_calibration(selection.calibrations, carried)


def imu_samples(table: Table) -> ImuSamples:
    numbers = table.numbers()
    return ImuSamples(table.stamps_ns, np.ascontiguousarray(numbers[:, :3]), np.ascontiguousarray(numbers[:, 3:]))


class FolderReader:
    def __init__(self, root: Source, rig: Rig, sensors: Sensors, selection: Selection) -> None:
        self._root, self._rig, self._sensors = root, rig, sensors
        self._unit_m = selection.topics.depth_unit_m or sensors.depth_unit_m
        labels = root / "plane_labels"
        self._label_folders = [folder for folder in (labels / "data", labels) if folder.is_dir()]
        left = sensors.left.table
        _check_order(left)
        times_ns = _timeline(left.stamps_ns)
        start_ns, end_ns = selection.bounds_ns(int(times_ns[0]))
        self._rows = np.flatnonzero((times_ns >= start_ns) & (times_ns < end_ns))
        if not len(self._rows):
            raise selection.nothing_in(root, int(times_ns[-1] - times_ns[0]))
        tables = [each.table for each in (sensors.left, sensors.right, sensors.depth) if each] + [sensors.imu]
        cut_off = next((table.cut_off for table in tables if table and table.cut_off), None)
        self._break = cut_off if self._rows[-1] == len(times_ns) - 1 else None
        self._imu = ImuSamples(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros((0, 3)))
        self._imu_rows: Array = np.zeros(len(self._rows) + 2, np.int64)  # at the start, each frame and the end
        if sensors.imu:
            self._interleave(sensors.imu, times_ns + round(rig.time_shift_s * 1e9))
        self._rights = _partners(left, sensors.right, recording.PAIR_TOLERANCE_NS)
        if sensors.right and (self._rights < 0).all():
            raise recording.unsynchronised(root)
        self._depths = _partners(left, sensors.depth, recording.DEPTH_TOLERANCE_NS)
        if rig.mode == "rgbd" and (self._depths < 0).all():
            raise recording.depth_unsynchronised(root)
        self._first = self._frame(self._rows[0])  # a wrong calibration or missing images are said before any work

    def recording(self, name: str, read_truth: Callable[[Source], Trajectory | None]) -> Recording:
        faults: tuple[Fault, ...] = ()
        try:
            truth = read_truth(self._root)
        except InputError as error:
            truth, faults = None, (Fault("truth_unreadable", f"The run cannot be scored. {error}"),)
        return Recording(name, self._rig, len(self._rows), self._first.stamp_ns, self._stream, truth, faults)

    def _interleave(self, imu: Table, times_ns: Array) -> None:
        """`times_ns` are those of all left images, on the IMU's clock."""
        _check_order(imu)
        self._imu, imu_ns = imu_samples(imu), _timeline(imu.stamps_ns)
        if times_ns[0] > imu_ns[-1] or times_ns[-1] < imu_ns[0]:
            raise recording.clocks_differ(self._root, int(times_ns[0] - imu_ns[0]))
        if times_ns[self._rows[-1]] > imu_ns[-1] + recording.IMU_PATIENCE_NS:
            self._rows = self._rows[times_ns[self._rows] <= imu_ns[-1]]
            self._break = recording.imu_ends(imu.source, imu_ns[-1] - times_ns[0])
            if not len(self._rows):
                raise self._break
        times_ns, margin_ns = times_ns[self._rows], recording.IMU_MARGIN_NS
        marks_ns: Array = np.r_[times_ns[0] - margin_ns - 1, times_ns, times_ns[-1] + margin_ns]
        self._imu_rows = np.searchsorted(imu_ns, marks_ns, "right")

    def _stream(self) -> Iterator[ImuSamples | Frame]:
        for index, row in enumerate(self._rows.tolist()):
            yield from self._samples(*self._imu_rows[index : index + 2])
            yield self._frame(row)
        yield from self._samples(*self._imu_rows[-2:])
        if self._break:
            raise self._break

    def _samples(self, start: int, end: int) -> Iterator[ImuSamples]:
        if end > start:
            yield ImuSamples(self._imu.stamps_ns[start:end], self._imu.gyro[start:end], self._imu.accel[start:end])

    def _frame(self, row: int) -> Frame:
        sensors, cameras = self._sensors, self._rig.cameras
        stamp_ns, right, depth = int(sensors.left.table.stamps_ns[row]), None, None
        image, path = sensors.left.read(row)
        left, colour = check_size(to_grey(image), cameras[0], path), to_colour(image) if sensors.depth else None
        if sensors.right and self._rights[row] >= 0:
            image, path = sensors.right.read(self._rights[row])
            right = check_size(to_grey(image), cameras[1], path)
        if sensors.depth and self._depths[row] >= 0:
            image, path = sensors.depth.read(self._depths[row])
            depth = to_depth(image, cameras[0], path, self._unit_m)
        return Frame(stamp_ns, left, right, self._labels(stamp_ns), depth, colour)

    def _labels(self, stamp_ns: int) -> Array | None:
        """Any image may go without: a segmentation network seldom keeps up with the camera."""
        paths = (folder / f"{stamp_ns}.png" for folder in self._label_folders)
        path = next((path for path in paths if path.is_file()), None)
        return None if path is None else labels_from_png(read_bytes(path, MAX_IMAGE_BYTES), path)


def _timeline(stamps_ns: Array) -> Array:
    """Stamps made fit for merging and cutting: stray ones smoothed over, and jumps back in time closed.

    The samples themselves keep their stamps and order, so that the estimator sees and reports what was recorded.
    """
    usual = np.sort(np.lib.stride_tricks.sliding_window_view(np.pad(stamps_ns, 2, "edge"), 5))[:, 2]
    steady = np.where(np.abs(stamps_ns - usual) > LONGEST_GAP_NS, usual, stamps_ns)
    steps = np.diff(steady, prepend=steady[0])
    steps[steps < -LONGEST_GAP_NS] = max(int(np.median(steps)), 0)
    return np.maximum.accumulate(steady[0] + np.cumsum(steps))


def _partners(left: Table, others: Images | None, tolerance_ns: int) -> Array:
    """For each left stamp, the row of the nearest of the other images, or -1 if none is near enough."""
    if others is None:
        return np.full(len(left.stamps_ns), -1)
    order = np.argsort(others.table.stamps_ns, kind="stable")
    stamps_ns = others.table.stamps_ns[order]
    nearest = np.searchsorted(stamps_ns[:-1] + np.diff(stamps_ns) // 2, left.stamps_ns)
    return np.where(np.abs(stamps_ns[nearest] - left.stamps_ns) <= tolerance_ns, order[nearest], -1)


def _check_order(table: Table) -> None:
    if len(table.stamps_ns) < 2:
        return
    step_ns = np.median(np.diff(table.stamps_ns))
    if step_ns < 0:
        raise InputError(f"{table.source} runs backwards in time. Sort its rows by stamp, the earliest first.")
    if (table.stamps_ns == table.stamps_ns[0]).all():
        raise InputError(
            f"[clock_offset] Every stamp in {table.source} is {table.stamps_ns[0]}. Make the driver stamp its data."
        )
    if 0 < step_ns < 1e9 / MAX_IMU_RATE_HZ:
        raise InputError(
            f"{table.source} has {1e9 / step_ns:.0f} rows a second, over the limit of {MAX_IMU_RATE_HZ:g}. "
            "Its stamps must be nanoseconds."
        )
