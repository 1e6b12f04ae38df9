"""Finds where a loop may have laid one part of the mesh on another, and places virtual cameras to look there."""

from collections.abc import Iterator

import numpy as np

from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array
from plumb_vio.structure.grid import cell_keys
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.vertices import SHIFT
from plumb_vio.structure.planes.fit import axes_of

_CELL_M = 2.0
_GRID_OFFSET_M = 0.74  # keeps a floor at height zero off the cells' borders
_HARMLESS_M = 0.08  # surfaces this near each other were meshed as one all along
_DISTANCE_M = 3.0
EXTENT = (0.7, 0.7, _DISTANCE_M + 0.9 * _CELL_M)  # of the cameras, as a MeshView's


def displaced(table: Array) -> Array:
    """Which vertices are in a cell whose vertices have been shifted differently."""
    cells, inverse = np.unique(cell_keys(table[:, :3] + _GRID_OFFSET_M, _CELL_M), return_inverse=True)
    shifts = table[np.argsort(inverse, kind="stable"), SHIFT:]
    starts = np.searchsorted(np.sort(inverse), np.arange(len(cells)))
    spreads = np.maximum.reduceat(shifts, starts) - np.minimum.reduceat(shifts, starts)
    return (np.linalg.norm(spreads, axis=1) > _HARMLESS_M)[inverse]


def cameras_before(facets: Facets) -> Iterator[Array]:
    """A world_T_camera for the triangles of each cell that face each of six ways."""
    ways = np.hstack([facets.normals, -facets.normals]).argmax(axis=1)
    cells = np.unique(cell_keys(facets.centres + _GRID_OFFSET_M, _CELL_M), return_inverse=True)[1]
    groups = 6 * cells + ways
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order], prepend=-1)))[1:]:
        group = facets[rows]
        normal = group.areas_m2 @ group.normals
        if (size := np.linalg.norm(normal)) > 0.01:
            middle = 0.5 * (group.centres.min(axis=0) + group.centres.max(axis=0))
            yield pose(axes_of(-normal / size).T, middle + _DISTANCE_M * normal / size)
