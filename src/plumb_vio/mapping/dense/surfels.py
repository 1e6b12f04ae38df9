"""The dense map's surfaces as others see them, and their file."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array

_PROPERTIES = {"float": "x y z nx ny nz radius", "uchar": "red green blue"}


@dataclass(frozen=True)
class Surfels:
    """Small discs, in the map."""

    positions: Array  # (n, 3) float32
    normals: Array  # (n, 3) float32, towards where they were seen from
    colours: Array  # (n, 3) uint8 RGB
    radii_m: Array  # (n,) float32

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Array | slice) -> "Surfels":
        columns = self.positions, self.normals, self.colours, self.radii_m
        return Surfels(*(np.ascontiguousarray(column[rows]) for column in columns))

    def at_most(self, count: int | None) -> "Surfels":
        """An even choice."""
        return self if count is None or count >= len(self) else self[:: -(-len(self) // count)]


def dense_ply(surfels: Surfels) -> bytes:
    vertices = np.empty(len(surfels), [("disc", "<f4", 7), ("colour", "u1", 3)])
    vertices["disc"] = np.column_stack([surfels.positions, surfels.normals, surfels.radii_m])
    vertices["colour"] = surfels.colours
    declared = "".join(f"property {kind} {name}\n" for kind, names in _PROPERTIES.items() for name in names.split())
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(surfels)}\n{declared}end_header\n"
    return header.encode() + vertices.tobytes()
