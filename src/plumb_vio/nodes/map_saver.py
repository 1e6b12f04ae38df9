"""Where and when the loop closer saves its map, so that neither a crash nor a second run loses one."""

import shutil
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from rclpy.node import Node

from plumb_vio.nodes.base import Terms
from plumb_vio.nodes.launch.run_folder import ros_home
from plumb_vio.outputs.saved_map import check_map_path, save_map
from plumb_vio.settings import Settings

PARTS_S = 20.0  # for the other mapping nodes to write their parts
POLL_S = 0.02


class MapSaver:
    def __init__(self, node: Node, settings: Settings, terms: Terms) -> None:
        self.is_outdated = False  # the map has changed since it was saved
        self.is_automatic = bool(settings.map.save) or not terms.is_replayed
        self.path = ros_home() / node.get_namespace().strip("/") / "map.plumb"
        if settings.map.save:
            self.path = Path(settings.map.save).expanduser().absolute()
            check_map_path(self.path)  # now, and not after a long run
        self._run = terms.run
        self._period_s = settings.map.save_every_s
        self._saved_s = time.monotonic()
        self._is_ours = self._run.map() == self.path  # the file holds an earlier state of this same map

    @property
    def is_due(self) -> bool:
        is_time = 0.0 < self._period_s <= time.monotonic() - self._saved_s
        return is_time and self.is_automatic and self.is_outdated

    def save(self, data: bytes) -> Path | None:
        """Returns the new name of an earlier map, if one had to be kept. Raises InputError."""
        self._saved_s = time.monotonic()
        kept = save_map(self.path, data, keep_earlier=not self._is_ours)
        self._is_ours = True
        self.is_outdated = False
        self._run.note_map(self.path)
        return kept

    def leave_for(self, loaded: Path, data: bytes | None) -> None:
        """Save what the present map has gained, if anything, but never over the one that replaces it."""
        if data is not None and self.path.exists() and self.path.samefile(loaded):
            save_map(self.path.with_name(f"before-load-{self.path.name}"), data)
        elif data is not None:
            self.save(data)
        self._is_ours = False
        self.is_outdated = False
        self._run.note_map(loaded)


class MapParts:
    """The mesh and the dense map, which their nodes write into a folder on request. They are too large for a topic.

    A node that has died since keeps the part that it last gave.
    """

    def __init__(self, parent: Path) -> None:
        self.folder: Path | None = None  # while a request is open
        self._parent = parent
        self._expected: Collection[str] = ()
        self._deadline_s = 0.0
        self._parts: dict[str, bytes] = {}

    @property
    def are_in(self) -> bool:
        return not self._missing() or time.monotonic() > self._deadline_s

    def request(self, names: Collection[str]) -> None:
        self._close()
        self._expected = names
        self._deadline_s = time.monotonic() + PARTS_S
        with suppress(OSError):  # the map cannot be written there either, which its saving will say
            folder = self._parent / f".plumb-vio-parts-{time.time_ns()}"
            folder.mkdir(parents=True)
            self.folder = folder

    def collect(self) -> tuple[list[bytes], list[str]]:
        """Waits for them. Returns the parts, and the nodes that gave none."""
        while not self.are_in:
            time.sleep(POLL_S)
        missing = self._missing()
        for name in self._expected:
            if self.folder is not None and name not in missing and (part := (self.folder / name).read_bytes()):
                self._parts[name] = part
        self._close()
        return list(self._parts.values()), missing

    def forget(self) -> None:
        self._close()
        self._parts = {}

    def _missing(self) -> list[str]:
        return [name for name in self._expected if self.folder and not (self.folder / name).is_file()]

    def _close(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)
        self.folder = None
