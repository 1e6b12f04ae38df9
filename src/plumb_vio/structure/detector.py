"""The mesh detector: keyframes in; the scene's mesh, planes and landmarks out.

The method is that of Kimera's mesher (Rosinol et al. 2019): a Delaunay triangulation in the image is lifted to the
landmarks, and planes are found among its triangles. Lines constrain the triangulation as in PLP-VIO (Li et al. 2020).
"""

from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.geometry.transforms import moved, scale_of, turned
from plumb_vio.map_format import STRUCTURE, read_part
from plumb_vio.records import Array, Correction, Keyframe, Planes
from plumb_vio.settings import Settings
from plumb_vio.structure.drift import PendingCorrection
from plumb_vio.structure.grid import matches
from plumb_vio.structure.landmarks import LandmarkMap
from plumb_vio.structure.mesh.flatten import flattened
from plumb_vio.structure.mesh.vertices import BEARING, SIGMA
from plumb_vio.structure.mesher import Mesher
from plumb_vio.structure.saved import SavedStructure
from plumb_vio.structure.scene_scale import SceneScale
from plumb_vio.structure.shapes import NO_PLANE, Landmarks, Mesh

_UNNOTICED_M = 0.005  # moves are saved up until one is larger
_SAVED_NS = -(2**62)  # the stamp of a saved map's vertices


