"""Turns the sensors of a folder, whatever its layout, into a recording."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.fields import MAX_IMU_RATE_HZ
from plumb_vio.calibration.formats.file import ImageFacts
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import Source, read_bytes
from plumb_vio.recordings import recording
from plumb_vio.recordings.depth import MILLIMETRE_M, plausible_unit, to_depth
from plumb_vio.recordings.images import MAX_IMAGE_BYTES, EightBits, check_size, labels_from_png
from plumb_vio.recordings.imu_tables import imu_samples
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.sequences import ImageSequence
from plumb_vio.recordings.stamps import nearest_rows, timeline
from plumb_vio.recordings.tables import Table
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples

_DEPTH_IMAGES_JUDGED = 5


@dataclass(frozen=True)
class Sensors:
    """Those that the rig has."""

    left: ImageSequence
    right: ImageSequence | None = None
    depth: ImageSequence | None = None
    imu: Table | None = None
    depth_unit_m: float = 0.0  # where the layout has one of its own, which is then checked against the depths

    @property
    def tables(self) -> list[Table]:
        of_images = [images.table for images in (self.left, self.right, self.depth) if images]
        return [*of_images, self.imu] if self.imu else of_images


def folder_calibration(
    selection: Selection, read_own: Callable[[], Calibration], has_imu: bool, images: ImageFacts
) -> Calibration:
    """The folder's own files are needed, and so must be sound, only where `--calibration` leaves something open."""
    try:
        carried = read_own()
    except InputError:
        given = load_calibration(selection.calibrations, images=images)
        if given.cameras is None or (has_imu and given.body_T_left is None):
            raise
        return given
    return load_calibration(selection.calibrations, carried, images)


def others_in(folder: Source, names: Sequence[str]) -> tuple[str, ...]:
    """For `not_used`."""
    return (f"{', '.join(names[:8])}{', ...' if len(names) > 8 else ''} in {folder}",) if names else ()


