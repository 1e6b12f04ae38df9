"""A folder that the nodes of one launch share with whatever started them, and that outlives any one of them.

It tells a node that has been started again from one that is new, and a death at the start from a later one. Like
`graph.py`, this module needs only the standard library.
"""

import fcntl
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch.graph import PACKAGE


def ros_home() -> Path:
    """This package's folder under ROS_HOME."""
    return Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser().absolute() / PACKAGE


def new_run_folder(out: Path | None) -> "tempfile.TemporaryDirectory[str]":
    """In the output folder if there is one: maps pass through it, and TMPDIR is often small."""
    problem = ""
    for parent in (out,) if out else (None, ros_home()):
        try:
            if parent is not None:
                parent.mkdir(parents=True, exist_ok=True)
            return tempfile.TemporaryDirectory(prefix=".plumb-vio-", dir=parent, ignore_cleanup_errors=True)
        except OSError as error:
            problem = f"{parent or 'TMPDIR'}: {error.strerror}"
    raise InputError(f"Cannot write into {problem}. Make room there, or give a folder that you own.")


class RunFolder:
    """Without a path, as for a node that was started by hand, it remembers nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._locks: dict[str, IO[bytes]] = {}

    def mark_up(self, name: str) -> None:
        """The node has loaded. Its mark stays locked until it has ended, or its process has."""
        if self.path is not None:
            with suppress(OSError):
                (self.path / f"{name}.ending").unlink(missing_ok=True)
                self._locks[name] = (self.path / f"{name}.up").open("wb")
                fcntl.flock(self._locks[name], fcntl.LOCK_EX)

    def mark_ending(self, name: str) -> None:
        if self.path is not None:
            with suppress(OSError):
                (self.path / f"{name}.ending").touch()

    def is_ending(self, name: str) -> bool:
        return self.path is not None and (self.path / f"{name}.ending").exists()

    def mark_ended(self, name: str) -> None:
        if name in self._locks:
            self._locks.pop(name).close()

    def forget(self, name: str) -> None:
        if self.path is not None:
            (self.path / f"{name}.up").unlink(missing_ok=True)

    def was_up(self, name: str) -> bool:
        return self.path is not None and (self.path / f"{name}.up").exists()

    def is_running(self, name: str) -> bool:
        if self.path is None or not self.was_up(name):
            return False
        with (self.path / f"{name}.up").open("rb") as mark:
            try:
                fcntl.flock(mark, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def note_failure(self, name: str, cause: str) -> None:
        if self.path is not None:
            with suppress(OSError):
                (self.path / f"{name}.failure").write_text(cause, encoding="utf-8", errors="replace")

    def failure(self, name: str) -> str:
        if self.path is not None:
            with suppress(OSError):
                return (self.path / f"{name}.failure").read_text(encoding="utf-8")
        return ""

    def note_map(self, path: Path) -> None:
        """This file now holds the run's map. A link needs no room on a full disk."""
        if self.path is not None:
            with suppress(OSError):
                (self.path / "map.new").unlink(missing_ok=True)
                (self.path / "map.new").symlink_to(path)
                (self.path / "map.new").replace(self.path / "map")

    def map(self) -> Path | None:
        """The map that this run last saved or loaded, from which a node goes on when it is started again."""
        if self.path is not None and (self.path / "map").is_file():
            return (self.path / "map").readlink()
        return None
