"""ASL folders, as EuRoC and TUM-VI have them, plain or zipped."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from plumb_vio.calibration.fields import MAX_IMU_RATE_HZ
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration, read_folder
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import Source, read_bytes
from plumb_vio.recordings import recording
from plumb_vio.recordings.images import MAX_IMAGE_BYTES, check_size, grey_from_compressed, labels_from_png
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.tables import Table, read_table
from plumb_vio.recordings.topics import no_imu
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.records import Array, Frame, ImuSamples

TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")
_IMU_HEADINGS = [rf"({sensor})[a-z_. ]*?{axis}\b" for sensor in ("w|g|omega|ang", "a(?!ng)|lin") for axis in "xyz"]
_JUMP_NS = 1_000_000_000


def open_asl(root: Source, name: str, selection: Selection) -> Recording:
    """`root` holds cam0 and imu0."""
    if not (root / "imu0").is_dir():
        raise no_imu(root, "imu0/data.csv")
    cameras = selection.cameras_of(root, has_right=(root / "cam1").is_dir() and _has_images(root / "cam1"))
    calibration = _calibration(root, selection)
    known = len(calibration.cameras or ())
    if known < (1 if cameras == "mono" else 2) and not selection.calibrations:
        raise InputError(f"{root / f'cam{known}' / 'sensor.yaml'} is missing. Copy it again, or give --calibration.")
    rig = calibration.rig(cameras)
    tables = [read_table(root / folder / "data.csv", 1, ["file"]) for folder in ("cam0", "cam1")[: len(rig.cameras)]]
    reader = _Reader(root, rig, tables, read_table(root / "imu0" / "data.csv", 6, _IMU_HEADINGS), selection)
    faults: tuple[Fault, ...] = ()
    try:
        truth = read_asl_truth(root)
    except InputError as error:
        truth, faults = None, (Fault("truth_unreadable", f"The run cannot be scored. {error}"),)
    return Recording(name, rig, len(reader.shots), reader.shots[0].stamp_ns, reader.stream, truth, faults)


def read_asl_truth(root: Source) -> Trajectory | None:
    paths = [root / folder / "data.csv" for folder in TRUTH_FOLDERS]
    return next((read_trajectory(path) for path in paths if path.is_file()), None)


def read_imu(source: Source) -> ImuSamples:
    return _imu_samples(read_table(source, 6, _IMU_HEADINGS))


def _imu_samples(table: Table) -> ImuSamples:
    numbers = table.numbers()
    return ImuSamples(table.stamps_ns, np.ascontiguousarray(numbers[:, :3]), np.ascontiguousarray(numbers[:, 3:]))


def _has_images(camera: Source) -> bool:
    return (camera / "data.csv").is_file() or (camera / "data").is_dir()


def _calibration(root: Source, selection: Selection) -> Calibration:
    """The folder's own files are needed, and so must be sound, only where `--calibration` leaves something open."""
    try:
        carried = read_folder(root)
        if carried.cameras is None and root.name == "mav0":
            carried = carried.over(read_folder(cast(Source, root.parent)))
    except InputError:
        given = load_calibration(selection.calibrations)
        if given.cameras is None or given.body_T_left is None:
            raise
        return given
    return load_calibration(selection.calibrations, carried)


def _timeline(stamps_ns: Array) -> Array:
    """Stamps made fit for merging and cutting: stray ones smoothed over, and jumps back in time closed.

    The samples themselves keep their stamps and order, so that the estimator sees and reports what was recorded.
    """
    usual = np.sort(np.lib.stride_tricks.sliding_window_view(np.pad(stamps_ns, 2, "edge"), 5))[:, 2]
    steady = np.where(np.abs(stamps_ns - usual) > _JUMP_NS, usual, stamps_ns)
    steps = np.diff(steady, prepend=steady[0])
    steps[steps < -_JUMP_NS] = max(int(np.median(steps)), 0)
    return np.maximum.accumulate(steady[0] + np.cumsum(steps))


def _partners(left_ns: Array, right_ns: Array) -> Array:
    """For each left stamp, the row of the right image of that instant, or -1."""
    order = np.argsort(right_ns, kind="stable")
    first = order[np.minimum(np.searchsorted(right_ns[order], left_ns - recording.PAIR_TOLERANCE_NS), len(order) - 1)]
    return np.where(np.abs(right_ns[first] - left_ns) <= recording.PAIR_TOLERANCE_NS, first, -1)


