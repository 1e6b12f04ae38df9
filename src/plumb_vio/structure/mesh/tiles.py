"""Cuts the mesh into cubes, so that a viewer is sent only the parts that changed."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array
from plumb_vio.structure.grid import cell_keys
from plumb_vio.structure.shapes import Mesh

_TILE_M = 2.0
_UNNOTICED_M = 0.01


@dataclass(frozen=True)
class Tile:
    corners: Array  # (t, corner, 3); none if the tile has become empty
    plane_ids: Array  # (t,)

    def looks_like(self, other: "Tile") -> bool:
        return np.array_equal(self.plane_ids, other.plane_ids) and bool(
            np.abs(self.corners - other.corners).max() < _UNNOTICED_M
        )


class MeshTiles:
    """Remembers what it last gave out. Tiles are numbered from 0 as they first appear."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._given: dict[int, Tile] = {}

    def changes(self, mesh: Mesh) -> dict[int, Tile]:
        """The tiles that are new, different or now empty."""
        corners = mesh.vertices[mesh.triangles]
        keys = cell_keys(corners.mean(axis=1), _TILE_M)
        order = np.argsort(keys, kind="stable")
        cells, starts = np.unique(keys[order], return_index=True)
        changed = {number: Tile(corners[:0], mesh.plane_ids[:0]) for number in self._given}
        for cell, rows in zip(cells.tolist(), np.split(order, starts)[1:], strict=True):
            number = self._numbers.setdefault(cell, len(self._numbers))
            tile = Tile(corners[rows], mesh.plane_ids[rows])
            if number in self._given and tile.looks_like(self._given[number]):
                del changed[number]
            else:
                changed[number] = tile
        self._given = {number: tile for number, tile in (self._given | changed).items() if len(tile.corners)}
        return changed

    def all(self) -> dict[int, Tile]:
        """Every tile that is not empty, as last given out."""
        return dict(self._given)
