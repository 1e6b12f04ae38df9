"""The known planes: found, refined as the mesh grows on them, merged, and dropped when it leaves them."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from plumb_vio.geometry.transforms import moved, turned
from plumb_vio.records import Array, Correction, Keyframe, Planes
from plumb_vio.structure.drift import middle_ns
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.surface import MeshView, Surface
from plumb_vio.structure.planes.fit import NEAR_PLANE, OFF_PLANES, REACH, Patch, axes_of, is_flat, lying_on, refit
from plumb_vio.structure.planes.members import NO_MEMBERS
from plumb_vio.structure.planes.search import MIN_SUPPORT, PlaneSearch, support
from plumb_vio.structure.saved import SavedStructure
from plumb_vio.structure.shapes import NO_PLANE

_PARALLEL_COSINE = np.cos(np.radians(6.0))
_SAME_BESIDE_M = 0.03  # planes side by side are one if they are this close
_SAME_OVER_M = 0.1  # and so is one over another: a poster, or the same wall after drift
_MIN_FILL = 0.35  # of a small plane's outline: two edges of different things span a plane too, but leave it empty
_MAX_FAILURES = 3
_REFIT_EVERY = 6  # views
_NEGLIGIBLE_M = 0.02  # a plane whose vertices move less keeps its triangles, and meets no other


@dataclass
class _Plane:
    patch: Patch
    area_m2: float = 0.0  # of its triangles
    confirmed: bool = False  # it has passed a test on its triangles in the mesh
    failures: int = 1  # tests failed since; with any it gets no members
    estimate: Array | None = None  # the smoother's, while the plane is one of its variables


class PlaneMap:
    """Owns the planes, and keeps the surface's `plane_ids` true to them."""

    def __init__(self, surface: Surface, max_edge_m: float, z_is_up: bool) -> None:
        self._surface = surface
        self._max_edge_m = max_edge_m
        self._z_is_up = z_is_up
        self._planes: dict[int, _Plane] = {}
        self._due: set[int] = set()  # to be fitted again
        self._next_id = self._views = 0
        self._random = np.random.default_rng(0)
        self._pack()

    def follow(self, keyframe: Keyframe) -> None:
        """Move planes to the smoother's estimates."""
        for plane in self._planes.values():
            plane.estimate = None
        self._next_id = max(self._next_id, keyframe.plane_ids.max(initial=-1).item() + 1)  # after a restart
        for plane_id, estimate in zip(keyframe.plane_ids.tolist(), keyframe.planes, strict=True):
            if (known := self._planes.get(plane_id)) and np.isfinite(estimate).all():
                known.estimate = estimate if estimate[:3] @ known.patch.normal > 0.0 else -estimate
                known.patch = known.patch.moved_to(known.estimate)

    def move(self, moves: Correction) -> None:
        """Follow the surface's vertices, which have made these moves, and merge the planes that now are one."""
        moved_ids = [plane_id for plane_id in list(self._planes) if self._move(plane_id, moves)]
        for plane_id in moved_ids:
            while plane_id in self._planes and self._merge(plane_id):
                pass
        self._pack()

    def prepend(self, saved: SavedStructure, stamp_ns: int) -> None:
        """Add a saved mesh to the surface. Its planes keep their ids, and absorb those that prove to be the same."""
        offset = int(saved.plane_ids.max(initial=-1)) + 1
        own = {plane_id + offset: plane for plane_id, plane in self._planes.items()}
        self._surface.plane_ids[self._surface.plane_ids != NO_PLANE] += offset
        self._surface.prepend(saved, stamp_ns)
        patches = zip(saved.patches().items(), saved.record().areas_m2.tolist(), strict=True)
        self._planes = {i: _Plane(patch, area_m2, confirmed=True, failures=0) for (i, patch), area_m2 in patches} | own
        self._next_id += offset
        for plane_id, plane in own.items():
            plane.estimate = None
            if plane_id in self._planes:
                self._merge(plane_id)
        self._pack()

    def planes_of(self, facets: Facets) -> Array:
        """The id of the plane that each triangle lies on, among the planes as the last search left them."""
        return self._ids[self._lying_on(facets)]

    def search(self, view: MeshView, labels: Array | None) -> Array:
        """Look for new planes, one kind a view, and return the planes of the view's fresh triangles.

        `labels` are those triangles' regions, where the user has a segmentation.
        """
        self._views += 1
        self._pack()
        facets = view.fresh + view.old
        places = self._lying_on(facets)
        free = (places == OFF_PLANES) & (facets.facing > 0.0)
        search = PlaneSearch(self._surface.vertices, facets[free], view.eye, self._random, self._z_is_up)
        kind = self._views % 3
        axes = self._upright_axes()
        found = search.horizontal(axes) if kind == 1 else search.vertical(axes) if kind == 2 else iter(())
        if labels is not None:
            found = chain(search.in_labelled_regions(np.pad(labels, (0, len(view.old)))[free]), found)
        elif kind == 0:
            found = search.in_grown_regions()
        known = self._next_id
        for patch in found:
            if not any(_are_same_plane(other.patch, patch) for other in self._planes.values()):
                self._planes[self._next_id] = _Plane(patch)
                self._next_id += 1
        if self._next_id > known:
            self._pack()
            places = self._lying_on(facets)
        fresh_planes, old_planes = np.split(self._ids[places], [len(view.fresh)])
        # PendingCorrection moves a plane off its older triangles. They stay on it while they are near it.
        settled = places[len(view.fresh) :] != NEAR_PLANE
        self._surface.plane_ids[view.old_rows[settled]] = old_planes[settled]
        self._due = self._outgrown(view.fresh, places[: len(view.fresh)]) | {
            plane_id
            for plane_id in self._ids[np.flatnonzero(np.bincount(places[places >= 0]))].tolist()
            if (plane_id + self._views) % _REFIT_EVERY == 0
        }
        return fresh_planes

    def refine(self) -> None:
        """Fit the planes that are due to their triangles again, and merge those that prove to be one."""
        for plane_id, plane in list(self._planes.items()):
            if plane_id in self._planes and (plane_id in self._due or plane.failures):
                self._refit(plane_id)
                if plane_id in self._planes:
                    self._merge(plane_id)

    def confirmed(self) -> dict[int, Patch]:
        return {plane_id: plane.patch for plane_id, plane in self._planes.items() if plane.confirmed}

    def failing(self) -> list[int]:
        return [plane_id for plane_id, plane in self._planes.items() if plane.failures]

    def record(self, stamp_ns: int) -> Planes:
        """The confirmed planes, by ascending id, without members."""
        patches = self.confirmed()
        return Planes(
            stamp_ns,
            ids=np.array(list(patches), np.int64),
            planes=np.array([patch.plane for patch in patches.values()]).reshape(-1, 4),
            centres=np.array([patch.centre for patch in patches.values()]).reshape(-1, 3),
            areas_m2=np.array([self._planes[plane_id].area_m2 for plane_id in patches]),
            point_members=NO_MEMBERS,
            line_members=NO_MEMBERS,
        )

    def _upright_axes(self) -> Array:
        """Without gravity, the largest plane stands in for the floor: most others are along it or across it."""
        if self._z_is_up or not self._planes:
            return np.eye(3)
        return axes_of(max(self._planes.values(), key=lambda plane: plane.area_m2).patch.normal)

    def _move(self, plane_id: int, moves: Correction) -> bool:
        """Move a plane as most of its vertices have, and fit it to them. Returns whether it moved noticeably."""
        known = self._planes[plane_id]
        surface = self._surface
        vertices = self._surface.vertices
        own = np.flatnonzero(surface.plane_ids == plane_id)
        rows = np.unique(surface.triangles[own])
        if len(rows) <= 3:
            self._replace(plane_id, NO_PLANE)
            return False
        stamps_ns = vertices.stamps_ns[rows]
        outline = known.patch.outline
        normal = turned(moves.at(middle_ns(stamps_ns))[0], known.patch.normal)
        plane = np.append(normal, np.median(vertices.positions[rows] @ normal))
        has_moved = bool(
            np.abs(moved(moves.at(np.unique(stamps_ns))[:, None], outline) - outline).max() > _NEGLIGIBLE_M
        )
        for _ in range(3 if has_moved else 1):
            plane = refit(vertices.table, rows, plane, self._z_is_up)
        if has_moved:
            heights = vertices.positions[surface.triangles[own]] @ plane[:3] - plane[3]
            left = np.abs(heights).max(axis=1) > _SAME_OVER_M
            surface.plane_ids[own[left]] = NO_PLANE
            rows = rows if left.all() else np.unique(surface.triangles[own[~left]])
        known.patch = Patch.around(vertices.positions[rows], plane[:3], plane[3])
        known.estimate = None
        return has_moved

    def _lying_on(self, facets: Facets) -> Array:
        return lying_on(self._surface.vertices.table, facets.triangles, facets.measures, *self._packed)

    def _outgrown(self, facets: Facets, places: Array) -> set[int]:
        """The planes that have triangles well beyond their outlines."""
        _, bounds, limits = self._packed
        centres = facets.centres[places >= 0]
        places = places[places >= 0]
        beyond = np.einsum("ikj,ij->ki", bounds[places, :, :3], centres) - bounds[places, :, 3].T
        return set(self._ids[places[beyond.max(axis=0) > 0.3 * limits[places, REACH]]].tolist())

    def _pack(self) -> None:
        """Lay the planes out for `lying_on`."""
        patches = [plane.patch for plane in self._planes.values()]
        self._ids = np.array([*self._planes, NO_PLANE, NO_PLANE], np.int64)  # for NEAR_PLANE and OFF_PLANES
        self._packed = (
            np.array([patch.plane for patch in patches]).reshape(-1, 4),
            np.array([patch.bounds for patch in patches]).reshape(-1, 8, 4),
            np.array([(patch.reach_m, max(self._max_edge_m, 2.0 * patch.size_m)) for patch in patches]).reshape(-1, 2),
        )

    def _refit(self, plane_id: int) -> None:
        known = self._planes[plane_id]
        vertices = self._surface.vertices
        triangles = self._surface.triangles.compress(self._surface.plane_ids == plane_id, axis=0)
        rows = np.flatnonzero(np.bincount(triangles.ravel()))
        holds = len(rows) > 3
        if holds:
            plane = known.patch.plane
            if known.estimate is None:
                plane = refit(vertices.table, rows, plane, self._z_is_up)
            known.patch = Patch.around(vertices.positions[rows], plane[:3], plane[3])
            known.area_m2 = float(Facets.of(vertices.table, triangles, known.patch.centre).areas_m2.sum())
            holds = (
                known.area_m2 > min(_MIN_FILL * known.patch.size_m**2, 1.0)
                and support(vertices, rows, plane) >= MIN_SUPPORT * 0.8
                and is_flat(vertices.table, rows, known.patch)
            )
        known.failures = 0 if holds else known.failures + 1
        known.confirmed |= holds
        if known.failures >= _MAX_FAILURES:
            self._replace(plane_id, NO_PLANE)

    def _merge(self, plane_id: int) -> bool:
        plane = self._planes[plane_id]
        for other_id, other in self._planes.items():
            if other_id != plane_id and _are_same_plane(plane.patch, other.patch):
                # The smoother's variable lives on, or else the older id.
                kept, lost = sorted((plane_id, other_id), key=lambda i: (self._planes[i].estimate is None, i))
                if self._planes[kept].estimate is None:
                    self._planes[kept].patch = max(plane.patch, other.patch, key=lambda patch: patch.size_m)
                self._replace(lost, kept)
                self._refit(kept)
                return True
        return False

    def _replace(self, plane_id: int, replacement: int) -> None:
        del self._planes[plane_id]
        self._surface.plane_ids[self._surface.plane_ids == plane_id] = replacement


def _are_same_plane(first: Patch, second: Patch) -> bool:
    if first.normal @ second.normal < _PARALLEL_COSINE:
        return False
    large, small = (first, second) if first.size_m >= second.size_m else (second, first)
    distance = abs((small.centre - large.centre) @ large.normal)
    if distance > _SAME_OVER_M:
        return False
    return large.gap_m(small.centre[None]) < 0.0 or (
        distance < _SAME_BESIDE_M and large.gap_m(small.outline) < large.reach_m + small.reach_m
    )
