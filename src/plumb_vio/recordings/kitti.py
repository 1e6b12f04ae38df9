"""KITTI's odometry sequences and raw drives (Geiger, Lenz, Stiller and Urtasun, 2013)."""

import re
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.formats.file import CalibrationFile, ImageFacts, are_numbers
from plumb_vio.calibration.formats.kitti import left_T_first_camera, read_kitti
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import InputError
from plumb_vio.files import Source, read_text
from plumb_vio.recordings.folders import FolderReader, Sensors, folder_calibration
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.sequences import ImageFiles, image_names, image_size, stamped
from plumb_vio.recordings.stamps import CAMERA_RATE
from plumb_vio.recordings.tables import Table, read_stamp_list
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array

_MAX_LIST_BYTES = 2**26
_SLOWEST_IMU_HZ = 50.0
_EARTH_RADIUS_M = 6378137.0
# The columns of an OXTS packet.
_LATITUDE, _LONGITUDE, _ALTITUDE = range(3)
_ROLL_PITCH_YAW = slice(3, 6)
_ACCEL = slice(11, 14)
_GYRO = slice(17, 20)
_OXTS_COLUMNS = _GYRO.stop
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d(?:[.,]\d+)?)")


def is_kitti_folder(root: Source) -> bool:
    return any((root / name).is_dir() for name in ("image_0", "image_2", "image_00", "image_02"))


def open_kitti(root: Source, name: str, selection: Selection) -> Recording:
    """The grey pair is used if it is there, and the colour pair otherwise."""
    left, right, facts = _cameras(root)
    cameras = selection.cameras_of(root, right is not None, has_depth=False)
    oxts = _oxts(root) if (root / "oxts" / "timestamps.txt").is_file() else None
    imu, not_used = _imu(oxts) if oxts and selection.use_imu else (None, ())
    calibration = folder_calibration(selection, lambda: _own_calibration(root, facts), imu is not None, facts)
    if not calibration.cameras:
        needed = "calib_cam_to_cam.txt in the folder above it" if _is_raw(root) else "calib.txt in it"
        raise InputError(f"{root} needs KITTI's {needed}. Download that too, or give it as --calibration.")
    rig = calibration.rig(cameras, has_imu=imu is not None)
    sensors = Sensors(left, right if rig.is_stereo else None, imu=imu)

    def read_truth() -> Trajectory | None:
        if oxts is None:
            return _odometry_truth(root, left, facts)
        return None if calibration.body_T_left is None else _oxts_poses(oxts)

    recording = replace(FolderReader(root, rig, sensors, selection).recording(name, read_truth), not_used=not_used)
    return calibrated(recording, calibration, replace(selection, use_imu=imu is not None))


def read_kitti_truth(root: Source) -> Trajectory | None:
    if (root / "oxts" / "timestamps.txt").is_file():
        return _oxts_poses(_oxts(root))
    left, _, facts = _cameras(root)
    return _odometry_truth(root, left, facts)


def sequence_of_poses(path: Path) -> Path | None:
    """A file of KITTI's poses has no stamps, so it is read with its sequence."""
    path = path.absolute()
    sequence = path.parent.parent / "sequences" / path.stem if path.parent.name == "poses" else path.parent
    is_named_as_poses = path.suffix == ".txt" and path.stem in ("poses", sequence.name)
    return sequence if is_named_as_poses and is_kitti_folder(sequence) else None


def _is_raw(root: Source) -> bool:
    return (root / "image_00").is_dir() or (root / "image_02").is_dir()


def _above(folder: Source) -> Source:
    return cast(Source, folder.parent)


def _cameras(root: Source) -> tuple[ImageFiles, ImageFiles | None, ImageFacts]:
    """The left stamps serve both cameras, which are triggered together though a raw drive stamps them apart."""
    prefix = "image_0" if _is_raw(root) else "image_"
    first = 0 if (root / f"{prefix}0").is_dir() else 2
    left_folder, right_folder = (root / f"{prefix}{number}" for number in (first, first + 1))
    if _is_raw(root):
        stamps = _dated_stamps(left_folder / "timestamps.txt")
        left_folder = left_folder / "data"
        right_folder = right_folder / "data"
    else:
        stamps = read_stamp_list(root / "times.txt", CAMERA_RATE)
    names = image_names(left_folder)
    left = stamped(left_folder, names, _rows_of(stamps, names))
    right = ImageFiles(left.table, right_folder) if right_folder.is_dir() else None
    return left, right, ImageFacts(lambda: image_size(left), is_kitti_colour=first == 2)


def _frame_numbers(names: list[str]) -> list[int]:
    stems = [name.partition(".")[0] for name in names]
    return [int(stem) for stem in stems] if all(re.fullmatch(r"[0-9]{1,10}", stem) for stem in stems) else []


