"""The true surfaces of a simulated scene, and their file."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.records import Array

SURFACES_FILE = "surfaces.json"
SEEN_SPACING_M = 0.1


@dataclass(frozen=True)
class Surfaces:
    """Surfaces are numbered with the rectangles first and the spheres after them."""

    rectangles: Array  # (r, 3, 3) centre and two perpendicular half-sides, whose cross product faces the viewer
    spheres: Array  # (s, 4) centre and radius; a negative radius is seen from inside
    names: tuple[str, ...]  # (r + s,) "floor", "wall", "ceiling", "furniture", ...
    seen_points: Array = field(default_factory=lambda: np.zeros((0, 3)))  # what was in view, SEEN_SPACING_M apart

    @property
    def normals(self) -> Array:
        """Of the rectangles."""
        normals = np.cross(self.rectangles[:, 1], self.rectangles[:, 2])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def distances(self, points: Array) -> Array:
        """The (n, r + s) distances from (n, 3) points to each surface."""
        distances = np.empty((len(self.names), len(points)))
        for row, ((centre, *sides), normal) in enumerate(zip(self.rectangles, self.normals, strict=True)):
            halves = np.linalg.norm(sides, axis=1)
            local = (points - centre) @ np.vstack([sides / halves[:, None], normal]).T
            distances[row] = np.linalg.norm(np.maximum(abs(local) - [*halves, 0.0], 0.0), axis=1)
        for row, sphere in enumerate(self.spheres, len(self.rectangles)):
            distances[row] = abs(np.linalg.norm(points - sphere[:3], axis=1) - abs(sphere[3]))
        return distances.T

    def to_json(self) -> str:
        return json.dumps(
            {
                "names": self.names,
                "rectangles": self.rectangles.tolist(),
                "spheres": self.spheres.tolist(),
                "seen_points": self.seen_points.round(4).tolist(),
            }
        )


def read_surfaces(recording: Path) -> Surfaces | None:
    """The surfaces of a simulated recording; None if it is not one."""
    path = recording / SURFACES_FILE
    if not path.is_file():
        return None
    try:
        content = json.loads(path.read_text())
        return Surfaces(
            np.array(content["rectangles"], dtype=float).reshape(-1, 3, 3),
            np.array(content["spheres"], dtype=float).reshape(-1, 4),
            tuple(content["names"]),
            np.array(content["seen_points"], dtype=float).reshape(-1, 3),
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged. Simulate the recording again, or remove this file.") from error
