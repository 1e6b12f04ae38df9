"""ASL folders, as EuRoC and TUM-VI have them."""

from dataclasses import replace
from typing import cast

import numpy as np

from plumb_vio.calibration.formats.file import CalibrationFile, ImageFacts
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import Source, child, children
from plumb_vio.recordings.folders import FolderReader, Sensors, folder_calibration, others_in
from plumb_vio.recordings.imu_tables import imu_samples, read_imu_halves, read_imu_table
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.sequences import ImageFiles, image_size
from plumb_vio.recordings.stamps import CAMERA_RATE, SECOND_NS, UNIT_NAMES, WHEEL_RATE
from plumb_vio.recordings.tables import Table, read_image_list, read_table
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.records import ImuSamples, WheelSamples

TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")
_SENSOR_FOLDERS = ("cam0", "cam1", "depth0", "imu0", "gyro0", "accel0", "wheel0", *TRUTH_FOLDERS)
_WHEEL_HEADINGS = (r"v|speed|forward|lin", r"w|omega|yaw|ang")


def is_asl_folder(root: Source) -> bool:
    return any(each.name.lower() in ("cam0", "imu0", *TRUTH_FOLDERS) and each.is_dir() for each in children(root))


def open_asl(root: Source, name: str, selection: Selection) -> Recording:
    """`root` holds the sensors' folders."""
    left, right, depth = (child(root, sensor) for sensor in ("cam0", "cam1", "depth0"))
    has_imu = selection.use_imu and child(root, "imu0", "gyro0").is_dir()
    cameras = selection.cameras_of(root, _has_images(right), _has_images(depth))
    facts = ImageFacts(lambda: image_size(_images(left)))
    calibration = folder_calibration(selection, lambda: _own_calibration(root, facts), has_imu, facts)
    _check_cameras_are_known(root, calibration, cameras, selection)
    rig = selection.needed(calibration.rig(cameras, has_imu, _has_images(depth)))
    sensors = Sensors(
        left=_images(left),
        right=_images(right) if rig.is_stereo else None,
        depth=_images(depth) if rig.has_depth else None,
        imu=_imu(root) if has_imu else None,
    )
    recording = FolderReader(root, rig, sensors, selection).recording(name, lambda: read_asl_truth(root))
    others = [each.name for each in children(root) if each.name.lower() not in _SENSOR_FOLDERS and _is_sensor(each)]
    not_used = others_in(root, others)
    if cameras is None and not rig.is_stereo:
        not_used += (f"{right}, because the calibration has no stereo pair",)
    odd_units = [table for table in sensors.tables if table.unit_ns not in (1, SECOND_NS)]
    recording = replace(recording, faults=(*recording.faults, *map(_odd_unit, odd_units[:1])), not_used=not_used)
    return calibrated(_with_wheel(recording, root, calibration), calibration, selection)


def read_asl_truth(root: Source) -> Trajectory | None:
    paths = [child(child(root, folder), "data.csv") for folder in TRUTH_FOLDERS]
    return next((read_trajectory(path) for path in paths if path.is_file()), None)


def read_imu(source: Source) -> ImuSamples:
    return imu_samples(read_imu_table(source))


def _is_sensor(folder: Source) -> bool:
    return folder.is_dir() and any((folder / name).exists() for name in ("data.csv", "sensor.yaml"))


def _has_images(sensor: Source) -> bool:
    return child(sensor, "data.csv").is_file() or child(sensor, "data").is_dir()


def _images(sensor: Source) -> ImageFiles:
    return ImageFiles(read_image_list(child(sensor, "data.csv"), CAMERA_RATE).in_order(), child(sensor, "data"))


def _imu(root: Source) -> Table:
    imu = child(root, "imu0")
    whole = child(imu, "data.csv")
    in_one_folder = child(imu, "gyro.csv"), child(imu, "accel.csv")
    in_two_folders = child(child(root, "gyro0"), "data.csv"), child(child(root, "accel0"), "data.csv")
    for gyro, accel in () if whole.is_file() else (in_one_folder, in_two_folders):
        if gyro.is_file():
            return read_imu_halves(gyro, accel)
    return read_imu_table(whole)


def _own_calibration(root: Source, facts: ImageFacts) -> Calibration:
    """The files may lie in mav0 or beside it."""
    calibration = read_folder(root, facts)
    return calibration.over(read_folder(cast(Source, root.parent), facts)) if root.name == "mav0" else calibration


def _check_cameras_are_known(root: Source, calibration: Calibration, cameras: str | None, selection: Selection) -> None:
    known = len(calibration.cameras or ())
    missing = child(child(root, f"cam{known}"), "sensor.yaml", "sensor.yml")
    needed = 1 if cameras in ("mono", "rgbd") else 2
    was_left_out = known == 1 and any("no stereo pair" in entry for entry in calibration.not_used)
    if known < needed and not selection.calibrations and not was_left_out:
        raise InputError(
            f"{missing} is missing. Copy it again, or give --calibration.{calibration.not_used_in_words()}"
        )


def _odd_unit(table: Table) -> Fault:
    return Fault(
        "stamp_unit",
        f"the stamps in {table.source} were read as {UNIT_NAMES[table.unit_ns]}, because as nanoseconds they are too "
        "close together; write nanoseconds, as ASL's layout has them",
    )


def _with_wheel(recording: Recording, root: Source, calibration: Calibration) -> Recording:
    folder = child(root, "wheel0")
    if not folder.is_dir():
        return recording
    wheel_file, imu_file = (child(each, "sensor.yaml", "sensor.yml") for each in (folder, child(root, "imu0")))
    if not wheel_file.is_file():
        raise InputError(f"{wheel_file} is missing. Add it, with the base's pose as T_BS, or remove {folder.name}.")
    body_T_base = CalibrationFile(wheel_file).fields.transform("T_BS")
    if imu_file.is_file() and "T_BS" in (imu := CalibrationFile(imu_file).fields):
        body_T_base = np.linalg.inv(imu.transform("T_BS")) @ body_T_base
    if not recording.rig.has_imu and calibration.body_T_left is not None:
        body_T_base = np.linalg.inv(calibration.body_T_left) @ body_T_base
    table = read_table(child(folder, "data.csv"), 2, _WHEEL_HEADINGS, WHEEL_RATE).in_order()
    speeds, yaw_rates = table.numbers.T.copy()
    return replace(recording, wheel=WheelSamples(table.stamps_ns, speeds, yaw_rates, body_T_base))
