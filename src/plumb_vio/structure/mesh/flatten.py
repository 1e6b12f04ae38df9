"""Moves the mesh's vertices onto the planes of their triangles."""

import numpy as np

from plumb_vio.records import Array
from plumb_vio.structure.mesh.vertices import BEARING, SIGMA

_DISTINCT_COSINE = 0.9
_BEARING_WEIGHT = 10.0  # how much more freely, in variance, a vertex moves along its line of sight than across it


def flattened(table: Array, triangles: Array, places: Array, planes: Array) -> Array:
    """The (v, 3) positions. `places` gives each triangle's row of the (p, 4) planes, or -1.

    A vertex on two planes goes to their edge, and on three to their corner. It moves mostly along its line of sight,
    where its error is, which also keeps triangles from folding over.
    """
    positions = table[:, :3].copy()
    on_plane = places >= 0
    rows = triangles[on_plane].ravel()
    places = np.repeat(places[on_plane], 3)
    bearings = table[:, BEARING:SIGMA]
    freedom = np.eye(3) + _BEARING_WEIGHT * bearings[:, :, None] * bearings[:, None, :]
    for _ in range(3):
        moving, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
        normals = planes[places[first], :3]
        offsets = planes[places[first], 3]
        ways = np.einsum("ijk,ik->ij", freedom[moving], normals)
        gains = np.einsum("ij,ij->i", ways, normals)
        # A plane that runs along the edge of two others leaves the vertex no way to reach it.
        steps = ways * np.where(gains > 0.1, 1.0 / np.maximum(gains, 0.1), 0.0)[:, None]
        positions[moving] += steps * (offsets - np.einsum("ij,ij->i", normals, positions[moving]))[:, None]
        freedom[moving] -= steps[:, :, None] * ways[:, None, :]
        others = np.abs(np.einsum("ij,ij->i", planes[places, :3], normals[inverse])) < _DISTINCT_COSINE
        rows = rows[others]
        places = places[others]
    return positions
