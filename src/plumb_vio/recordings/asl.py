"""ASL folders, as EuRoC and TUM-VI have them, plain or zipped."""

from typing import cast

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import InputError
from plumb_vio.files import Source
from plumb_vio.recordings.folders import FolderReader, Images, Sensors, folder_calibration, imu_samples
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.tables import read_table
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.records import ImuSamples

TRUTH_FOLDERS = ("state_groundtruth_estimate0", "mocap0")
_IMU_HEADINGS = [rf"({sensor})[a-z_. ]*?{axis}\b" for sensor in ("w|g|omega|ang", "a(?!ng)|lin") for axis in "xyz"]


def is_asl_folder(root: Source) -> bool:
    return any((root / name).is_dir() for name in ("cam0", "imu0", *TRUTH_FOLDERS))


def open_asl(root: Source, name: str, selection: Selection) -> Recording:
    """`root` holds the sensors' folders."""
    has_imu, has_depth = selection.use_imu and (root / "imu0").is_dir(), _has_images(root / "depth0")
    cameras = selection.cameras_of(root, _has_images(root / "cam1"), has_depth)
    calibration = folder_calibration(selection, lambda: _own_calibration(root), has_imu)
    known = len(calibration.cameras or ())
    if known < (1 if cameras in ("mono", "rgbd") else 2) and not selection.calibrations:
        raise InputError(f"{root / f'cam{known}' / 'sensor.yaml'} is missing. Copy it again, or give --calibration.")
    rig = selection.needed(calibration.rig(cameras, has_imu, has_depth))
    sensors = Sensors(
        left=_images(root / "cam0"),
        right=_images(root / "cam1") if rig.is_stereo else None,
        depth=_images(root / "depth0") if rig.has_depth else None,
        imu=read_table(root / "imu0" / "data.csv", 6, _IMU_HEADINGS) if has_imu else None,
    )
    recording = FolderReader(root, rig, sensors, selection).recording(name, read_asl_truth)
    return calibrated(recording, calibration, selection)


def read_asl_truth(root: Source) -> Trajectory | None:
    paths = [root / folder / "data.csv" for folder in TRUTH_FOLDERS]
    return next((read_trajectory(path) for path in paths if path.is_file()), None)


def read_imu(source: Source) -> ImuSamples:
    return imu_samples(read_table(source, 6, _IMU_HEADINGS))


def _has_images(sensor: Source) -> bool:
    return (sensor / "data.csv").is_file() or (sensor / "data").is_dir()


def _images(sensor: Source) -> Images:
    return Images(read_table(sensor / "data.csv", 1, ["file"]), sensor / "data")


def _own_calibration(root: Source) -> Calibration:
    calibration = read_folder(root)
    if calibration.cameras is None and root.name == "mav0":
        return calibration.over(read_folder(cast(Source, root.parent)))
    return calibration