class MeshDetector:
    """What `add` returns is in the smoother's world. All other results are in the map.

    Loops must not reach the odometry, not even through its planes. So when the first one deforms the mesh, an
    uncorrected copy goes on for the smoother.

    With a saved mesh, the results are that mesh's until the rig is located in it. The two are then joined.
    """

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._corrected = Mesher(rig, settings)
        self._for_smoother = self._corrected if settings.planes.enabled else None
        self._landmarks = LandmarkMap(settings.mesh.max_sigma_m)
        self._pending = PendingCorrection()
        self._correction = Correction()
        self._scene_scale = None if rig.is_metric else SceneScale()
        self._stamp_ns = 0
        self._empty_mesher = partial(Mesher, rig, settings)
        tables = read_part(settings.map.load, STRUCTURE)
        self._saved = SavedStructure.of(tables) if tables else None  # until it is joined
        self._has_loaded_places = bool(settings.map.load)
        self._was_loaded = tables is not None
        self._map_T_saved: Array | None = None  # the map_T_world at which it was joined

    def add(self, keyframe: Keyframe, labels: Array | None = None) -> Planes | None:
        """Take in a keyframe and return the planes for the smoother, or None if it gets none.

        `labels` is an integer image of the left camera, at any size, with one positive value for each plane.
        """
        last_ns = self._stamp_ns
        self._stamp_ns = keyframe.stamp_ns
        if self._scene_scale and self._scene_scale.adapt(keyframe):
            self._for_smoother = None  # the smoother's tolerances for planes no longer fit its lengths either
            self.correct(self._correction)
        if self._scene_scale and self._scene_scale.has_changed:
            keyframe = self._scene_scale.scaled(keyframe)
        self._landmarks.add(keyframe)
        if (self._pending.correction.stamps_ns[-1:] > last_ns).any():  # the loop closer was ahead
            self._follow_loops()
        if self._is_mapping and self._for_smoother is not self._corrected:  # the smoother's planes are not this mesh's
            self._corrected.add(replace(keyframe, plane_ids=keyframe.plane_ids[:0], planes=keyframe.planes[:0]), labels)
        if self._for_smoother is None:
            return None
        self._for_smoother.add(keyframe, labels)
        return self._for_smoother.found(keyframe.stamp_ns)

    def correct(self, correction: Correction) -> None:
        """Move what is kept with the keyframes that made it. What then proves to have been seen twice is kept once."""
        self._correction = correction
        self._pending.correction = self._whole_correction()
        self._follow_loops()
        if self._saved is not None and correction.is_located:
            self._join(self._saved)
        if not self._is_mapping:
            self._separate()

    def finish(self) -> None:
        """Call this before a run's results are taken. If it was never located, they are then what it saw itself."""
        self._saved = None

    def map_part(self) -> bytes:
        """This stage's tables for `LoopCloser.map_bytes`. Empty if the loaded ones should stay as they are."""
        if self._was_loaded and self._map_T_saved is None:
            return b""
        mesh = self.mesh()
        planes = self.planes()
        table = self._corrected.surface.vertices.table
        bearings = turned(self._map_T_world, table[:, BEARING:SIGMA])
        sigmas_m = scale_of(self._map_T_world) * table[:, SIGMA]
        is_used = np.isin(planes.ids, mesh.plane_ids)
        return SavedStructure(mesh, bearings, sigmas_m, planes.ids[is_used], planes.planes[is_used]).part()

    def mesh(self) -> Mesh:
        """The scene's mesh, flattened onto its planes."""
        if self._saved is not None:
            return self._saved.mesh
        surface = self._corrected.surface
        planes = self._corrected.found(self._stamp_ns)
        rows, found = matches(surface.plane_ids, planes.ids)
        places, plane_ids = np.full((2, len(surface.triangles)), NO_PLANE)
        places[rows] = found
        plane_ids[rows] = planes.ids[found]
        vertices = flattened(surface.vertices.table, surface.triangles, places, planes.planes)
        return Mesh(moved(self._map_T_world, vertices), surface.triangles.copy(), plane_ids)

    def planes(self) -> Planes:
        """The planes, with normals towards the side that was seen and areas of the triangles on them."""
        if self._saved is not None:
            return self._saved.record()
        found = self._corrected.found(self._stamp_ns)
        map_T_world = self._map_T_world
        normals = turned(map_T_world, found.planes[:, :3])
        centres = moved(map_T_world, found.centres)
        planes = np.column_stack([normals, (normals * centres).sum(axis=1)])
        areas_m2 = scale_of(map_T_world) ** 2 * self._corrected.surface.areas_m2(found.ids)
        return replace(found, planes=planes, centres=centres, areas_m2=areas_m2)

    def outlines(self) -> dict[int, Array]:
        """By id, each plane's (k, 3) convex outline, counter-clockwise about its normal."""
        if self._saved is not None:
            return {plane_id: patch.outline for plane_id, patch in self._saved.patches().items()}
        map_T_world = self._map_T_world
        patches = self._corrected.planes.confirmed()
        return {plane_id: moved(map_T_world, patch.outline) for plane_id, patch in patches.items()}

    def landmarks(self) -> Landmarks:
        kept = self._landmarks.landmarks()
        return Landmarks(moved(self._map_T_world, kept.points), moved(self._map_T_world, kept.lines))

    @property
    def _map_T_world(self) -> Array:
        return self._pending.map_T_world(self._stamp_ns)

    @property
    def _is_mapping(self) -> bool:
        """A saved mesh is changed only while the pose in it is known. A map that lacks a mesh always gets one."""
        if self._map_T_saved is not None:
            return self._correction.is_located and self._correction.is_mapping
        return self._correction.is_mapping or self._has_loaded_places

    def _separate(self) -> None:
        if self._for_smoother is self._corrected:
            self._for_smoother = deepcopy(self._corrected)

    def _join(self, saved: SavedStructure) -> None:
        self._separate()
        if not self._correction.is_mapping:
            self._corrected = self._empty_mesher()
        self._map_T_saved = self._map_T_world
        self._saved = None
        self._pending.correction = self._whole_correction()
        self._make_moves(self._pending.pending(self._stamp_ns))
        self._corrected.prepend(saved.moved(np.linalg.inv(self._map_T_saved)), _SAVED_NS)

    def _whole_correction(self) -> Correction:
        """With the changes of the scene's scale, and with an entry that holds a saved mesh still in the map."""
        correction = self._scene_scale.composed(self._correction) if self._scene_scale else self._correction
        if self._map_T_saved is None:
            return correction
        stamps_ns = np.concatenate(([_SAVED_NS, _SAVED_NS + 1], correction.stamps_ns))
        transforms = np.concatenate(([self._map_T_saved], correction.at(stamps_ns[1:])))
        return Correction(stamps_ns, transforms)

    def _follow_loops(self) -> None:
        moves = self._pending.pending(self._stamp_ns)
        surface = self._corrected.surface
        if len(surface.triangles) and surface.vertices.largest_step_m(moves) < _UNNOTICED_M:
            return
        self._make_moves(moves)

    def _make_moves(self, moves: Correction) -> None:
        self._separate()
        self._pending.settle(self._stamp_ns)
        self._landmarks.move(moves)
        if self._corrected.move(moves):
            self._landmarks.thin_lines()
