"""The output folder. It holds the files of one run at a time, and no run removes or overwrites anyone else's file."""

import hashlib
import itertools
import json
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from plumb_vio.errors import InputError
from plumb_vio.files import check_writable, staging_folder, write_durably
from plumb_vio.outputs.saved_map import check_map_path, is_map, keep_earlier_map, save_map
from plumb_vio.own_files import (
    CALIBRATION,
    FAILED,
    REFINED_CALIBRATION,
    REPORT,
    SUMMARY,
    digest,
    is_own_file,
    listed_files,
    read_summary,
)
from plumb_vio.settings import Settings

MAP = "map.plumb"
USUAL_NAMES = ("odometry.tum", "trajectory.tum", "states.csv", "mesh.ply", "landmarks.ply", "planes.json")
DENSE_NAMES = ("dense.ply", "surface.ply", "occupancy.bt", "occupancy.yaml", "occupancy.pgm")


class OutputFolder:
    """Make it before the run begins, because it notes which map is an earlier run's."""

    def __init__(self, path: Path, settings: Settings, calibrations: Iterable[str | Path] = ()) -> None:
        """`calibrations` are the sources that the user named. Like the loaded map, they are never replaced."""
        check_writable(path)
        self.path = path
        self._map_settings = settings.map
        self._earlier_map = _identity(path / MAP)
        sources = [Path(source).expanduser() for source in calibrations]
        self._inputs = {
            file.name
            for file in path.glob("*calibration*.yaml")
            if any(_is_same(file, source) or _is_same(path, source) for source in sources)
        }

    def check(self, names: Collection[str]) -> None:
        """Raises InputError if a file of one of these names is there and is not an earlier run's."""
        if MAP in names:
            check_map_path(self.path / MAP)
        for name in (*names, SUMMARY, REPORT):
            if name not in (MAP, CALIBRATION) and self._is_taken(name):
                raise InputError(
                    f"The run would overwrite {self.path / name}, which no run of Plumb VIO wrote, or which was "
                    "changed since. Move it, or choose another output folder."
                )

    def write(self, files: Mapping[str, bytes], summary: Mapping[str, Any]) -> list[str]:
        """Replaces the earlier run's files by these and the summary. Returns what the user should be told.

        All are written beside the folder's files first, so a full disk leaves the earlier run whole. The earlier files
        then go before the first new one comes, so not even a crash leaves both.
        """
        notes: list[str] = []
        files = dict(files)
        saved_map = files.pop(MAP, b"")
        if self._is_taken(CALIBRATION):
            name = next(name for name in _numbered(REFINED_CALIBRATION) if not self._is_taken(name))
            files[name] = files.pop(CALIBRATION)
            notes.append(f"{self.path / CALIBRATION} is left as it is. The refined calibration is {self.path / name}.")
        own_names = self._own_names()
        listed = {
            "files": {name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
            "earlier_files": {name: digest(self.path / name) for name in own_names if name in self._inputs},
        }
        files = {SUMMARY: _json({**summary, **listed}), **files}
        with staging_folder(self.path / SUMMARY) as stage:
            for name, content in files.items():
                write_durably(stage / name, content)
            notes += self._write_map(saved_map)
            for name in own_names:
                if name not in self._inputs:
                    (self.path / name).unlink()
            for name in files:
                notes += self._move_aside(name)
                (stage / name).replace(self.path / name)
        return notes

    def write_failure(self, report: bytes, summary: Mapping[str, Any]) -> Path:
        """For a run without a pose, which must not cost an earlier run its files. Returns the report's path."""
        has_results = any(not name.endswith((SUMMARY, REPORT)) for name in self._own_names())
        prefix = FAILED if has_results else ""
        files = {prefix + SUMMARY: _json({**summary, "files": {}}), prefix + REPORT: report}
        with staging_folder(self.path / SUMMARY) as stage:
            for name, content in files.items():
                write_durably(stage / name, content)
            for name in files:
                if self._is_taken(name):
                    self._move_aside(name)
                (stage / name).replace(self.path / name)
        return self.path / (prefix + REPORT)

    def _is_taken(self, name: str) -> bool:
        return os.path.lexists(self.path / name) and (name in self._inputs or not is_own_file(self.path, name))

    def _own_names(self) -> list[str]:
        """The summary comes last, because it is what tells the others for ours."""
        listed = listed_files(read_summary(self.path / SUMMARY))
        known = {*listed, *USUAL_NAMES, *DENSE_NAMES, CALIBRATION, REPORT, FAILED + REPORT, FAILED + SUMMARY}
        present = sorted(known.intersection(path.name for path in self.path.iterdir()) - {SUMMARY, MAP})
        return [name for name in (*present, SUMMARY) if is_own_file(self.path, name)]

    def _move_aside(self, name: str) -> list[str]:
        """For a file that has appeared while the run went on."""
        path = self.path / name
        if not os.path.lexists(path):
            return []
        aside = next(each for each in _numbered(f"earlier-{name}") if not os.path.lexists(self.path / each))
        path.rename(self.path / aside)
        return [f"{path} was not a file of Plumb VIO. It is now {self.path / aside}."]

    def _write_map(self, data: bytes) -> list[str]:
        """An earlier run's map is in another frame than the new files, but too dear to remove, so it is renamed."""
        path = self.path / MAP
        is_loaded = bool(self._map_settings.load) and _is_same(path, Path(self._map_settings.load).expanduser())
        is_earlier = _identity(path) == self._earlier_map  # a node may have saved this run's map there meanwhile
        if is_loaded and not (self._map_settings.extend and data):
            return []
        if data:
            notes = [] if is_map(path) else self._move_aside(MAP)
            kept = save_map(path, data, keep_earlier=is_earlier)
            return [*notes, f"The map of an earlier run is kept as {kept}."] if kept else notes
        if is_earlier and is_map(path):
            kept = keep_earlier_map(path)
            path.unlink()
            return [f"This run made no map. That of an earlier run is now {kept}."]
        return []


def _numbered(name: str) -> Iterable[str]:
    yield name
    stem, dot, suffix = name.rpartition(".")
    yield from (f"{stem}-{number}{dot}{suffix}" for number in itertools.count(2))


def _identity(path: Path) -> tuple[int, int] | None:
    """Changes whenever the file is replaced."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def _is_same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return False


def _json(summary: Mapping[str, Any]) -> bytes:
    return (json.dumps(summary, indent=1) + "\n").encode()
