"""The mesh's and the planes' tables in `map.plumb`."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.transforms import moved, scale_of, turned
from plumb_vio.map_format import STRUCTURE, Tables, part, table
from plumb_vio.records import Array, Planes
from plumb_vio.structure.planes.fit import Patch
from plumb_vio.structure.planes.members import NO_MEMBERS
from plumb_vio.structure.shapes import NO_PLANE, Mesh


@dataclass(frozen=True)
class SavedStructure:
    mesh: Mesh
    bearings: Array  # (v, 3) along which each vertex was last seen
    sigmas_m: Array  # (v,) along those
    plane_ids: Array  # (p,) ascending: those that have triangles
    planes: Array  # (p, 4)

    @staticmethod
    def of(tables: Tables) -> "SavedStructure":
        vertices, faces, planes = (tables[tag] for tag in STRUCTURE)
        mesh = Mesh(
            vertices["position"].astype(float), faces["vertices"].astype(np.int64), faces["plane"].astype(np.int64)
        )
        bearings = vertices["bearing"].astype(float)
        return SavedStructure(
            mesh, bearings, vertices["sigma"].astype(float), planes["id"].astype(np.int64), planes["plane"].copy()
        )

    def part(self) -> bytes:
        tables = (
            table(b"VERT", position=self.mesh.vertices, bearing=self.bearings, sigma=self.sigmas_m),
            table(b"FACE", vertices=self.mesh.triangles, plane=self.mesh.plane_ids),
            table(b"PLAN", id=self.plane_ids, plane=self.planes),
        )
        return part(dict(zip(STRUCTURE, tables, strict=True)))

    def moved(self, transform: Array) -> "SavedStructure":
        normals = turned(transform, self.planes[:, :3])
        offsets = (normals * moved(transform, self.planes[:, :3] * self.planes[:, 3:])).sum(axis=1)
        return SavedStructure(
            Mesh(moved(transform, self.mesh.vertices), self.mesh.triangles, self.mesh.plane_ids),
            turned(transform, self.bearings),
            scale_of(transform) * self.sigmas_m,
            self.plane_ids,
            np.column_stack([normals, offsets]),
        )

    def patches(self) -> dict[int, Patch]:
        patches = {}
        for plane_id, plane in zip(self.plane_ids.tolist(), self.planes, strict=True):
            rows = np.unique(self.mesh.triangles[self.mesh.plane_ids == plane_id])
            patches[plane_id] = Patch.around(self.mesh.vertices[rows], plane[:3], plane[3])
        return patches

    def record(self) -> Planes:
        is_on_plane = self.mesh.plane_ids != NO_PLANE
        a, b, c = self.mesh.vertices[self.mesh.triangles[is_on_plane]].transpose(1, 0, 2)
        rows = np.searchsorted(self.plane_ids, self.mesh.plane_ids[is_on_plane])
        areas_m2 = np.bincount(rows, 0.5 * np.linalg.norm(np.cross(b - a, c - a), axis=1), len(self.plane_ids))
        centres = np.array([patch.centre for patch in self.patches().values()]).reshape(-1, 3)
        return Planes(0, self.plane_ids, self.planes, centres, areas_m2.astype(float), NO_MEMBERS, NO_MEMBERS)
