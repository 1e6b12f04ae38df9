"""Writes a saved map to its path, so that neither an earlier map nor any other file is lost."""

import filecmp
import itertools
import os
import shutil
from pathlib import Path

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.files import atomic_write, check_writable, file_head, staged
from plumb_vio.mapping import map_file
from plumb_vio.mapping.map_file import MAGIC
from plumb_vio.settings import Settings


def is_map(path: Path) -> bool:
    """By its first bytes alone, so a map of a later version or a damaged one counts too."""
    return file_head(path, len(MAGIC)) == MAGIC


def check_maps(settings: Settings, rig: Rig | None = None) -> None:
    """Says now, and not after a long run, that a map cannot be loaded or saved."""
    if settings.map.save and not (settings.loops.enabled or settings.map.load):
        raise InputError("There is no map to save while loops.enabled is false. Leave out that or map.save.")
    if settings.map.load:
        map_file.read(Path(settings.map.load), rig)
    if settings.map.save:
        check_map_path(Path(settings.map.save).expanduser())


def check_map_path(path: Path) -> None:
    """Raises InputError unless a map can be saved as `path` without overwriting something that is not a map."""
    check_writable(path.parent)
    if path.is_dir():
        raise InputError(
            f"Cannot save the map as {path}, which is a folder. Name a file, such as {path / 'map.plumb'}."
        )
    is_empty = path.is_file() and path.stat().st_size == 0
    if path.exists() and not is_empty and not is_map(path):
        raise InputError(f"Saving the map would overwrite {path}, which is not a map. Move it, or name another file.")


def save_map(path: Path, data: bytes, keep_earlier: bool = True) -> Path | None:
    """Writes the map whole or not at all. Returns the new name of the map that was there, if that one was kept.

    Pass `keep_earlier=False` only where the file is an earlier state of this same run.
    """
    check_map_path(path)
    kept = None
    if keep_earlier and path.exists() and not _holds(path, data):
        kept = keep_earlier_map(path)
    atomic_write(path, data)
    return kept


def keep_earlier_map(path: Path) -> Path | None:
    """Gives the map at `path` a second name and returns it: `earlier-map.plumb`, `earlier-map-2.plumb` and so on.

    `path` itself stays, so a crash at any moment leaves a map there. A map that has been kept before is not kept twice.
    """
    if not path.is_file() or path.stat().st_size == 0:
        return None
    for number in itertools.count(1):
        kept = path.with_name(f"earlier-{path.stem}{'' if number == 1 else f'-{number}'}{path.suffix}")
        if not os.path.lexists(kept):
            break
        if kept.is_file() and filecmp.cmp(path, kept, shallow=False):
            return kept
    with staged(kept) as partial:
        shutil.copy2(path, partial)
    return kept


def _holds(path: Path, data: bytes) -> bool:
    return path.stat().st_size == len(data) and path.read_bytes() == data
