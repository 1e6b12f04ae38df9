"""A mesh and its planes, built view by view."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import rays_of
from plumb_vio.records import Array, Correction, Keyframe, Planes
from plumb_vio.settings import Settings
from plumb_vio.structure.grid import matches
from plumb_vio.structure.mesh.surface import MeshView, Surface
from plumb_vio.structure.planes.members import NO_MEMBERS, members
from plumb_vio.structure.planes.plane_map import PlaneMap
from plumb_vio.structure.saved import SavedStructure
from plumb_vio.structure.shapes import NO_PLANE

_KEYFRAMES_A_VIEW = 2
_KEPT_SHARE = 0.5
_FEW_POINTS = 80  # with fewer a view is cheap, and each one counts
_POINTS_A_LINE = 4
_VIEWS_AT_REST = 3  # one for each kind of plane
_KEYFRAMES_AFTER_RESET = 6  # time to be located again, before views from the wrong place erase the mesh


class _Schedule:
    """Consecutive keyframes show much the same, so not all are triangulated, and at rest soon none."""

    def __init__(self) -> None:
        self._meshed_ids = np.zeros(0, np.int64)
        self._waited = self._views_left = self._resets = 0

    def is_due(self, keyframe: Keyframe, urgent: bool) -> bool:
        if keyframe.resets > self._resets:
            self._waited = -_KEYFRAMES_AFTER_RESET
        self._waited = self._waited + 1
        self._resets = keyframe.resets
        if keyframe.is_new_view:
            self._views_left = _VIEWS_AT_REST
        ids = keyframe.point_ids[np.isfinite(keyframe.point_rays[:, 0])]
        changed = len(matches(ids, self._meshed_ids)[0]) < _KEPT_SHARE * len(ids)
        sparse = len(ids) + _POINTS_A_LINE * np.count_nonzero(np.isfinite(keyframe.line_rays[:, 0, 0])) < _FEW_POINTS
        is_wanted = urgent or changed or sparse or self._waited >= _KEYFRAMES_A_VIEW
        if self._views_left == 0 or self._waited <= 0 or not is_wanted:
            return False
        self._meshed_ids = ids
        self._waited = 0
        self._views_left = self._views_left - 1
        return True


class Mesher:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.surface = Surface(settings.mesh)
        self.planes = PlaneMap(self.surface, settings.mesh.max_edge_m, z_is_up=rig.has_imu)
        self._camera = rig.cameras[0]
        self._finds_planes = settings.planes.enabled
        self._schedule = _Schedule()
        self._members = NO_MEMBERS, NO_MEMBERS

    def add(self, keyframe: Keyframe, labels: Array | None) -> None:
        self.surface.vertices.follow(keyframe)
        self.planes.follow(keyframe)
        if self._schedule.is_due(keyframe, urgent=labels is not None):
            self._add_view(keyframe, labels)

    def found(self, stamp_ns: int) -> Planes:
        """The planes, and the landmarks on them in the last view."""
        points, lines = self._members
        return replace(self.planes.record(stamp_ns), point_members=points, line_members=lines)

    def move(self, moves: Correction) -> bool:
        """Returns whether something then proved to have been seen twice."""
        self._members = NO_MEMBERS, NO_MEMBERS
        self.surface.move(moves)
        self.planes.move(moves)
        had_duplicates = self.surface.remove_duplicates(self.planes.planes_of)
        self.surface.drop_unused_vertices()
        return had_duplicates

    def prepend(self, saved: SavedStructure, stamp_ns: int) -> None:
        """Add a saved mesh and its planes. Where this one shows the same, the saved one stays."""
        self._members = NO_MEMBERS, NO_MEMBERS
        self.planes.prepend(saved, stamp_ns)
        self.surface.remove_duplicates(self.planes.planes_of)
        self.surface.drop_unused_vertices()

    def _add_view(self, keyframe: Keyframe, labels: Array | None) -> None:
        visible = self.surface.observe(keyframe)
        view = self.surface.view(keyframe.world_T_camera, visible)
        self._members = NO_MEMBERS, NO_MEMBERS
        if view is not None and self._finds_planes:
            plane_ids = self.planes.search(view, None if labels is None else self._regions(view, labels))
            self.surface.merge(view, plane_ids, self.planes.planes_of)
            self.planes.refine()
            known = self.planes.record(keyframe.stamp_ns)
            plane_ids[np.isin(plane_ids, self.planes.failing())] = NO_PLANE
            self._members = members(self.surface.vertices, visible, view.fresh, plane_ids, known.ids, known.planes)
        elif view is not None:
            self.surface.merge(view, self.planes.planes_of(view.fresh), self.planes.planes_of)
        self.surface.drop_unused_vertices()

    def _regions(self, view: MeshView, labels: Array) -> Array:
        """The label of each fresh triangle, or 0 unless its corners all have the same."""
        corners = view.points[view.fresh.triangles.ravel()]
        pixels = self._camera.pixels(rays_of(corners))
        size = np.array(labels.shape[::-1])
        x, y = np.clip((pixels + 0.5) * size / (self._camera.width, self._camera.height), 0, size - 1).astype(int).T
        found = labels[y, x].reshape(-1, 3).astype(np.int64)
        return np.where((found == found[:, :1]).all(axis=1), found[:, 0], 0)
