"""The results that the mapping nodes hand over to a recorder."""

from dataclasses import dataclass

from plumb_vio.mapping.dense.surfels import Surfels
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
