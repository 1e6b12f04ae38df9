"""Recordings without a fixed layout: a video or a folder of images, with whatever tables lie beside it.

DSO's, DM-VIO's and Open3D's folders are of this kind. The names of the files say what they are.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from plumb_vio.calibration.formats.file import ImageFacts
from plumb_vio.calibration.guess import guess_camera
from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.sources import read_folder
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import Source, child, children
from plumb_vio.own_files import is_own_file
from plumb_vio.recordings.archives import open_zip
from plumb_vio.recordings.folders import FolderReader, Sensors, folder_calibration, others_in
from plumb_vio.recordings.images import EightBits
from plumb_vio.recordings.imu_tables import read_imu_halves, read_imu_table
from plumb_vio.recordings.recording import Recording, Selection, calibrated
from plumb_vio.recordings.sequences import (
    ImageFiles,
    ImageSequence,
    frame_numbers,
    image_names,
    image_size,
    stamped,
    stamps_in_names,
)
from plumb_vio.recordings.stamps import CAMERA_RATE, SECOND_NS
from plumb_vio.recordings.tables import Table, read_stamp_list
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.recordings.video import VIDEO_SUFFIXES, Video
from plumb_vio.records import Array

ASSUMED_RATE_HZ = 30
IMAGE_FOLDERS = ("images", "image", "color", "colour", "rgb", "left", "frames", "img")
_TABLE_SUFFIXES = (".csv", ".txt", ".tsv")
_TABLE_WORDS = {  # the first kind that has a word of a table's name is its kind
    "other": r".*calib.*|readme|noise|params",
    "truth": r"groundtruth|gt|truth",
    "gyro": r"gyro?|gyroscope",
    "accel": r"acc|accel|accelerometer|totalacceleration",
    "imu": r"imu",
    "stamps": r"times|(time)?stamps?|frames|frametimes",
}


def has_images(folder: Source) -> bool:
    """Whether it has a video, or at least two images in it or in a folder of images."""
    if _videos_in(folder) or (folder / "images.zip").is_file() or _is_dso(folder):
        return True
    return any(len(image_names(each)) >= 2 for each in (folder, child(folder, *IMAGE_FOLDERS)))


def is_dso_folder(root: Source) -> bool:
    return _is_dso(root) and not (root / "cam0" / "data.csv").is_file()


def open_loose_files(path: Source, name: str, selection: Selection) -> Recording:
    """`path` is a video, or a folder that has a video, images or a folder of images."""
    files = _Files(path)
    imu = files.imu() if selection.use_imu else None
    left, has_real_stamps = files.left(imu)
    right_folder = files.right_folder()
    depth_folder = files.depth_folder()
    cameras = selection.cameras_of(path, right_folder is not None, depth_folder is not None)
    facts = ImageFacts(lambda: image_size(left))
    calibration = folder_calibration(selection, lambda: files.calibration(facts), imu is not None, facts)
    faults = [] if has_real_stamps else [_assumed_rate(path)]
    if imu is not None and calibration.body_T_left is None:
        raise InputError(
            f"{imu.source} is an IMU, but the camera-IMU transform is not known. Give --calibration a file that has "
            f"T_cam_imu, such as Kalibr's camchain-imucam.yaml, or use --no-imu.{calibration.not_used_in_words()}"
        )
    if calibration.cameras is None and (right_folder is None or cameras):
        calibration, fault = _with_guessed_lens(calibration, left, path)
        faults.append(fault)
    rig = selection.needed(calibration.rig(cameras, imu is not None, depth_folder is not None))
    sensors = Sensors(
        left,
        right=_beside(left, right_folder) if right_folder and rig.is_stereo else None,
        depth=_beside(left, depth_folder) if depth_folder and rig.has_depth else None,
        imu=imu,
        depth_unit_m=calibration.depth_unit_m or 0.0,
    )
    recording = FolderReader(files.root, rig, sensors, selection).recording(name, files.truth)
    not_used = files.not_used(calibration)
    if right_folder and cameras is None and not rig.is_stereo:
        not_used += (f"{right_folder}, because the calibration has no stereo pair",)
    recording = replace(recording, faults=(*faults, *recording.faults), not_used=not_used)
    return calibrated(recording, calibration, selection)


def read_loose_truth(path: Source) -> Trajectory | None:
    return _Files(path).truth()


class _Files:
    """Finds the parts of a recording by their names."""

    def __init__(self, path: Source) -> None:
        videos = _videos_in(path) if path.is_dir() else [path]
        is_named_images = path.is_dir() and path.name.lower() in IMAGE_FOLDERS and bool(image_names(path))
        self.root = cast(Source, path.parent) if is_named_images or not path.is_dir() else path
        self._camera = self.root / "cam0" if _is_dso(self.root) else self.root
        self._images = path if is_named_images else self._image_folder() if path.is_dir() else None
        if self._images is None and len(videos) > 1:
            raise InputError(f"{path} holds {len(videos)} videos. Name one, such as {videos[0]}.")
        self._video = videos[0] if self._images is None else None
        self._folders = list({str(each): each for each in (self._images, self._camera, self.root) if each}.values())
        if self._camera.name == "cam0" and self._camera is self.root:  # DM-VIO's imu.txt may lie above it
            self._folders.append(cast(Source, self.root.parent))
        self._tables = self._tables_by_kind()

    def left(self, imu: Table | None) -> tuple[ImageSequence, bool]:
        """Also returns whether the stamps are real."""
        listed = self._table("stamps")
        stamps = read_stamp_list(listed, CAMERA_RATE) if listed else None
        if self._video is not None:
            if stamps is None and imu is not None and imu.stamps_ns.min() > SECOND_NS:
                raise self._stamps_needed(self._video, imu)
            return Video(self._video, stamps), True
        folder = cast(Source, self._images)
        names = image_names(folder)
        if stamps is not None:
            return stamped(folder, names, stamps), True
        if in_names := stamps_in_names(folder, names):
            return ImageFiles(in_names, folder), True
        if imu is not None:
            raise self._stamps_needed(folder, imu)
        stamps_ns = frame_numbers(names) * SECOND_NS // ASSUMED_RATE_HZ
        return ImageFiles(Table(folder, stamps_ns, file_names=names), folder), False

    def right_folder(self) -> Source | None:
        folder = self.root / "cam1" / "images" if _is_dso(self.root) else child(self.root, "right")
        return folder if self._images and image_names(folder) else None

    def depth_folder(self) -> Source | None:
        folder = child(self.root, "depth", "depths")
        return folder if image_names(folder) else None

    def imu(self) -> Table | None:
        whole, gyro, accel = (self._table(kind) for kind in ("imu", "gyro", "accel"))
        if whole is not None:
            return read_imu_table(whole)
        if gyro is not None and accel is not None:
            return read_imu_halves(gyro, accel)
        if gyro is not None:
            raise InputError(f"{gyro} has no accelerometer's table beside it. Add one as accel.csv, or use --no-imu.")
        return None

    def truth(self) -> Trajectory | None:
        path = self._table("truth")
        return read_trajectory(path) if path else None

    def calibration(self, facts: ImageFacts) -> Calibration:
        """What lies nearer to the images wins, as DM-VIO's camera.txt does over its camchain.yaml."""
        calibration = Calibration()
        for folder in reversed(self._folders):
            calibration = read_folder(folder, facts).over(calibration)
        if calibration.cameras and len(calibration.cameras) == 1 and calibration.right_T_left is not None:
            right = read_folder(self.root / "cam1", facts).cameras or ()
            calibration = replace(calibration, cameras=(*calibration.cameras, *right[:1]))
        return calibration

    def not_used(self, calibration: Calibration) -> tuple[str, ...]:
        """The tables and folders of images beside the recording that are none of its parts."""
        has_halves = "imu" not in self._tables and "gyro" in self._tables
        kinds = ("truth", "stamps", "imu", *(("gyro", "accel") if has_halves else ()))
        parts = [path for kind in kinds for path in self._tables.get(kind, ())]
        used = {*map(str, (*parts, *self._folders, self.right_folder(), self.depth_folder()))}
        said = " ".join((*calibration.origins.values(), *calibration.not_used))
        others = [
            each.name
            for each in children(self.root)
            if str(each) not in used and str(each) not in said and self._may_be_a_part(each)
        ]
        return others_in(self.root, others)

    def _may_be_a_part(self, path: Source) -> bool:
        if path.is_dir():  # a lone video often lies among unrelated folders
            return self._video is None and path.name != "cam1" and not is_own_file(path, "summary.json")
        return path.name.lower().endswith((*_TABLE_SUFFIXES, ".jsonl")) and not is_own_file(self.root, path.name)

    def _image_folder(self) -> Source | None:
        below = child(self._camera, *IMAGE_FOLDERS)
        if image_names(below):
            return below
        if isinstance(zipped := self._camera / "images.zip", Path) and zipped.is_file():  # as TUM's monoVO has them
            inside = open_zip(zipped)
            return inside if image_names(inside) else child(inside, *IMAGE_FOLDERS)
        if _videos_in(self.root):
            return None
        if not image_names(self.root):
            raise InputError(f"{below} has no images. Copy the recording again.")
        return self.root

    def _tables_by_kind(self) -> dict[str, list[Source]]:
        """Beside several videos, a table must have its video's name in its own."""
        stem = self._video.name.rpartition(".")[0].lower() if self._video else ""
        must_be_named = bool(stem) and len(_videos_in(self.root)) > 1
        tables: dict[str, list[Source]] = {}
        for folder in self._folders:
            found: dict[str, list[Source]] = {}
            for path in children(folder):
                name = path.name.lower()
                is_named = bool(stem) and re.match(rf"{re.escape(stem)}[^a-z0-9]", name)
                if name.endswith(_TABLE_SUFFIXES) and (is_named or not must_be_named):
                    kind = _kind_of(name.removeprefix(stem) if is_named else name)
                    found.setdefault(kind, []).append(path)
            tables = found | tables
        return tables

    def _table(self, kind: str) -> Source | None:
        paths = self._tables.get(kind, [])
        plainest = [path for path in paths if re.fullmatch(_TABLE_WORDS[kind], path.name.lower().rpartition(".")[0])]
        if len(paths) > 1 and len(plainest) != 1:
            raise InputError(f"{paths[0]} and {paths[1]} may both be the {kind} table. Move one of them away.")
        return next(iter(plainest or paths), None)

    def _stamps_needed(self, images: Source, imu: Table) -> InputError:
        return InputError(
            f"{images} has no stamps on the clock of {imu.source}. Add a times.txt to {self.root}, with one stamp for "
            "each image, or use --no-imu."
        )


