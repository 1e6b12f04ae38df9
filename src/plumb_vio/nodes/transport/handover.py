"""How nodes leave their results for a recorder as they end: in the run's folder, since maps are large."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2

from plumb_vio.errors import InputError
from plumb_vio.files import atomic_write
from plumb_vio.nodes.transport.codec import Record, decode, encode
from plumb_vio.records import Planes
from plumb_vio.structure.shapes import Landmarks, Mesh


@dataclass(frozen=True)
class Scene:
    mesh: Mesh
    planes: Planes
    landmarks: Landmarks


@dataclass(frozen=True)
class SavedMap:
    data: bytes


class Handover:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def put(self, record: Any, owner: str = "") -> None:
        """A full disk costs this record, and nothing that is saved after it."""
        if self._folder is None:
            return
        try:
            atomic_write(self._folder / f"{owner}{type(record).__name__}", serialize_message(encode(record)))
        except InputError as error:
            print(error, file=sys.stderr)

    def take(self, kind: type[Record], owner: str = "") -> Record | None:
        if self._folder is None or not (path := self._folder / f"{owner}{kind.__name__}").is_file():
            return None
        return decode(kind, deserialize_message(path.read_bytes(), PointCloud2))