class FolderReader:
    def __init__(self, root: Source, rig: Rig, sensors: Sensors, selection: Selection) -> None:
        self._root = root
        self._rig = rig
        self._sensors = sensors
        self._wants_colour = rig.has_depth or selection.wants_colour
        self._faults = [_shuffled(table) for table in sensors.tables if table.was_shuffled]
        self._label_folders = [
            each for each in (root / "plane_labels" / "data", root / "plane_labels") if each.is_dir()
        ]
        left = sensors.left.table
        _check_stamps(left)
        times_ns = timeline(left.stamps_ns)
        start_ns, end_ns = selection.bounds_ns(int(times_ns[0]))
        self._rows = np.flatnonzero((times_ns >= start_ns) & (times_ns < end_ns))
        if not len(self._rows):
            raise selection.nothing_in(root, int(times_ns[-1] - times_ns[0]))
        cut_off = next((table.cut_off for table in sensors.tables if table.cut_off), None)
        self._break = cut_off if self._rows[-1] == len(times_ns) - 1 else None
        self._imu_rows: Array = np.zeros(len(self._rows) + 2, np.int64)  # at the start, each frame and the end
        if sensors.imu:
            self._interleave(sensors.imu, times_ns + round(rig.time_shift_s * 1e9))
        self._right_rows = self._partners(sensors.right, recording.PAIR_TOLERANCE_NS)
        if sensors.right and (self._right_rows < 0).all():
            raise recording.unsynchronised(root)
        self._depth_rows = self._partners(sensors.depth, recording.DEPTH_TOLERANCE_NS)
        if rig.mode == "rgbd" and (self._depth_rows < 0).all():
            raise recording.depth_unsynchronised(root)
        self._depth_unit_m = selection.topics.depth_unit_m or self._judged_depth_unit_m()
        self._frame(self._rows[0], EightBits(), EightBits())  # a wrong calibration or image is said before any work

    def recording(self, name: str, read_truth: Callable[[], Trajectory | None]) -> Recording:
        faults = tuple(self._faults)
        truth = None
        try:
            truth = read_truth()
        except InputError as error:
            faults += (Fault("truth_unreadable", f"The run cannot be scored. {error}"),)
        first_stamp_ns = int(self._sensors.left.table.stamps_ns[self._rows[0]])
        return Recording(name, self._rig, len(self._rows), first_stamp_ns, self._stream, truth, faults)

    def _interleave(self, imu: Table, times_ns: Array) -> None:
        """`times_ns` are those of all left images, on the IMU's clock."""
        _check_stamps(imu)
        imu_ns = timeline(imu.stamps_ns)
        if times_ns[0] > imu_ns[-1] or times_ns[-1] < imu_ns[0]:
            raise recording.clocks_differ(self._root, int(times_ns[0] - imu_ns[0]))
        if times_ns[self._rows[-1]] > imu_ns[-1] + recording.IMU_PATIENCE_NS:
            self._rows = self._rows[times_ns[self._rows] <= imu_ns[-1]]
            self._break = recording.imu_ends(imu.source, imu_ns[-1] - times_ns[0])
            if not len(self._rows):
                raise self._break
        frames_ns = times_ns[self._rows]
        margin_ns = recording.IMU_MARGIN_NS
        borders_ns: Array = np.r_[frames_ns[0] - margin_ns - 1, frames_ns, frames_ns[-1] + margin_ns]
        self._imu_rows = np.searchsorted(imu_ns, borders_ns, "right")

    def _partners(self, others: ImageSequence | None, tolerance_ns: int) -> Array:
        stamps_ns = self._sensors.left.table.stamps_ns
        if others is None:
            return np.full(len(stamps_ns), -1)
        return nearest_rows(stamps_ns, others.table.stamps_ns, tolerance_ns)

    def _judged_depth_unit_m(self) -> float:
        """From images all over the recording, so that every part of it gets the same unit."""
        depth = self._sensors.depth
        stated_m = self._sensors.depth_unit_m
        if depth is None:
            return stated_m
        units = []
        for row in np.linspace(0, len(depth.table.stamps_ns) - 1, _DEPTH_IMAGES_JUDGED).astype(int).tolist():
            try:
                image, _ = depth.read(row)
            except InputError:  # it is reported when its turn comes
                continue
            if image.dtype == np.uint16:
                units.append(image[::4, ::4].ravel())
        if not units:
            return stated_m
        unit_m, fault = plausible_unit(np.concatenate(units), stated_m or MILLIMETRE_M, depth.table.source)
        self._faults += [fault] if fault else []
        return unit_m

    def _stream(self) -> Iterator[ImuSamples | Frame]:
        left_bits = EightBits()
        right_bits = EightBits()
        for index, row in enumerate(self._rows.tolist()):
            yield from self._samples(*self._imu_rows[index : index + 2])
            yield self._frame(row, left_bits, right_bits)
        yield from self._samples(*self._imu_rows[-2:])
        if self._break:
            raise self._break

    def _samples(self, start: int, end: int) -> Iterator[ImuSamples]:
        if self._sensors.imu and end > start:
            yield imu_samples(self._sensors.imu, slice(start, end))

    def _frame(self, row: int, left_bits: EightBits, right_bits: EightBits) -> Frame:
        sensors = self._sensors
        cameras = self._rig.cameras
        stamp_ns = int(sensors.left.table.stamps_ns[row])
        image, origin = sensors.left.read(row)
        left = check_size(left_bits.grey(image), cameras[0], origin)
        colour = left_bits.colour(image) if self._wants_colour else None
        right = depth = None
        if sensors.right and self._right_rows[row] >= 0:
            image, origin = sensors.right.read(self._right_rows[row])
            right = check_size(right_bits.grey(image), cameras[1], origin)
        if sensors.depth and self._depth_rows[row] >= 0:
            image, origin = sensors.depth.read(self._depth_rows[row])
            depth = to_depth(image, cameras[0], origin, self._depth_unit_m)
        return Frame(stamp_ns, left, right, self._labels(stamp_ns), depth, colour)

    def _labels(self, stamp_ns: int) -> Array | None:
        """Any image may go without: a segmentation network seldom keeps up with the camera."""
        paths = (folder / f"{stamp_ns}.png" for folder in self._label_folders)
        path = next((path for path in paths if path.is_file()), None)
        return None if path is None else labels_from_png(read_bytes(path, MAX_IMAGE_BYTES), path)


def _shuffled(table: Table) -> Fault:
    return Fault(
        "rows_shuffled", f"the rows of {table.source} are not in the order of their stamps, so they were sorted"
    )


def _check_stamps(table: Table) -> None:
    stamps_ns = table.stamps_ns
    if len(stamps_ns) < 2:
        return
    if stamps_ns.min() == stamps_ns.max():
        raise InputError(
            f"[clock_offset] Every stamp in {table.source} is {stamps_ns[0]}. Make the driver stamp its data."
        )
    step_ns = np.median(np.diff(stamps_ns[:100_000]))
    if step_ns > 0 and np.ptp(stamps_ns) < (len(stamps_ns) - 1) * 1e9 / MAX_IMU_RATE_HZ:
        raise InputError(
            f"{table.source} has {1e9 / step_ns:.0f} rows a second, over the limit of {MAX_IMU_RATE_HZ:g}. "
            "Check its stamps."
        )
