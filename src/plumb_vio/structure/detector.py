"""The mesh detector: keyframes in; the scene's mesh, planes and landmarks out."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.records import Array, Correction, Keyframe, Planes
from plumb_vio.settings import Settings
from plumb_vio.structure.drift import Drift, moved, scale_of, turned
from plumb_vio.structure.flatten import flattened
from plumb_vio.structure.grid import matches
from plumb_vio.structure.landmarks import LandmarkMap
from plumb_vio.structure.members import NO_MEMBERS, members
from plumb_vio.structure.plane_map import PlaneMap
from plumb_vio.structure.shapes import NO_PLANE, Landmarks, Mesh
from plumb_vio.structure.surface import Surface, View

_KEYFRAMES_A_VIEW = 2
_KEPT_SHARE = 0.5
_FEW_POINTS = 80  # with fewer a view is cheap, and each one counts
_POINTS_A_LINE = 4
_VIEWS_AT_REST = 3  # one for each kind of plane
_KEYFRAMES_AFTER_RESET = 6  # time to be located again, before views from the wrong place refute the mesh
_UNNOTICED_M = 0.005  # moves are saved up until one is larger


class _Schedule:
    """Consecutive keyframes show much the same, so not all are triangulated, and at rest soon none."""

    def __init__(self) -> None:
        self._meshed_ids = np.zeros(0, np.int64)
        self._waited = self._views_left = self._resets = 0

    def is_due(self, keyframe: Keyframe, urgent: bool) -> bool:
        if keyframe.resets > self._resets:
            self._waited = -_KEYFRAMES_AFTER_RESET
        self._waited, self._resets = self._waited + 1, keyframe.resets
        if keyframe.is_new_view:
            self._views_left = _VIEWS_AT_REST
        ids = keyframe.point_ids[np.isfinite(keyframe.point_rays[:, 0])]
        changed = len(matches(ids, self._meshed_ids)[0]) < _KEPT_SHARE * len(ids)
        sparse = len(ids) + _POINTS_A_LINE * np.count_nonzero(np.isfinite(keyframe.line_rays[:, 0, 0])) < _FEW_POINTS
        is_wanted = urgent or changed or sparse or self._waited >= _KEYFRAMES_A_VIEW
        if self._views_left == 0 or self._waited <= 0 or not is_wanted:
            return False
        self._meshed_ids, self._waited, self._views_left = ids, 0, self._views_left - 1
        return True


class MeshDetector:
    """What `add` returns is in the smoother's world. All other results are in the map."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._camera = rig.cameras[0]
        self._finds_planes = settings.planes.enabled
        self._surface = Surface(settings.mesh)
        self._planes = PlaneMap(self._surface, settings.mesh.max_edge_m, z_is_up=rig.has_imu)
        self._landmarks = LandmarkMap(settings.mesh.max_sigma_m)
        self._schedule = _Schedule()
        self._drift = Drift()
        self._members = NO_MEMBERS, NO_MEMBERS
        self._stamp_ns = 0

    def add(self, keyframe: Keyframe, labels: Array | None = None) -> Planes | None:
        """Take in a keyframe and return the planes for the smoother, or None if they are switched off.

        `labels` is an integer image of the left camera, at any size, with one positive value for each plane.
        """
        last_ns, self._stamp_ns = self._stamp_ns, keyframe.stamp_ns
        self._landmarks.add(keyframe)
        if (self._drift.correction.stamps_ns[-1:] > last_ns).any():  # the loop closer was ahead
            self._follow_loops()
        self._surface.vertices.follow(keyframe)
        self._planes.follow(keyframe)
        if self._schedule.is_due(keyframe, urgent=labels is not None):
            self._add_view(keyframe, labels)
        return self._planes_in_world() if self._finds_planes else None

    def correct(self, correction: Correction) -> None:
        """Move what is kept with the keyframes that made it. What then proves to have been seen twice is kept once."""
        self._drift.correction = correction
        self._follow_loops()

    def mesh(self) -> Mesh:
        """The scene's mesh, flattened onto its planes."""
        surface, planes = self._surface, self._planes_in_world()
        rows, found = matches(surface.plane_ids, planes.ids)
        places, plane_ids = np.full((2, len(surface.triangles)), NO_PLANE)
        places[rows], plane_ids[rows] = found, planes.ids[found]
        vertices = flattened(surface.vertices.table, surface.triangles, places, planes.planes)
        return Mesh(moved(self._map_T_world, vertices), surface.triangles.copy(), plane_ids)

    def planes(self) -> Planes:
        """The planes, with normals towards the side that was seen and areas of the triangles on them."""
        found, map_T_world = self._planes_in_world(), self._map_T_world
        normals, centres = turned(map_T_world, found.planes[:, :3]), moved(map_T_world, found.centres)
        planes = np.column_stack([normals, (normals * centres).sum(axis=1)])
        areas_m2 = scale_of(map_T_world) ** 2 * self._surface.areas_m2(found.ids)
        return replace(found, planes=planes, centres=centres, areas_m2=areas_m2)

    def outlines(self) -> dict[int, Array]:
        """By id, each plane's (k, 3) convex outline, counter-clockwise about its normal."""
        map_T_world = self._map_T_world
        return {plane_id: moved(map_T_world, patch.outline) for plane_id, patch in self._planes.confirmed().items()}

    def landmarks(self) -> Landmarks:
        kept = self._landmarks.landmarks()
        return Landmarks(moved(self._map_T_world, kept.points), moved(self._map_T_world, kept.lines))

    @property
    def _map_T_world(self) -> Array:
        return self._drift.map_T_world(self._stamp_ns)

    def _planes_in_world(self) -> Planes:
        points, lines = self._members
        return replace(self._planes.record(self._stamp_ns), point_members=points, line_members=lines)

    def _follow_loops(self) -> None:
        moves, surface = self._drift.pending(self._stamp_ns), self._surface
        if len(surface.triangles) and surface.vertices.largest_step_m(moves) < _UNNOTICED_M:
            return
        self._drift.settle(self._stamp_ns)
        self._members = NO_MEMBERS, NO_MEMBERS
        self._landmarks.move(moves)
        surface.move(moves)
        self._planes.move(moves)
        if surface.unfold(self._planes.planes_of):
            self._landmarks.thin_lines()
        surface.drop_unused_vertices()

    def _add_view(self, keyframe: Keyframe, labels: Array | None) -> None:
        sighting = self._surface.sight(keyframe)
        view = self._surface.view(keyframe.world_T_camera, sighting)
        self._members = NO_MEMBERS, NO_MEMBERS
        if view is not None and self._finds_planes:
            plane_ids = self._planes.search(view, None if labels is None else self._regions(view, labels))
            self._surface.merge(view, plane_ids, self._planes.planes_of)
            self._planes.refine()
            known = self._planes.record(keyframe.stamp_ns)
            plane_ids[np.isin(plane_ids, self._planes.doubted())] = NO_PLANE
            self._members = members(self._surface.vertices, sighting, view.fresh, plane_ids, known.ids, known.planes)
        elif view is not None:
            self._surface.merge(view, self._planes.planes_of(view.fresh), self._planes.planes_of)
        self._surface.drop_unused_vertices()

    def _regions(self, view: View, labels: Array) -> Array:
        """The label of each fresh triangle, or 0 unless its corners all have the same."""
        corners = view.points[view.fresh.triangles.ravel()]
        pixels = self._camera.pixels(corners[:, :2] / corners[:, 2:])
        size = np.array(labels.shape[::-1])
        x, y = np.clip((pixels + 0.5) * size / (self._camera.width, self._camera.height), 0, size - 1).astype(int).T
        found = labels[y, x].reshape(-1, 3).astype(np.int64)
        return np.where((found == found[:, :1]).all(axis=1), found[:, 0], 0)