def _is_dso(root: Source) -> bool:
    return (root / "cam0" / "images").is_dir() or (root / "cam0" / "images.zip").is_file()


def _videos_in(folder: Source) -> list[Source]:
    return [path for path in children(folder) if path.name.lower().endswith(VIDEO_SUFFIXES) and path.is_file()]


def _kind_of(table_name: str) -> str:
    words = re.findall(r"[a-z]+", table_name.rpartition(".")[0])
    kinds = [kind for kind, pattern in _TABLE_WORDS.items() if any(re.fullmatch(pattern, word) for word in words)]
    return "imu" if {"gyro", "accel"} <= set(kinds) else next(iter(kinds), "")


def _beside(left: ImageSequence, folder: Source) -> ImageFiles:
    """The right or depth images, matched to the left ones by name, or by the stamps in their names, or by order."""
    names = image_names(folder)
    left_names: Sequence[str] = left.table.file_names
    by_stem = {name.rpartition(".")[0]: name for name in names}
    stems = [re.split(r"[/\\]", name)[-1].rpartition(".")[0] for name in left_names]
    rows = [row for row, stem in enumerate(stems) if stem in by_stem]
    if len(rows) > len(stems) / 2:
        paired = [by_stem[stems[row]] for row in rows]
        return ImageFiles(Table(folder, left.table.stamps_ns[rows], file_names=paired), folder)
    if in_names := stamps_in_names(folder, names):
        return ImageFiles(in_names, folder)
    if len(names) != len(left.table.stamps_ns):
        raise InputError(
            f"{folder} has {len(names)} images for the camera's {len(left.table.stamps_ns)}, and other names. "
            "Give the images of one instant the same name, or use --cameras mono."
        )
    return ImageFiles(Table(folder, left.table.stamps_ns, file_names=names), folder)


