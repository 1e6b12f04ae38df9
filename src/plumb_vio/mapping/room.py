"""What a saved map holds of the room, for export and for viewing."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from plumb_vio import map_format
from plumb_vio.mapping import map_file
from plumb_vio.mapping.dense.occupancy import Occupancy, occupancy_of
from plumb_vio.mapping.dense.saved import SavedDense
from plumb_vio.mapping.dense.surface import ColouredMesh, surface_of
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Planes
from plumb_vio.settings.dense import DenseSettings
from plumb_vio.structure.saved import SavedStructure
from plumb_vio.structure.shapes import Landmarks, Mesh


@dataclass(frozen=True)
class Room:
    """What the map lacks is None. A map of version 1 has only landmarks."""

    landmarks: Landmarks
    mesh: Mesh | None
    planes: Planes | None
    dense: SavedDense | None

    @property
    def surfels(self) -> Surfels | None:
        return None if self.dense is None else self.dense.surfels

    @cached_property
    def surface(self) -> ColouredMesh | None:
        return None if self.dense is None else surface_of(self.dense.surfels, self.planes, DenseSettings().surface_m)

    @cached_property
    def occupancy(self) -> Occupancy | None:
        """With the size of voxels and the heights of obstacles that the map was saved with."""
        if (dense := self.dense) is None:
            return None
        free = dense.free_keys, dense.free
        return occupancy_of(dense.surfels, free, dense.voxel_m, dense.heights_m, dense.camera, dense.has_gravity)


def read_room(path: Path | str) -> Room:
    """Raises InputError unless the file is a whole map."""
    saved = map_format.read(path)
    atlas = map_file.atlas_of(saved)
    is_in_room = atlas.views["is_in_room"] if saved.has_room else atlas.views["submap"] == 0
    chosen = np.flatnonzero(is_in_room[atlas.landmarks["host"]])
    ends = atlas.positions(chosen)
    is_line = atlas.landmarks["is_line"][chosen]
    landmarks = Landmarks(ends[~is_line, 0], ends[is_line])
    dense = SavedDense.of(saved.tables) if map_format.DENSE[0] in saved.tables else None
    if map_format.STRUCTURE[0] not in saved.tables:
        return Room(landmarks, None, None, dense)
    structure = SavedStructure.of(saved.tables)
    return Room(landmarks, structure.mesh, structure.record(), dense)
