"""The scene's mesh, kept in one layer.

A view's triangles compete with the old ones that lie on the same surface, and those with the smaller expected error
stay. A second triangulation, held to the borders of what stayed, closes the seams. Where a loop
lays one part of the mesh on another, the older stays, and the seams are closed in the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.transforms import moved
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.settings.structure import MeshSettings
from plumb_vio.structure.grid import matches
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.folds import EXTENT, cameras_before, jostled
from plumb_vio.structure.mesh.overlap import (
    SAME_SURFACE_M,
    SAME_SURFACE_PER_M,
    Overlaps,
    contradicted,
    overlaps,
    within_view,
)
from plumb_vio.structure.mesh.triangulation import border_edges, outside_borders, triangulate
from plumb_vio.structure.mesh.vertices import NEAR_M, SHIFT, SIGMA, Sighting, Vertices
from plumb_vio.structure.shapes import NO_PLANE

_PLANE_EDGE_GAIN = 4.0
_MIN_FACING = 0.45  # a cosine
_MIN_FACING_ON_PLANE = 0.1
_MIN_ASPECT = 0.1  # width over length
_MIN_SEAM_ASPECT = 0.03
_MIN_WIDTH_M = 0.01
_MAX_RAY = 6.0  # 80 degrees off the axis
_SLIGHT_SHARE = 0.003
_MUST_BEAT = 0.9  # a margin, or equally good triangles would replace each other for ever
_REFUTED_M = 0.05
_TORN_M = 0.3
_FOLD_SHARE = 0.05
_ERROR_PER_EDGE, _ERROR_PER_EDGE_ON_PLANE = 0.1, 0.01
_FINE_M, _FINE_ON_PLANE_M = 0.2, 0.6  # shorter edges are no better, or every visit would refine the mesh further


@dataclass(frozen=True)
class View:
    """One keyframe's triangles, and the part of the mesh that is before the same camera."""

    eye: Array  # (3,) in the world
    points: Array  # (v, 3) every vertex, in the camera
    extent: tuple[float, float, float]  # half the width and height at unit depth, and the greatest depth
    fresh: Facets
    old: Facets
    old_rows: Array  # of the mesh's triangles


