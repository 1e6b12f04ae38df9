"""Where and when the loop closer saves its map, so that neither a crash nor a second run loses one."""

import time
from pathlib import Path

from rclpy.node import Node

from plumb_vio.nodes.base import Terms
from plumb_vio.nodes.launch.run_folder import ros_home
from plumb_vio.outputs.saved_map import check_map_path, save_map
from plumb_vio.settings import Settings


def with_map(settings: Settings, path: Path) -> Settings:
    return settings.model_copy(update={"map": settings.map.model_copy(update={"load": str(path), "initial_pose": ""})})


def resumed(settings: Settings, terms: Terms) -> Settings:
    """A mapping node that has been started again goes on from the map as this run last saved it."""
    path = terms.run.map()
    return settings if path is None else with_map(settings, path)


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

    def begin_another(self) -> None:
        """The map has been replaced by a loaded one, so the next save must keep the file that is there."""
        self._is_ours = False
        self.is_outdated = False

    def save(self, data: bytes) -> Path | None:
        """Returns the new name of an earlier map, if one had to be kept. Raises InputError."""
        self._saved_s = time.monotonic()
        kept = save_map(self.path, data, keep_earlier=not self._is_ours)
        self._is_ours = True
        self.is_outdated = False
        self._run.note_map(self.path)
        return kept
