"""The fused surface: one coloured triangle mesh through the surfels.

It is a function of the surfels and the planes alone. So it follows loop closures, loses what is carried away, and comes
back from a saved map just as they do. Surfels near a known plane are moved onto it first, and the mesh is thinned by
vertex clustering (Rossignac and Borrel 1993) where it is then flat and of one colour.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.mapping.dense.blocks import coordinates_of, keys_of
from plumb_vio.mapping.dense.surface_nets import MAX_REACH, SIDE, mesh_cube
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array, Planes

MAX_FILE_TRIANGLES = 3_000_000  # before thinning. A larger surface gets larger voxels
MAX_VIEWER_TRIANGLES = 250_000
MIN_VIEWER_VOXEL_M = 0.02
_AREA_OVER_RADIUS_SQUARED = 1.8  # of the surface that a surfel stands for

_NEAR_PLANE_M = 0.04  # the plane is fitted anew to the surfels within this
_ON_PLANE_M = 0.012  # and those within this are moved onto it
_PLANE_COSINE = 0.9
_MIN_PLANE_SURFELS = 100

_CLUSTER = 4  # voxels along a side
_FLAT = 0.05  # of a voxel: the most that a cluster's vertices spread across their plane
_ONE_COLOUR = 5.0  # grey levels, likewise a standard deviation

_UNNOTICED_SHARE = 0.02  # of a tile's surfels
_UNNOTICED_M = 0.004
_UNNOTICED_LEVELS = 4.0


@dataclass(frozen=True)
class ColouredMesh:
    vertices: Array  # (v, 3) float32, in the map
    triangles: Array  # (t, 3) int64, counter-clockwise from the side that was seen
    colours: Array  # (v, 3) uint8 RGB


EMPTY = ColouredMesh(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.int64), np.zeros((0, 3), np.uint8))


def surface_of(surfels: Surfels, planes: Planes | None, voxel_m: float) -> ColouredMesh:
    """The whole surface, with the tiles joined."""
    if len(surfels):  # what was seen only from afar has no finer detail
        voxel_m = max(voxel_m, 0.7 * float(np.percentile(surfels.radii_m, 35)))
    voxel_m = _affordable_voxel_m(surfels, voxel_m, MAX_FILE_TRIANGLES)
    surfels = _flattened(surfels, planes)
    tiles = [_tile(surfels[rows], key, voxel_m) for key, rows in _by_tile(surfels, voxel_m)]
    if not tiles:
        return EMPTY
    meshes, keys = zip(*tiles, strict=True)
    _, firsts, inverse = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    starts = np.cumsum([0, *map(len, keys)])
    return ColouredMesh(
        np.concatenate([mesh.vertices for mesh in meshes])[firsts],
        inverse[np.concatenate([mesh.triangles + start for mesh, start in zip(meshes, starts, strict=False)])],
        np.concatenate([mesh.colours for mesh in meshes])[firsts],
    )


class SurfaceTiles:
    """The surface in cubes for a viewer, of which only those whose surfels have changed are meshed again."""

    def __init__(self, voxel_m: float) -> None:
        self._voxel_m = voxel_m
        self._numbers: dict[int, int] = {}  # by key
        self._summaries: dict[int, tuple[int, Array, Array]] = {}  # by number: surfels, their mean place and colour
        self.tiles: dict[int, ColouredMesh] = {}  # by number, as last given out; none is empty

    def changes(self, surfels: Surfels, planes: Planes | None) -> dict[int, ColouredMesh]:
        """The tiles that are new, different or now empty."""
        if (voxel_m := _affordable_voxel_m(surfels, self._voxel_m, MAX_VIEWER_TRIANGLES)) != self._voxel_m:
            self._voxel_m = voxel_m
            self._numbers = {}
            self._summaries = {}
        surfels = _flattened(surfels, planes)
        changed = dict.fromkeys(self.tiles, EMPTY)
        summaries = {}
        for key, rows in _by_tile(surfels, voxel_m):
            number = self._numbers.setdefault(key, len(self._numbers))
            summary = len(rows), surfels.positions[rows].mean(axis=0, dtype=float), surfels.colours[rows].mean(axis=0)
            if number in self._summaries and _is_alike(summary, self._summaries[number]):
                summary = self._summaries[number]
                changed.pop(number, None)
            elif len((mesh := _tile(surfels[rows], key, voxel_m)[0]).triangles):
                changed[number] = mesh
            summaries[number] = summary
        self._summaries = summaries
        self.tiles = {number: mesh for number, mesh in (self.tiles | changed).items() if len(mesh.triangles)}
        return changed


def surface_ply(mesh: ColouredMesh) -> bytes:
    vertices = np.empty(len(mesh.vertices), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"] = mesh.vertices
    vertices["colour"] = mesh.colours
    faces = np.empty(len(mesh.triangles), [("count", "u1"), ("vertices", "<i4", 3)])
    faces["count"] = 3
    faces["vertices"] = mesh.triangles
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(vertices)}\n"
        "property float x\nproperty float y\nproperty float z\n"
        "property uchar red\nproperty uchar green\nproperty uchar blue\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    return header.encode() + vertices.tobytes() + faces.tobytes()


def _is_alike(first: tuple[int, Array, Array], second: tuple[int, Array, Array]) -> bool:
    count, place, colour = first
    other_count, other_place, other_colour = second
    return bool(
        abs(count - other_count) <= _UNNOTICED_SHARE * count
        and np.abs(place - other_place).max() < _UNNOTICED_M
        and np.abs(colour - other_colour).max() < _UNNOTICED_LEVELS
    )


def _affordable_voxel_m(surfels: Surfels, voxel_m: float, max_triangles: int) -> float:
    area_m2 = _AREA_OVER_RADIUS_SQUARED * np.square(surfels.radii_m).sum(dtype=float)
    while 2.0 * area_m2 / voxel_m**2 > max_triangles:
        voxel_m *= 1.5
    return voxel_m


def _flattened(surfels: Surfels, planes: Planes | None) -> Surfels:
    """The landmarks say where there is a plane. The surfels know better how it lies, so it is fitted to them."""
    if planes is None:
        return surfels
    positions = surfels.positions.copy()
    normals = surfels.normals.copy()
    is_free = np.ones(len(surfels), bool)
    for index in np.argsort(-planes.areas_m2, kind="stable"):
        normal = planes.planes[index, :3].astype(np.float32)
        rows = np.flatnonzero(is_free & (np.abs(positions @ normal - planes.planes[index, 3]) < _NEAR_PLANE_M))
        distances_m = np.linalg.norm(positions[rows] - planes.centres[index], axis=1)
        rows = rows[
            (normals[rows] @ normal > _PLANE_COSINE) & (distances_m < 0.5 + 1.5 * planes.areas_m2[index] ** 0.5)
        ]
        points = positions[rows].astype(float)
        is_on = np.ones(len(rows), bool)
        for gate_m in (2.0 * _ON_PLANE_M, _ON_PLANE_M, _ON_PLANE_M):
            if np.count_nonzero(is_on) < _MIN_PLANE_SURFELS:
                break
            fitted = np.linalg.eigh(np.cov(points[is_on].T))[1][:, 0]
            heights_m = (points - points[is_on].mean(axis=0)) @ fitted
            is_on = np.abs(heights_m) < gate_m
        else:
            positions[rows[is_on]] -= heights_m[is_on, None] * fitted
            normals[rows[is_on]] = fitted * np.sign(fitted @ normal)
            is_free[rows[is_on]] = False
    return replace(surfels, positions=positions, normals=normals)


def _by_tile(surfels: Surfels, voxel_m: float) -> Iterator[tuple[int, Array]]:
    """The key of each tile, and the ascending rows of the surfels that reach into it."""
    if not len(surfels):
        return
    places = surfels.positions / np.float32(voxel_m * SIDE)
    reaches = (np.minimum(1.7 + 1.9 * surfels.radii_m / voxel_m, MAX_REACH)[:, None] + 1.0) / SIDE
    lows = np.floor(places - reaches).astype(np.int32)
    straddles = np.floor(places + reaches) > lows
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    members = [np.flatnonzero(straddles[:, corner > 0].all(axis=1)) for corner in corners]
    keys = np.concatenate([keys_of(lows[rows] + corner) for rows, corner in zip(members, corners, strict=True)])
    order = np.argsort(keys, kind="stable")
    keys, starts = np.unique(keys[order], return_index=True)
    yield from zip(keys.tolist(), map(np.sort, np.split(np.concatenate(members)[order], starts[1:])), strict=True)


def _tile(surfels: Surfels, key: int, voxel_m: float) -> tuple[ColouredMesh, Array]:
    """Its mesh, and a key for each vertex that is the same in every tile."""
    origin = SIDE * coordinates_of(np.array([key]))[0] - 1
    positions = surfels.positions.astype(float) / voxel_m - origin
    radii = surfels.radii_m.astype(float) / voxel_m
    cells, vertices, colours, triangles = mesh_cube(positions, surfels.normals, surfels.colours, radii)
    if not len(triangles):
        return EMPTY, np.zeros(0, np.int64)
    triangles = _thinned(cells, vertices, colours, triangles)
    used, triangles = np.unique(triangles, return_inverse=True)
    vertices = ((vertices[used] + origin) * voxel_m).astype(np.float32)
    mesh = ColouredMesh(vertices, triangles.reshape(-1, 3), colours[used].round().astype(np.uint8))
    return mesh, keys_of(cells[used] + origin)


def _thinned(cells: Array, vertices: Array, colours: Array, triangles: Array) -> Array:
    """Collapse each full, flat cluster of one colour into one vertex, in place. Those that tiles share stay."""
    inner = np.flatnonzero(((cells > 0) & (cells < SIDE)).all(axis=1))
    _, firsts, clusters, counts = np.unique(
        keys_of(cells[inner] // _CLUSTER), return_index=True, return_inverse=True, return_counts=True
    )
    values = np.hstack([vertices[inner], colours[inner]])

    def means_of(columns: Array) -> Array:
        return np.column_stack([np.bincount(clusters, column, len(counts)) for column in columns.T]) / counts[:, None]

    means = means_of(values)
    offsets = values - means[clusters]
    covariances = means_of((offsets[:, :3, None] * offsets[:, None, :3]).reshape(-1, 9)).reshape(-1, 3, 3)
    is_plain = (
        (counts >= _CLUSTER * (_CLUSTER - 1))
        & (np.linalg.eigvalsh(covariances)[:, 0] < _FLAT**2)
        & (means_of(offsets[:, 3:] ** 2).max(axis=1) < _ONE_COLOUR**2)
    )
    kept = inner[firsts]
    vertices[kept[is_plain]] = means[is_plain, :3]
    colours[kept[is_plain]] = means[is_plain, 3:]
    replacements = np.arange(len(cells))
    replacements[inner] = np.where(is_plain[clusters], kept[clusters], inner)
    triangles = replacements[triangles]
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