class Surface:
    def __init__(self, settings: MeshSettings) -> None:
        self._max_edge_m = settings.max_edge_m
        self.vertices = Vertices(settings.max_sigma_m)
        self.triangles = np.zeros((0, 3), np.int64)
        self.plane_ids = np.zeros(0, np.int64)

    def sight(self, keyframe: Keyframe) -> Sighting:
        sighting = self.vertices.sight(keyframe)
        self.triangles = sighting.successors[self.triangles]
        return sighting

    def view(self, world_T_camera: Array, sighting: Sighting) -> View | None:
        """Triangulate what a keyframe sees, and keep what could be a surface. None if nothing could."""
        table, eye = self.vertices.table, world_T_camera[:3, 3].copy()
        points = (self.vertices.positions - eye) @ world_T_camera[:3, :3]
        triangles = _triangulate(points, sighting.stand_ins, sighting.edges)
        fresh = Facets.of(table, triangles, eye)
        fresh = fresh[self._plausible(fresh)]
        if len(fresh) == 0:
            return None
        extent = _extent(points[sighting.rows])
        rows = np.flatnonzero(within_view(points, self.triangles, *extent))
        return View(eye, points, extent, fresh, Facets.of(table, self.triangles.take(rows, axis=0), eye), rows)

    def merge(self, view: View, fresh_planes: Array, planes_of: Callable[[Facets], Array]) -> None:
        """Take in a view. `planes_of` tells on which plane each of some further triangles lies."""
        sound = self._sound(view.fresh, fresh_planes, _MIN_ASPECT)
        fresh, fresh_planes = view.fresh[sound], fresh_planes[sound]
        old, old_planes = view.old, self.plane_ids[view.old_rows]
        witnesses = _distinct(fresh.triangles, len(view.points))
        refuted = self._refuted(view, old, witnesses) | self._deformed(old, old_planes)
        wins, beaten, hidden = _compete(view, fresh, fresh_planes, old_planes, refuted)

        self._remove(view.old_rows[beaten | refuted])
        self._append(fresh.triangles[wins], fresh_planes[wins])

        front = np.concatenate([old.triangles[~(beaten | refuted | hidden)], fresh.triangles[wins]])
        seams = self._seams(view, front, np.concatenate([old.triangles[beaten].ravel(), witnesses]))
        planes = planes_of(seams)
        sound = self._sound(seams, planes, _MIN_SEAM_ASPECT) & ~self._refuted(view, seams, witnesses)
        self._append_where_bare(view, seams[sound], planes[sound])

    def move(self, moves: Correction) -> None:
        """Follow a loop. Triangles that joined what now proves to lie far apart are dropped."""
        stamps_ns = self.vertices.stamps_ns[self.triangles]
        corners = self.vertices.positions[self.triangles[:, 0]]
        first, last = (moved(moves.at(each), corners) for each in (stamps_ns.min(axis=1), stamps_ns.max(axis=1)))
        self._remove(np.flatnonzero(np.linalg.norm(first - last, axis=1) > _TORN_M))
        self.vertices.move(moves)

    def unfold(self, planes_of: Callable[[Facets], Array]) -> bool:
        """Leave one layer where moves have laid several on each other. Returns whether there was any to search."""
        table = self.vertices.table
        suspects = jostled(table)
        table[suspects, SHIFT:] = 0.0
        facets = Facets.of(table, self.triangles[suspects[self.triangles].any(axis=1)], np.zeros(3))
        for world_T_camera in cameras_before(facets):
            self._unfold_before(world_T_camera, planes_of)
        return len(facets) > 0

    def areas_m2(self, plane_ids: Array) -> Array:
        """Of the triangles on each of some planes, whose ids ascend."""
        rows, places = matches(self.plane_ids, plane_ids)
        facets = Facets.of(self.vertices.table, self.triangles.take(rows, axis=0), np.zeros(3))
        return np.bincount(places, facets.areas_m2, len(plane_ids))

    def drop_unused_vertices(self) -> None:
        self.triangles = self.vertices.keep_only(self.triangles)

    def _unfold_before(self, world_T_camera: Array, planes_of: Callable[[Facets], Array]) -> None:
        eye = world_T_camera[:3, 3].copy()
        points = (self.vertices.positions - eye) @ world_T_camera[:3, :3]
        rows = np.flatnonzero(within_view(points, self.triangles, *EXTENT))
        rows = rows[_projectable(points)[self.triangles[rows]].all(axis=1)]
        facets = Facets.of(self.vertices.table, self.triangles[rows], eye)
        rows, facets = rows[facets.facing > _MIN_FACING], facets[facets.facing > _MIN_FACING]
        planes, pairs = self.plane_ids[rows], overlaps(points, facets.triangles, facets.triangles)
        folds = _rivals(pairs, facets, planes, facets, planes) & (pairs.first > pairs.second)
        folds &= np.abs(pairs.gaps_m) < SAME_SURFACE_M
        smaller = np.minimum(facets.areas_m2[pairs.first], facets.areas_m2[pairs.second])
        folds &= pairs.shares * facets.areas_m2[pairs.first] > _FOLD_SHARE * smaller
        if not folds.any():
            return
        lost = np.zeros(len(rows), bool)
        lost[pairs.first[folds]] = True
        self._remove(rows[lost])
        loose = facets.triangles[lost].ravel()
        beside = np.isin(facets.triangles, loose).sum(axis=1) > 0
        beside[pairs.second[folds]] = True
        view = View(eye, points, EXTENT, facets[lost], facets, rows)
        seams = self._seams(view, facets.triangles[beside & ~lost], loose)
        seam_planes, pairs = planes_of(seams), overlaps(points, seams.triangles, view.fresh.triangles)
        # With no landmarks to speak against it, a seam could close a real opening.
        were_meshed = np.bincount(pairs.first, pairs.shares * (np.abs(pairs.gaps_m) < SAME_SURFACE_M), len(seams)) > 0.5
        sound = were_meshed & self._sound(seams, seam_planes, _MIN_SEAM_ASPECT)
        self._append_where_bare(view, seams[sound], seam_planes[sound])

    def _remove(self, rows: Array) -> None:
        keep = np.ones(len(self.triangles), bool)
        keep[rows] = False
        self.triangles, self.plane_ids = self.triangles.compress(keep, axis=0), self.plane_ids[keep]

    def _append(self, triangles: Array, planes: Array) -> None:
        self.triangles = np.concatenate([self.triangles, triangles])
        self.plane_ids = np.concatenate([self.plane_ids, planes])

    def _seams(self, view: View, front: Array, loose: Array) -> Facets:
        """Triangles for the gaps between the `front` ones. They may use the loose vertices."""
        edges = border_edges(front)
        unattached = np.ones(len(view.points), bool)
        unattached[front] = False
        triangles = _triangulate(view.points, np.concatenate([edges.ravel(), loose[unattached[loose]]]), edges)
        triangles = triangles[outside_borders(triangles, edges) & within_view(view.points, triangles, *view.extent)]
        seams = Facets.of(self.vertices.table, triangles, view.eye)
        return seams[self._plausible(seams)]

    def _append_where_bare(self, view: View, seams: Facets, planes: Array) -> None:
        if len(seams) == 0:
            return
        rows = np.flatnonzero(within_view(view.points, self.triangles, *_extent(view.points[seams.triangles.ravel()])))
        others = Facets.of(self.vertices.table, self.triangles.take(rows, axis=0), view.eye)
        pairs = overlaps(view.points, seams.triangles, others.triangles)
        bare = np.ones(len(seams), bool)
        bare[pairs.first[_rivals(pairs, seams, planes, others, self.plane_ids[rows])]] = False
        self._append(seams.triangles[bare], planes[bare])

    def _plausible(self, facets: Facets) -> Array:
        """Which triangles would do if they lay on a plane."""
        return (
            (facets.longest_m < _PLANE_EDGE_GAIN * self._max_edge_m)
            & (facets.widths_m > np.maximum(_MIN_SEAM_ASPECT * facets.longest_m, _MIN_WIDTH_M))
            & (facets.facing > _MIN_FACING_ON_PLANE)
        )

    def _sound(self, facets: Facets, planes: Array, min_aspect: float) -> Array:
        """Which plausible triangles will do. Those that span a jump in depth are long, sharp and seen edge-on."""
        return (planes != NO_PLANE) | (
            (facets.longest_m < self._max_edge_m)
            & (facets.widths_m > min_aspect * facets.longest_m)
            & (facets.facing > _MIN_FACING)
        )

    def _deformed(self, facets: Facets, planes: Array) -> Array:
        """Which triangles have been stretched or folded over by their corners' moves, or outlived their plane."""
        limits_m = self._max_edge_m * np.where(planes == NO_PLANE, 1.0, _PLANE_EDGE_GAIN)
        thin = facets.widths_m < np.where(facets.facing < 0.0, 3.0, 0.5) * _MIN_WIDTH_M
        return thin | (facets.longest_m > 1.25 * limits_m)

    def _refuted(self, view: View, facets: Facets, witnesses: Array) -> Array:
        margins_m = _REFUTED_M + 3.0 * self.vertices.table[witnesses, SIGMA]
        return contradicted(view.points, facets.triangles, facets.facing.copy(), witnesses, margins_m)


