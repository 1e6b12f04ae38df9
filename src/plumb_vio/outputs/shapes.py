"""The mesh and landmarks as binary PLY, and the planes as JSON."""

from typing import Any

import numpy as np

from plumb_vio.records import Array, Planes
from plumb_vio.structure.shapes import NO_PLANE, Landmarks, Mesh, plane_colours

_POSITION = "property float x\nproperty float y\nproperty float z"
_COLOUR = "property uchar red\nproperty uchar green\nproperty uchar blue"


def mesh_ply(mesh: Mesh) -> bytes:
    """A vertex has the colour of a plane that one of its triangles lies on."""
    plane_ids = np.full(len(mesh.vertices), NO_PLANE)
    np.maximum.at(plane_ids, mesh.triangles.ravel(), np.repeat(mesh.plane_ids, 3))
    vertices = np.zeros(len(mesh.vertices), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"] = mesh.vertices
    vertices["colour"] = plane_colours(plane_ids)
    faces = np.zeros(len(mesh.triangles), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"] = 3
    faces["corners"] = mesh.triangles
    return _ply(
        ("vertex", f"{_POSITION}\n{_COLOUR}", vertices), ("face", "property list uchar int vertex_indices", faces)
    )


def landmarks_ply(landmarks: Landmarks) -> bytes:
    """The points, then each line's two ends, which an edge joins."""
    vertices = np.vstack([landmarks.points, landmarks.lines.reshape(-1, 3)]).astype("<f4")
    edges = np.arange(len(landmarks.points), len(vertices), dtype="<i4").reshape(-1, 2)
    return _ply(("vertex", _POSITION, vertices), ("edge", "property int vertex1\nproperty int vertex2", edges))


def points_ply(positions: Array, colours: Array) -> bytes:
    vertices = np.zeros(len(positions), [("position", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"] = positions
    vertices["colour"] = colours
    return _ply(("vertex", f"{_POSITION}\n{_COLOUR}", vertices))


def plane_entries(planes: Planes | None) -> list[dict[str, Any]]:
    if planes is None:
        return []
    columns = (planes.ids, planes.planes[:, :3], planes.planes[:, 3], planes.centres, planes.areas_m2)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [dict(zip(("id", "normal", "offset", "centre", "area"), row, strict=True)) for row in rows]


def _ply(*elements: tuple[str, str, Array]) -> bytes:
    declared = "".join(f"element {name} {len(rows)}\n{properties}\n" for name, properties, rows in elements)
    header = f"ply\nformat binary_little_endian 1.0\n{declared}end_header\n"
    return header.encode() + b"".join(rows.tobytes() for _, _, rows in elements)