def _with_guessed_lens(calibration: Calibration, left: ImageSequence, path: Source) -> tuple[Calibration, Fault]:
    camera, is_fitted = guess_camera(_greys(left), image_size(left), path)
    how = "fitted to the images' motion" if is_fitted else "the usual one of a phone"
    field_deg = np.degrees(2 * np.arctan(0.5 * camera.width / camera.focal_px))
    fault = Fault(
        "lens_guessed",
        f"there is no calibration, so the lens is a guess: no distortion, and a focal length of "
        f"{camera.focal_px:.0f} px ({field_deg:.0f} degrees across), which is {how}; for accuracy, "
        "calibrate the camera and give --calibration",
    )
    return Calibration((camera,)).said_by(f"a guess, {how}").over(calibration), fault


def _greys(images: ImageSequence) -> Iterator[Array]:
    """Up to the first that cannot be read, which the run itself reports."""
    bits = EightBits()
    with suppress(InputError):
        for row in range(len(images.table.stamps_ns)):
            yield bits.grey(images.read(row)[0])


def _assumed_rate(path: Source) -> Fault:
    return Fault(
        "stamps_assumed",
        f"{path} has no stamps, so its images are taken to be 1/{ASSUMED_RATE_HZ} s apart; if they are not, add a "
        "times.txt with one stamp for each image",
    )