@dataclass(frozen=True)
class _Shot:
    stamp_ns: int
    names: list[str]  # of the image files, left first
    imu_end: int  # the IMU's rows before this one come first


class _Reader:
    def __init__(self, root: Source, rig: Rig, cameras: list[Table], imu: Table, selection: Selection) -> None:
        self._root, self._rig, self._imu = root, rig, _imu_samples(imu)
        labels = root / "plane_labels"
        self._label_folders = [folder for folder in (labels / "data", labels) if folder.is_dir()]
        left, right = cameras[0], cameras[-1]
        for table in (left, imu):
            _check_order(table)
        times_ns, imu_ns = _timeline(left.stamps_ns), _timeline(imu.stamps_ns)
        start_ns, end_ns = selection.bounds_ns(int(times_ns[0]))
        rows = np.flatnonzero((times_ns >= start_ns) & (times_ns < end_ns))
        if not len(rows):
            raise selection.nothing_in(root, int(times_ns[-1] - times_ns[0]))
        self._break = (left.cut_off or right.cut_off or imu.cut_off) if rows[-1] == len(times_ns) - 1 else None
        times_ns = times_ns + round(rig.time_shift_s * 1e9)
        if times_ns[0] > imu_ns[-1] or times_ns[-1] < imu_ns[0]:
            raise recording.clocks_differ(root, int(times_ns[0] - imu_ns[0]))
        covered = times_ns[rows] <= imu_ns[-1] + recording.IMU_PATIENCE_NS
        if not covered.all():
            rows, self._break = (
                rows[times_ns[rows] <= imu_ns[-1]],
                recording.imu_ends(imu.source, imu_ns[-1] - times_ns[0]),
            )
            if not len(rows):
                raise self._break
        partners = _partners(left.stamps_ns, right.stamps_ns) if rig.is_stereo else np.full(len(times_ns), -1)
        if rig.is_stereo and (partners < 0).all():
            raise recording.unsynchronised(root)
        self._imu_start = int(np.searchsorted(imu_ns, times_ns[rows[0]] - recording.IMU_MARGIN_NS))
        self._imu_end = int(np.searchsorted(imu_ns, times_ns[rows[-1]] + recording.IMU_MARGIN_NS, "right"))
        imu_ends = np.searchsorted(imu_ns, times_ns, "right")
        self.shots = [
            _Shot(
                int(left.stamps_ns[row]),
                left.cells[row] + (right.cells[partners[row]] if partners[row] >= 0 else []),
                int(imu_ends[row]),
            )
            for row in rows
        ]
        self._frame(self.shots[0])  # a wrong calibration or missing images are said before any work is done

    def stream(self) -> Iterator[ImuSamples | Frame]:
        start = self._imu_start
        for shot in self.shots:
            yield from self._samples(start, shot.imu_end)
            yield self._frame(shot)
            start = shot.imu_end
        yield from self._samples(start, self._imu_end)
        if self._break:
            raise self._break

    def _samples(self, start: int, end: int) -> Iterator[ImuSamples]:
        if end > start:
            yield ImuSamples(self._imu.stamps_ns[start:end], self._imu.gyro[start:end], self._imu.accel[start:end])

    def _frame(self, shot: _Shot) -> Frame:
        images = []
        for index, name in enumerate(shot.names):
            path = self._root / f"cam{index}" / "data" / re.split(r"[/\\]", name)[-1]  # never outside that folder
            image = grey_from_compressed(read_bytes(path, MAX_IMAGE_BYTES), path)
            images.append(check_size(image, self._rig.cameras[index], path))
        return Frame(shot.stamp_ns, images[0], images[1] if len(images) > 1 else None, self._labels(shot))

    def _labels(self, shot: _Shot) -> Array | None:
        """Any image may go without: a segmentation network seldom keeps up with the camera."""
        paths = (folder / f"{shot.stamp_ns}.png" for folder in self._label_folders)
        path = next((path for path in paths if path.is_file()), None)
        return None if path is None else labels_from_png(read_bytes(path, MAX_IMAGE_BYTES), path)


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
