"""The size and shape of triangles in space."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.structure.mesh.vertices import SIGMA

# Columns of `Facets.measures`, which the properties below explain. The normal and the centre take three each.
NORMAL = 0
CENTRE = 3
AREA, LONGEST, WIDTH, MEAN_SIGMA, FACING, _COLUMNS = range(6, 12)


@dataclass(frozen=True)
class Facets:
    """Triangles with their measurements. Index it as an array to choose some."""

    triangles: Array  # (t, 3) rows of the vertex table
    measures: Array  # (t, _COLUMNS)

    @staticmethod
    def of(table: Array, triangles: Array, eye: Array) -> "Facets":
        return Facets(triangles, _measure(table, triangles, eye))

    def __len__(self) -> int:
        return len(self.triangles)

    def __getitem__(self, which: Array) -> "Facets":
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return Facets(self.triangles.take(rows, axis=0), self.measures.take(rows, axis=0))

    def __add__(self, other: "Facets") -> "Facets":
        return Facets(
            np.concatenate([self.triangles, other.triangles]), np.concatenate([self.measures, other.measures])
        )

    @property
    def normals(self) -> Array:
        """Towards the side that was seen."""
        return self.measures[:, NORMAL : NORMAL + 3]

    @property
    def centres(self) -> Array:
        return self.measures[:, CENTRE : CENTRE + 3]

    @property
    def areas_m2(self) -> Array:
        return self.measures[:, AREA]

    @property
    def longest_m(self) -> Array:
        return self.measures[:, LONGEST]

    @property
    def widths_m(self) -> Array:
        """The height over the longest edge."""
        return self.measures[:, WIDTH]

    @property
    def sigmas_m(self) -> Array:
        """The mean of the corners'."""
        return self.measures[:, MEAN_SIGMA]

    @property
    def facing(self) -> Array:
        """The cosine between each normal and the way to the eye: 0 is edge-on, and below that from behind."""
        return self.measures[:, FACING]


@kernel
def _measure(table: Array, triangles: Array, eye: Array) -> Array:
    measures = np.empty((len(triangles), _COLUMNS))
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ux, uy, uz = table[b, 0] - table[a, 0], table[b, 1] - table[a, 1], table[b, 2] - table[a, 2]
        vx, vy, vz = table[c, 0] - table[a, 0], table[c, 1] - table[a, 1], table[c, 2] - table[a, 2]
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        size = np.sqrt(nx * nx + ny * ny + nz * nz) + 1e-12
        uu = ux * ux + uy * uy + uz * uz
        vv = vx * vx + vy * vy + vz * vz
        longest = np.sqrt(max(uu, vv, uu + vv - 2.0 * (ux * vx + uy * vy + uz * vz))) + 1e-6
        measures[t, NORMAL], measures[t, NORMAL + 1], measures[t, NORMAL + 2] = nx / size, ny / size, nz / size
        for k in range(3):
            measures[t, CENTRE + k] = (table[a, k] + table[b, k] + table[c, k]) / 3.0
        measures[t, AREA], measures[t, LONGEST], measures[t, WIDTH] = 0.5 * size, longest, size / longest
        measures[t, MEAN_SIGMA] = (table[a, SIGMA] + table[b, SIGMA] + table[c, SIGMA]) / 3.0
        x, y, z = eye[0] - measures[t, CENTRE], eye[1] - measures[t, CENTRE + 1], eye[2] - measures[t, CENTRE + 2]
        measures[t, FACING] = (x * nx + y * ny + z * nz) / (size * np.sqrt(x * x + y * y + z * z + 1e-12))
    return measures
