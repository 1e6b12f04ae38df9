"""The scene's mesh, kept in one layer.

A view's triangles compete with the old ones that lie on the same surface, and those with the smaller expected error
stay. A second triangulation, held to the borders of what stayed, closes the seams. Where a loop
lays one part of the mesh on another, the older stays, and the seams are closed in the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.rays import rays_of
from plumb_vio.geometry.transforms import moved
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.settings.structure import MeshSettings
from plumb_vio.structure.grid import matches
from plumb_vio.structure.mesh.duplicates import EXTENT, cameras_before, displaced
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.overlap import (
    SAME_SURFACE_M,
    SAME_SURFACE_PER_M,
    Overlaps,
    contradicted,
    overlaps,
    within_view,
)
from plumb_vio.structure.mesh.triangulation import border_edges, outside_borders, triangulate
from plumb_vio.structure.mesh.vertices import NEAR_M, SHIFT, SIGMA, Vertices, VisibleVertices
from plumb_vio.structure.saved import SavedStructure
from plumb_vio.structure.shapes import NO_PLANE

_PLANE_EDGE_GAIN = 4.0
_MIN_FACING = 0.45  # a cosine
_MIN_FACING_ON_PLANE = 0.1
_MIN_ASPECT = 0.1  # width over length
_MIN_SEAM_ASPECT = 0.03
_MIN_WIDTH_M = 0.01
_MAX_RAY = 6.0  # 80 degrees off the axis
_SLIGHT_SHARE = 0.003
_HYSTERESIS = 0.9  # a margin, or equally good triangles would replace each other for ever
_CONTRADICTION_M = 0.05
_TORN_M = 0.3
_DUPLICATE_SHARE = 0.05
_ERROR_PER_EDGE = 0.1
_ERROR_PER_EDGE_ON_PLANE = 0.01
# Edges shorter than these count as no better, or every visit would refine the mesh further.
_FINE_M = 0.2
_FINE_ON_PLANE_M = 0.6


@dataclass(frozen=True)
class MeshView:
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

    def observe(self, keyframe: Keyframe) -> VisibleVertices:
        visible = self.vertices.observe(keyframe)
        self.triangles = visible.replacements[self.triangles]
        return visible

    def view(self, world_T_camera: Array, visible: VisibleVertices) -> MeshView | None:
        """Triangulate what a keyframe sees, and keep what could be a surface. None if nothing could."""
        table = self.vertices.table
        eye = world_T_camera[:3, 3].copy()
        points = (self.vertices.positions - eye) @ world_T_camera[:3, :3]
        triangles = _triangulate(points, visible.representatives, visible.edges)
        fresh = Facets.of(table, triangles, eye)
        fresh = fresh[self._plausible(fresh)]
        if len(fresh) == 0:
            return None
        extent = _extent(points[visible.rows])
        rows = np.flatnonzero(within_view(points, self.triangles, *extent))
        return MeshView(eye, points, extent, fresh, Facets.of(table, self.triangles.take(rows, axis=0), eye), rows)

    def merge(self, view: MeshView, fresh_planes: Array, planes_of: Callable[[Facets], Array]) -> None:
        """Take in a view. `planes_of` tells on which plane each of some further triangles lies."""
        is_good = self._acceptable(view.fresh, fresh_planes, _MIN_ASPECT)
        fresh = view.fresh[is_good]
        fresh_planes = fresh_planes[is_good]
        old = view.old
        old_planes = self.plane_ids[view.old_rows]
        observed = _distinct(fresh.triangles, len(view.points))
        is_contradicted = self._contradicted(view, old, observed) | self._deformed(old, old_planes)
        wins, beaten, hidden = _select(view, fresh, fresh_planes, old_planes, is_contradicted)

        self._remove(view.old_rows[beaten | is_contradicted])
        self._append(fresh.triangles[wins], fresh_planes[wins])

        front = np.concatenate([old.triangles[~(beaten | is_contradicted | hidden)], fresh.triangles[wins]])
        seams = self._seams(view, front, np.concatenate([old.triangles[beaten].ravel(), observed]))
        planes = planes_of(seams)
        is_good = self._acceptable(seams, planes, _MIN_SEAM_ASPECT) & ~self._contradicted(view, seams, observed)
        self._append_in_gaps(view, seams[is_good], planes[is_good])

    def move(self, moves: Correction) -> None:
        """Follow a loop. Triangles that joined what now proves to lie far apart are dropped."""
        stamps_ns = self.vertices.stamps_ns[self.triangles]
        corners = self.vertices.positions[self.triangles[:, 0]]
        first, last = (moved(moves.at(each), corners) for each in (stamps_ns.min(axis=1), stamps_ns.max(axis=1)))
        self._remove(np.flatnonzero(np.linalg.norm(first - last, axis=1) > _TORN_M))
        self.vertices.move(moves)

    def remove_duplicates(self, planes_of: Callable[[Facets], Array]) -> bool:
        """Leave one layer where moves have laid several on each other. Returns whether there was any to search."""
        table = self.vertices.table
        is_displaced = displaced(table)
        table[is_displaced, SHIFT:] = 0.0
        facets = Facets.of(table, self.triangles[is_displaced[self.triangles].any(axis=1)], np.zeros(3))
        for world_T_camera in cameras_before(facets):
            self._remove_duplicates_before(world_T_camera, planes_of)
        return len(facets) > 0

    def prepend(self, saved: SavedStructure, stamp_ns: int) -> None:
        """Add a saved mesh as the oldest part of this one."""
        self.vertices.prepend(saved.mesh.vertices, saved.bearings, saved.sigmas_m, stamp_ns)
        self.triangles = np.concatenate([saved.mesh.triangles, self.triangles + len(saved.mesh.vertices)])
        self.plane_ids = np.concatenate([saved.mesh.plane_ids, self.plane_ids])

    def areas_m2(self, plane_ids: Array) -> Array:
        """Of the triangles on each of some planes, whose ids ascend."""
        rows, places = matches(self.plane_ids, plane_ids)
        facets = Facets.of(self.vertices.table, self.triangles.take(rows, axis=0), np.zeros(3))
        return np.bincount(places, facets.areas_m2, len(plane_ids))

    def drop_unused_vertices(self) -> None:
        self.triangles = self.vertices.keep_only(self.triangles)

    def _remove_duplicates_before(self, world_T_camera: Array, planes_of: Callable[[Facets], Array]) -> None:
        eye = world_T_camera[:3, 3].copy()
        points = (self.vertices.positions - eye) @ world_T_camera[:3, :3]
        rows = np.flatnonzero(within_view(points, self.triangles, *EXTENT))
        rows = rows[_projectable(points)[self.triangles[rows]].all(axis=1)]
        facets = Facets.of(self.vertices.table, self.triangles[rows], eye)
        rows = rows[facets.facing > _MIN_FACING]
        facets = facets[facets.facing > _MIN_FACING]
        planes = self.plane_ids[rows]
        pairs = overlaps(points, facets.triangles, facets.triangles)
        duplicates = _same_surface(pairs, facets, planes, facets, planes) & (pairs.first > pairs.second)
        duplicates &= np.abs(pairs.gaps_m) < SAME_SURFACE_M
        smaller = np.minimum(facets.areas_m2[pairs.first], facets.areas_m2[pairs.second])
        duplicates &= pairs.shares * facets.areas_m2[pairs.first] > _DUPLICATE_SHARE * smaller
        if not duplicates.any():
            return
        lost = np.zeros(len(rows), bool)
        lost[pairs.first[duplicates]] = True
        self._remove(rows[lost])
        loose = facets.triangles[lost].ravel()
        beside = np.isin(facets.triangles, loose).sum(axis=1) > 0
        beside[pairs.second[duplicates]] = True
        view = MeshView(eye, points, EXTENT, facets[lost], facets, rows)
        seams = self._seams(view, facets.triangles[beside & ~lost], loose)
        seam_planes = planes_of(seams)
        pairs = overlaps(points, seams.triangles, view.fresh.triangles)
        # With no landmarks to speak against it, a seam could close a real opening.
        were_meshed = np.bincount(pairs.first, pairs.shares * (np.abs(pairs.gaps_m) < SAME_SURFACE_M), len(seams)) > 0.5
        is_good = were_meshed & self._acceptable(seams, seam_planes, _MIN_SEAM_ASPECT)
        self._append_in_gaps(view, seams[is_good], seam_planes[is_good])

    def _remove(self, rows: Array) -> None:
        keep = np.ones(len(self.triangles), bool)
        keep[rows] = False
        self.triangles = self.triangles.compress(keep, axis=0)
        self.plane_ids = self.plane_ids[keep]

    def _append(self, triangles: Array, planes: Array) -> None:
        self.triangles = np.concatenate([self.triangles, triangles])
        self.plane_ids = np.concatenate([self.plane_ids, planes])

    def _seams(self, view: MeshView, front: Array, loose: Array) -> Facets:
        """Triangles for the gaps between the `front` ones. They may use the loose vertices."""
        edges = border_edges(front)
        unattached = np.ones(len(view.points), bool)
        unattached[front] = False
        triangles = _triangulate(view.points, np.concatenate([edges.ravel(), loose[unattached[loose]]]), edges)
        triangles = triangles[outside_borders(triangles, edges) & within_view(view.points, triangles, *view.extent)]
        seams = Facets.of(self.vertices.table, triangles, view.eye)
        return seams[self._plausible(seams)]

    def _append_in_gaps(self, view: MeshView, seams: Facets, planes: Array) -> None:
        if len(seams) == 0:
            return
        rows = np.flatnonzero(within_view(view.points, self.triangles, *_extent(view.points[seams.triangles.ravel()])))
        others = Facets.of(self.vertices.table, self.triangles.take(rows, axis=0), view.eye)
        pairs = overlaps(view.points, seams.triangles, others.triangles)
        is_gap = np.ones(len(seams), bool)
        is_gap[pairs.first[_same_surface(pairs, seams, planes, others, self.plane_ids[rows])]] = False
        self._append(seams.triangles[is_gap], planes[is_gap])

    def _plausible(self, facets: Facets) -> Array:
        """Which triangles would do if they lay on a plane."""
        return (
            (facets.longest_m < _PLANE_EDGE_GAIN * self._max_edge_m)
            & (facets.widths_m > np.maximum(_MIN_SEAM_ASPECT * facets.longest_m, _MIN_WIDTH_M))
            & (facets.facing > _MIN_FACING_ON_PLANE)
        )

    def _acceptable(self, facets: Facets, planes: Array, min_aspect: float) -> Array:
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

    def _contradicted(self, view: MeshView, facets: Facets, observed: Array) -> Array:
        margins_m = _CONTRADICTION_M + 3.0 * self.vertices.table[observed, SIGMA]
        return contradicted(view.points, facets.triangles, facets.facing.copy(), observed, margins_m)


def _select(
    view: MeshView, fresh: Facets, fresh_planes: Array, old_planes: Array, is_contradicted: Array
) -> tuple[Array, Array, Array]:
    """Masks of the fresh triangles that are kept, the old ones that they replace, and the hidden old ones."""
    old = view.old
    pairs = overlaps(view.points, fresh.triangles, old.triangles)
    is_same = _same_surface(pairs, fresh, fresh_planes, old, old_planes) & ~is_contradicted[pairs.second]
    i, j = pairs.first[is_same], pairs.second[is_same]
    # What reaches behind the camera could not be patched up again.
    replaceable = _projectable(view.points)[old.triangles].all(axis=1)
    old_errors = np.where(replaceable, _HYSTERESIS * _expected_errors(old, old_planes), -np.inf)
    gains = (old_errors[j] - _expected_errors(fresh, fresh_planes)[i]) * pairs.shares[is_same]
    wins = np.bincount(i, gains, len(fresh)) >= 0.0
    beaten = np.zeros(len(old), bool)
    beaten[j[wins[i]]] = True
    hidden = old.facing < 0.0
    hidden[pairs.second[(pairs.gaps_m > 0.0) & (pairs.shares > _SLIGHT_SHARE)]] = True
    hidden[j] = False
    return wins, beaten, hidden


def _extent(points: Array) -> tuple[float, float, float]:
    half_x, half_y = 1.05 * np.abs(rays_of(points)).max(axis=0)
    return half_x, half_y, points[:, 2].max() + 1.0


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
    return rows[triangulate(rays_of(points[rows]), edges[(edges[:, 0] >= 0) & (edges[:, 1] >= 0)])]


def _expected_errors(facets: Facets, planes: Array) -> Array:
    """How far a triangle is likely to be from the truth: its corners' noise, and the shape that it cuts across."""
    on_plane = 0.25 * facets.sigmas_m + _ERROR_PER_EDGE_ON_PLANE * np.maximum(facets.longest_m, _FINE_ON_PLANE_M)
    return np.where(
        planes == NO_PLANE, facets.sigmas_m + _ERROR_PER_EDGE * np.maximum(facets.longest_m, _FINE_M), on_plane
    )


def _same_surface(pairs: Overlaps, first: Facets, first_planes: Array, second: Facets, second_planes: Array) -> Array:
    """Which overlapping pairs stand for the same piece of surface."""
    i, j = pairs.first, pairs.second
    cosines = np.einsum("ij,ij->i", first.normals[i], second.normals[j])
    both_on_planes = (first_planes[i] != NO_PLANE) & (second_planes[j] != NO_PLANE)
    return (
        (np.abs(pairs.gaps_m) < SAME_SURFACE_M + SAME_SURFACE_PER_M * pairs.depths_m)
        & (cosines > np.where(both_on_planes, 0.5, -0.5))
        & (pairs.shares * first.areas_m2[i] > _SLIGHT_SHARE * np.minimum(first.areas_m2[i], second.areas_m2[j]))
    )
