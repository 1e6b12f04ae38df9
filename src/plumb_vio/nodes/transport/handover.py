"""How nodes that `replay` or `live` started leave their results as they end: in a folder, since maps are large.

The parent asks by putting a `Correction` there. The loop closer ends first, and replaces it with the final one.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2

from plumb_vio.files import atomic_write
from plumb_vio.mapping.dense.surfels import Surfels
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


@dataclass(frozen=True)
class DenseMap:
    surfels: Surfels
    octomap: bytes


class Handover:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    def put(self, record: Any, owner: str = "") -> None:
        if self._folder is not None:
            atomic_write(self._folder / f"{owner}{type(record).__name__}", serialize_message(encode(record)))

    def take(self, kind: type[Record], owner: str = "") -> Record | None:
        if self._folder is None or not (path := self._folder / f"{owner}{kind.__name__}").is_file():
            return None
        return decode(kind, deserialize_message(path.read_bytes(), PointCloud2))
