"""What the dense mapper hands over to a recorder. It stands apart so that other nodes need not import that stage."""

from dataclasses import dataclass

from plumb_vio.mapping.dense.occupancy import Grid
from plumb_vio.mapping.dense.surface import ColouredMesh
from plumb_vio.mapping.dense.surfels import Surfels


@dataclass(frozen=True)
class DenseMap:
    surfels: Surfels
    octomap: bytes
    grid: Grid
    surface: ColouredMesh
