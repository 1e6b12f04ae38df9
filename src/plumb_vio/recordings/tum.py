"""TUM RGB-D folders, plain or zipped."""

import re
from dataclasses import replace

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import PRESETS
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import InputError
from plumb_vio.files import Source, read_text
from plumb_vio.recordings.folders import FolderReader, Images, Sensors, folder_calibration
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.tables import MAX_TABLE_BYTES, read_table
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory

_DEPTH_UNIT_M = 1 / 5000
_KINECT = re.compile(r"(?<![a-z])fr(?:eiburg)?[ _-]?([123])(?!\d)", re.IGNORECASE)


def is_tum_folder(root: Source) -> bool:
    return (root / "rgb.txt").is_file() or ((root / "rgb").is_dir() and (root / "depth").is_dir())


def open_tum(root: Source, name: str, selection: Selection) -> Recording:
    """These have no gyro, and their truth is the colour camera's."""
    has_depth = (root / "depth.txt").is_file() or (root / "depth").is_dir()
    cameras, left = selection.cameras_of(root, False, has_depth), _images(root, "rgb")
    calibration = folder_calibration(selection, lambda: read_folder(root).over(_recognized(root, name)), has_imu=False)
    if not calibration.cameras:
        raise InputError(
            f"{root} does not say which camera made it. Give --calibration tum-fr1, tum-fr2, tum-fr3 or a Kalibr file."
        )
    rig = calibration.rig(cameras, has_imu=False)
    sensors = Sensors(left, depth=_images(root, "depth") if rig.has_depth else None, depth_unit_m=_DEPTH_UNIT_M)
    recording = FolderReader(root, rig, sensors, selection).recording(name, read_tum_truth)
    return calibrated(recording, replace(calibration, body_T_left=None, time_shift_s=None), selection)


def read_tum_truth(root: Source) -> Trajectory | None:
    return read_trajectory(root / "groundtruth.txt") if (root / "groundtruth.txt").is_file() else None


def _images(root: Source, kind: str) -> Images:
    """They may lie in any folder beside their list."""
    table = read_table(root / f"{kind}.txt", 1, ["file"])
    listed = re.fullmatch(r"(?:\./)?(\w[\w.-]*)[/\\][^/\\]+", table.rows[0])
    return Images(table, root / (listed[1] if listed else kind))


def _recognized(root: Source, name: str) -> Calibration:
    """The list of images names the bag that it was made from. Failing that, the folder's name may tell."""
    head = read_text(root / "rgb.txt", MAX_TABLE_BYTES)[:1000]
    found = next(filter(None, map(_KINECT.search, (head, root.name, name))), None)
    return PRESETS[f"tum-fr{found[1]}"] if found else Calibration()
