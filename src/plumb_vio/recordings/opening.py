"""Finds out what kind of recording a path is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from plumb_vio.calibration.presets import PRESETS
from plumb_vio.errors import InputError
from plumb_vio.files import Source, children, os_errors_as_input_errors
from plumb_vio.recordings import asl, kitti, loose_files, tum
from plumb_vio.recordings.archives import Unpacked, is_tar, is_zip, is_zstd, open_zip
from plumb_vio.recordings.bagfile import BAG_SUFFIXES, BagFile, is_bag_file
from plumb_vio.recordings.bags import open_bag, read_bag_truth
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.recordings.video import VIDEO_SUFFIXES, is_video
from plumb_vio.settings.topics import TopicSettings

_KINDS = "Give a bag, a video, a folder of images, or an ASL, TUM RGB-D, KITTI or DSO folder or its archive."
_DEEPEST_LEVEL = 3


@dataclass(frozen=True)
class _Layout:
    recognizes: Callable[[Source], bool]
    open: Callable[[Source, str, Selection], Recording]
    read_truth: Callable[[Source], Trajectory | None]


_LOOSE_FILES = _Layout(loose_files.has_images, loose_files.open_loose_files, loose_files.read_loose_truth)
_LAYOUTS = (
    _Layout(tum.is_tum_folder, tum.open_tum, tum.read_tum_truth),
    replace(_LOOSE_FILES, recognizes=loose_files.is_dso_folder),
    _Layout(asl.is_asl_folder, asl.open_asl, asl.read_asl_truth),
    _Layout(kitti.is_kitti_folder, kitti.open_kitti, kitti.read_kitti_truth),
)


def open_recording(
    path: Path | str,
    calibrations: Sequence[str | Path] = (),
    cameras: str | None = None,
    start_s: float = 0.0,
    duration_s: float | None = None,
    topics: TopicSettings | None = None,
    use_imu: bool = True,
    wants_dense: bool = True,
    wants_colour: bool = False,
) -> Recording:
    sources = tuple(map(str, calibrations))
    selection = Selection(
        sources, cameras, start_s, duration_s, topics or TopicSettings(), use_imu, wants_dense, wants_colour
    )
    with os_errors_as_input_errors():
        given = _existing(path)
        name = given.resolve().name
        place, unpacked = _unpacked(given)
        if bag := _find_bag(place):
            recording = open_bag(bag, selection)
        else:
            root, layout = _find_folder(place)
            recording = layout.open(root, name, selection)
    absolute = [each if each.lower() in PRESETS else str(Path(each).expanduser().absolute()) for each in sources]
    opened = {"path": str(given.absolute()), "calibrations": absolute, "start_s": start_s, "duration_s": duration_s}
    recording = replace(recording, input=opened)
    return recording if unpacked is None else replace(recording, name=name, stream=unpacked.kept_for(recording.stream))


def read_truth(path: Path | str) -> Trajectory:
    """The poses in a trajectory file, or the true ones in a recording."""
    with os_errors_as_input_errors():
        place, _unpacked_until_the_end = _unpacked(_existing(path))
        if bag := _find_bag(place):
            truth = read_bag_truth(BagFile(bag))
        elif place.is_file() and (sequence := kitti.sequence_of_poses(place)):
            truth = kitti.read_kitti_truth(sequence)
        elif place.is_file() and not (is_zip(place) or is_video(place)):
            truth = read_trajectory(place)
        elif files := [place / name for name in ("groundtruth.txt", "data.csv") if (place / name).is_file()]:
            truth = read_trajectory(files[0])
        else:
            root, layout = _find_folder(place)
            truth = layout.read_truth(root)
    if truth is None:
        raise InputError(f"{path} has no true poses. Give a TUM file, or an ASL folder with {asl.TRUTH_FOLDERS[0]}.")
    return truth


def _existing(name: Path | str) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy it again.")
    return path.resolve() if path.name in ("", "..") else path


def _unpacked(path: Path) -> tuple[Path, Unpacked | None]:
    """The place to read, which lasts as long as the second result does."""
    if path.is_dir() and not (path / "metadata.yaml").exists():
        packed = [each for each in path.iterdir() if each.suffix == ".zstd" and is_zstd(each)]
        if len(packed) == 1 and not _bags_in(path):
            path = packed[0]
    if is_bag_file(path) or not (is_tar(path) or is_zstd(path)):
        return path, None
    unpacked = Unpacked(path)
    place = unpacked.folder
    while len(inside := list(place.iterdir())) == 1 and (inside[0].is_dir() or is_bag_file(inside[0])):
        place = inside[0]
        if place.is_file():
            break
    return place, unpacked


def _bags_in(folder: Path) -> list[Path]:
    return sorted(each for each in folder.iterdir() if each.suffix.lower() in BAG_SUFFIXES and each.name[0] != ".")


def _find_bag(path: Path) -> Path | None:
    if not path.is_dir():
        if path.name == "metadata.yaml":
            return path.parent
        return path if path.suffix.lower() in BAG_SUFFIXES or is_bag_file(path) else None
    if (path / "metadata.yaml").is_file():
        return path
    if (path / "mav0").is_dir() or _layout_of(path):
        return None
    bags = _bags_in(path)
    if len(bags) > 1:
        raise InputError(f"{path} holds {len(bags)} bag files and no metadata.yaml. Name one, such as {bags[0]}.")
    return bags[0] if bags else None


def _layout_of(folder: Source) -> _Layout | None:
    return next((layout for layout in _LAYOUTS if layout.recognizes(folder)), None)


def _find_folder(path: Path) -> tuple[Source, _Layout]:
    """A recording's root, up to three levels down. A dataset's layout is preferred to loose images or videos."""
    if path.is_file() and (is_video(path) or path.suffix.lower() in VIDEO_SUFFIXES):
        return path, _LOOSE_FILES
    if not (path.is_dir() or is_zip(path)):
        raise InputError(f"{path} is no recording. {_KINDS}")
    level: list[Source] = [path if path.is_dir() else open_zip(path)]
    for _ in range(_DEEPEST_LEVEL + 1):
        roots = [(each, layout) for each in level if (layout := _layout_of(each))]
        roots = [root for root in roots if root[0].name.lower() == "mav0"] or roots  # TUM-VI has a copy for DSO
        below = [each for folder in level[:100] for each in children(folder) if each.is_dir()]
        if not roots and not any(map(_layout_of, below[:100])):
            roots = [(each, _LOOSE_FILES) for each in level[:100] if _LOOSE_FILES.recognizes(each)]
        if len(roots) > 1:
            raise InputError(f"{path} holds {len(roots)} recordings. Name one, such as {roots[0][0]}.")
        if roots:
            return roots[0]
        level = below
    raise InputError(f"{path} holds no recording{'; a bag must be unzipped first' * path.is_file()}. {_KINDS}")