def _rows_of(stamps: Table, names: list[str]) -> Table:
    """Files are numbered by their rows, so a folder may hold only a part of its sequence."""
    rows = _frame_numbers(names)
    stamps = stamps.in_order()
    return replace(stamps, stamps_ns=stamps.stamps_ns[rows]) if rows and max(rows) < len(stamps.stamps_ns) else stamps


def _own_calibration(root: Source, facts: ImageFacts) -> Calibration:
    calibration = read_folder(root, facts)
    of_the_day = _above(root) / "calib_cam_to_cam.txt"
    if calibration.cameras is None and of_the_day.is_file():
        return calibration.over(read_kitti(CalibrationFile(of_the_day, facts)))
    return calibration


def _lines(source: Source) -> list[str]:
    lines = (line.strip() for line in read_text(source, _MAX_LIST_BYTES).splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _dated_stamps(source: Source) -> Table:
    stamps_ns = []
    for line in _lines(source):
        found = _DATE_AND_TIME.search(line)
        try:
            stamps_ns.append(np.datetime64(f"{found[1]}T{found[2].replace(',', '.')}" if found else "?", "ns"))
        except ValueError:
            raise InputError(f"{source}: {line[:40]!r} is not like 2011-09-26 13:02:25.964389445. Mend it.") from None
    if not stamps_ns:
        raise InputError(f"{source} has no stamps. Copy it again.")
    return Table(source, np.array(stamps_ns).astype(np.int64))


def _number_rows(source: Source, columns: int) -> Array:
    rows = [line.split()[:columns] for line in _lines(source)]
    if not rows or not all(len(row) == columns and are_numbers(row) for row in rows):
        raise InputError(f"{source} does not have {columns} numbers in each row. Copy it again.")
    return np.array(rows, np.float64)


def _oxts(root: Source) -> Table:
    stamps = _dated_stamps(root / "oxts" / "timestamps.txt")
    paths = (root / "oxts" / "data" / f"{row:010d}.txt" for row in range(len(stamps.stamps_ns)))
    return replace(stamps, numbers=np.array([_number_rows(path, _OXTS_COLUMNS)[0] for path in paths]))


def _imu(oxts: Table) -> tuple[Table | None, tuple[str, ...]]:
    """The table, or why it is not used. A few packets of most drives are out of order."""
    stamps_ns, rows = np.unique(oxts.stamps_ns, return_index=True)
    rate_hz = 1e9 / np.median(np.diff(stamps_ns)) if len(rows) > 1 else 0.0
    if rate_hz < _SLOWEST_IMU_HZ:
        return None, (f"the IMU of {oxts.source}, which has only {rate_hz:.0f} Hz; the drive's 'extract' has 100 Hz",)
    return Table(oxts.source, stamps_ns, np.c_[oxts.numbers[rows, _GYRO], oxts.numbers[rows, _ACCEL]]), ()


def _oxts_poses(oxts: Table) -> Trajectory:
    """The IMU's, east, north and up from its first position, by Mercator's projection as in KITTI's own tools."""
    latitudes, longitudes = np.radians(oxts.numbers[:, [_LATITUDE, _LONGITUDE]].T)
    scale_m = _EARTH_RADIUS_M * np.cos(latitudes[0])
    positions = np.c_[scale_m * longitudes, scale_m * np.arcsinh(np.tan(latitudes)), oxts.numbers[:, _ALTITUDE]]
    quaternions = Rotation.from_euler("xyz", np.nan_to_num(oxts.numbers[:, _ROLL_PITCH_YAW], posinf=0, neginf=0))
    return Trajectory.from_rows(oxts.stamps_ns, np.c_[positions - positions[0], quaternions.as_quat()])


def _odometry_truth(root: Source, left: ImageFiles, facts: ImageFacts) -> Trajectory | None:
    """A row is the upper 3x4 of camera 0's pose."""
    places = (root / "poses.txt", root / f"{root.name}.txt", _above(_above(root)) / "poses" / f"{root.name}.txt")
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        return None
    matrices = _number_rows(path, 12).reshape(-1, 3, 4)
    rows = _frame_numbers(list(left.table.file_names))
    if rows and max(rows) < len(matrices):
        matrices = matrices[rows]
    is_rigid = np.isfinite(matrices).all() and (np.abs(np.linalg.det(matrices[:, :, :3]) - 1.0) < 0.01).all()
    if len(matrices) != len(left.table.stamps_ns) or not is_rigid:
        raise InputError(f"{path} does not hold one pose for each image. Copy it again.")
    quaternions = Rotation.from_matrix(matrices[:, :, :3]).as_quat()
    truth = Trajectory.from_rows(left.table.stamps_ns, np.c_[matrices[:, :, 3], quaternions])
    if facts.is_kitti_colour and (root / "calib.txt").is_file():
        return truth.of_part(np.linalg.inv(left_T_first_camera(CalibrationFile(root / "calib.txt", facts))))
    return truth
