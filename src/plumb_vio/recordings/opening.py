"""Finds out what kind of recording a path is."""

import zipfile
from collections.abc import Sequence
from pathlib import Path

from plumb_vio.errors import InputError
from plumb_vio.files import ZIP_ERRORS, Source, one_line
from plumb_vio.recordings.asl import TRUTH_FOLDERS, is_asl_folder, open_asl, read_asl_truth
from plumb_vio.recordings.bagfile import BagFile
from plumb_vio.recordings.bags import open_bag, read_bag_truth
from plumb_vio.recordings.recording import Recording, Selection
from plumb_vio.recordings.trajectory import Trajectory, read_trajectory
from plumb_vio.recordings.tum import is_tum_folder, open_tum, read_tum_truth
from plumb_vio.settings.topics import TopicSettings

_BAG_SUFFIXES = (".bag", ".db3", ".mcap")
_KINDS = "Give an ASL folder (with cam0) or TUM RGB-D folder (with rgb.txt), its zip, a .bag, or a ROS 2 bag's folder."


def open_recording(
    path: Path | str,
    calibrations: Sequence[str | Path] = (),
    cameras: str | None = None,
    start_s: float = 0.0,
    duration_s: float | None = None,
    topics: TopicSettings | None = None,
    use_imu: bool = True,
    wants_dense: bool = True,
) -> Recording:
    sources = tuple(map(str, calibrations))
    selection = Selection(sources, cameras, start_s, duration_s, topics or TopicSettings(), use_imu, wants_dense)
    path = _existing(path)
    if bag := _find_bag(path):
        return open_bag(bag, selection)
    root = _find_folder(path)
    return (open_tum if is_tum_folder(root) else open_asl)(root, path.resolve().name, selection)


def read_truth(path: Path | str) -> Trajectory:
    """The poses in a trajectory file, or the true ones in a recording."""
    path = _existing(path)
    if bag := _find_bag(path):
        truth = read_bag_truth(BagFile(bag))
    elif path.is_file() and not _is_zip(path):
        truth = read_trajectory(path)
    elif files := [path / name for name in ("groundtruth.txt", "data.csv") if (path / name).is_file()]:
        truth = read_trajectory(files[0])
    else:
        root = _find_folder(path)
        truth = read_tum_truth(root) or read_asl_truth(root)
    if truth is None:
        raise InputError(f"{path} has no true poses. Give a TUM file, or an ASL folder with {TRUTH_FOLDERS[0]}.")
    return truth


def _existing(name: Path | str) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy it again.")
    return path


def _starts_with(path: Path, magic: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def _is_zip(path: Path) -> bool:
    return _starts_with(path, b"PK")


def _find_bag(path: Path) -> Path | None:
    if not path.is_dir():
        if path.name == "metadata.yaml":
            return path.parent
        return path if path.suffix in _BAG_SUFFIXES or _starts_with(path, b"#ROSBAG") else None
    if (path / "metadata.yaml").is_file():
        return path
    if (path / "mav0").is_dir() or (path / "cam0").is_dir() or is_tum_folder(path):
        return None
    bags = sorted(child for child in path.iterdir() if child.suffix in _BAG_SUFFIXES)
    if len(bags) > 1:
        raise InputError(f"{path} holds {len(bags)} bag files and no metadata.yaml. Name one, such as {bags[0]}.")
    return bags[0] if bags else None


def _find_folder(path: Path) -> Source:
    """The folder that holds the sensors' folders, up to three levels down."""
    level: list[Source] = [path]
    if _is_zip(path):
        try:
            level = [zipfile.Path(zipfile.ZipFile(path))]
        except (*ZIP_ERRORS, OSError) as error:
            raise InputError(f"{path} is cut off or damaged ({one_line(error)}). Download it again.") from error
    elif path.name.endswith((".tgz", ".tar", ".tar.gz")):
        raise InputError(f"{path} is a tar archive, which cannot be read in place. Unpack it with `tar xf`.")
    elif not path.is_dir():
        raise InputError(f"{path} is no recording. {_KINDS}")
    for _ in range(4):
        roots = [each for each in level if is_asl_folder(each) or is_tum_folder(each)]
        if len(roots) > 1:
            raise InputError(f"{path} holds {len(roots)} recordings. Name one, such as {min(map(str, roots))}.")
        if roots:
            return roots[0]
        level = [child for each in level[:100] for child in each.iterdir() if _is_plain_folder(child)]
    raise InputError(f"{path} holds no recording. {_KINDS}")


def _is_plain_folder(source: Source) -> bool:
    return not source.name.startswith((".", "__MACOSX")) and source.is_dir()