def _compete(
    view: View, fresh: Facets, fresh_planes: Array, old_planes: Array, refuted: Array
) -> tuple[Array, Array, Array]:
    """Masks of the fresh triangles that win their place, the old ones that they beat, and the old ones out of sight."""
    old = view.old
    pairs = overlaps(view.points, fresh.triangles, old.triangles)
    rivals = _rivals(pairs, fresh, fresh_planes, old, old_planes) & ~refuted[pairs.second]
    i, j = pairs.first[rivals], pairs.second[rivals]
    # What reaches behind the camera could not be patched up again.
    replaceable = _projectable(view.points)[old.triangles].all(axis=1)
    old_errors = np.where(replaceable, _MUST_BEAT * _expected_errors(old, old_planes), -np.inf)
    gains = (old_errors[j] - _expected_errors(fresh, fresh_planes)[i]) * pairs.shares[rivals]
    wins = np.bincount(i, gains, len(fresh)) >= 0.0
    beaten = np.zeros(len(old), bool)
    beaten[j[wins[i]]] = True
    hidden = old.facing < 0.0
    hidden[pairs.second[(pairs.gaps_m > 0.0) & (pairs.shares > _SLIGHT_SHARE)]] = True
    hidden[j] = False
    return wins, beaten, hidden


def _extent(points: Array) -> tuple[float, float, float]:
    x, y, z = points.T
    return 1.05 * np.abs(x / z).max(), 1.05 * np.abs(y / z).max(), z.max() + 1.0


def _distinct(rows: Array, count: int) -> Array:
    present = np.zeros(count, bool)
    present[rows] = True
    return np.flatnonzero(present)


def _projectable(points: Array) -> Array:
    return points[:, 2] > np.maximum(NEAR_M, np.hypot(points[:, 0], points[:, 1]) / _MAX_RAY)


def _triangulate(points: Array, rows: Array, edges: Array) -> Array:
    """Triangulate some vertices in the image. Rows, edges and the result all index `points`."""
    rows = _distinct(rows, len(points))
    rows = rows[_projectable(points[rows])]
    places = np.full(len(points), -1)
    places[rows] = np.arange(len(rows))
    edges = places[edges]
    return rows[triangulate(points[rows, :2] / points[rows, 2:], edges[(edges[:, 0] >= 0) & (edges[:, 1] >= 0)])]


def _expected_errors(facets: Facets, planes: Array) -> Array:
    """How far a triangle is likely to be from the truth: its corners' noise, and the shape that it cuts across."""
    on_plane = 0.25 * facets.sigmas_m + _ERROR_PER_EDGE_ON_PLANE * np.maximum(facets.longest_m, _FINE_ON_PLANE_M)
    return np.where(
        planes == NO_PLANE, facets.sigmas_m + _ERROR_PER_EDGE * np.maximum(facets.longest_m, _FINE_M), on_plane
    )


def _rivals(pairs: Overlaps, first: Facets, first_planes: Array, second: Facets, second_planes: Array) -> Array:
    """Which overlapping pairs stand for the same piece of surface."""
    i, j = pairs.first, pairs.second
    cosines = np.einsum("ij,ij->i", first.normals[i], second.normals[j])
    both_on_planes = (first_planes[i] != NO_PLANE) & (second_planes[j] != NO_PLANE)
    return (
        (np.abs(pairs.gaps_m) < SAME_SURFACE_M + SAME_SURFACE_PER_M * pairs.depths_m)
        & (cosines > np.where(both_on_planes, 0.5, -0.5))
        & (pairs.shares * first.areas_m2[i] > _SLIGHT_SHARE * np.minimum(first.areas_m2[i], second.areas_m2[j]))
    )
