"""TUM RGB-D folders."""

import re
from dataclasses import replace

from plumb_vio.calibration.formats.file import ImageFacts
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import PRESETS
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import InputError
from plumb_vio.files import Source, child, text_blocks
from plumb_vio.recordings.depth import TUM_UNIT_M
from plumb_vio.recordings.folders import FolderReader, Sensors, folder_calibration, others_in
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.sequences import ImageFiles, image_size
from plumb_vio.recordings.stamps import CAMERA_RATE
from plumb_vio.recordings.tables import MAX_TABLE_BYTES, read_image_list
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory

_KINECT = re.compile(r"(?<![a-z])fr(?:eiburg)?[ _-]?([123])(?!\d)", re.IGNORECASE)


def is_tum_folder(root: Source) -> bool:
    return child(root, "rgb.txt").is_file() or ((root / "rgb").is_dir() and (root / "depth.txt").is_file())


def open_tum(root: Source, name: str, selection: Selection) -> Recording:
    """These have no gyro, and their truth is the colour camera's."""
    cameras = selection.cameras_of(root, False, has_depth=child(root, "depth.txt", "depth").exists())
    left = _images(root, "rgb")
    facts = ImageFacts(lambda: image_size(left))
    calibration = folder_calibration(
        selection, lambda: read_folder(root, facts).over(_recognized(root, name)), False, facts
    )
    if not calibration.cameras:
        raise InputError(
            f"{root} does not say which camera made it. Give --calibration tum-fr1, tum-fr2, tum-fr3 or a file."
        )
    rig = calibration.rig(cameras, has_imu=False)
    depth = _images(root, "depth") if rig.has_depth else None
    sensors = Sensors(left, depth=depth, depth_unit_m=calibration.depth_unit_m or TUM_UNIT_M)
    recording = FolderReader(root, rig, sensors, selection).recording(name, lambda: read_tum_truth(root))
    imus = [table for table in ("imu.txt", "imu.csv") if (root / table).is_file()]
    recording = replace(recording, not_used=others_in(root, imus))
    return calibrated(recording, replace(calibration, body_T_left=None, time_shift_s=None), selection)


def read_tum_truth(root: Source) -> Trajectory | None:
    path = child(root, "groundtruth.txt")
    return read_trajectory(path) if path.is_file() else None


def _images(root: Source, kind: str) -> ImageFiles:
    """They may lie in any folder beside their list."""
    table = read_image_list(child(root, f"{kind}.txt"), CAMERA_RATE).in_order()
    listed = re.fullmatch(r"(?:\./)?(\w[\w.-]*)[/\\][^/\\]+", table.file_names[0])
    return ImageFiles(table, child(root, listed[1] if listed else kind))


def _recognized(root: Source, name: str) -> Calibration:
    """The list of images names the bag that it was made from. Failing that, the folder's name may tell."""
    head = next(text_blocks(child(root, "rgb.txt"), MAX_TABLE_BYTES))[:1000]
    found = next(filter(None, map(_KINECT.search, (head, root.name, name))), None)
    return PRESETS[f"tum-fr{found[1]}"] if found else Calibration()
