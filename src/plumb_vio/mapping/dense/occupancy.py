"""Which voxels are free and which occupied, as an OctoMap and as a grid to plan in."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import blend, cross, dot, scaled
from plumb_vio.mapping.dense.bricks import FREE, OCCUPIED, SIDE, key_of
from plumb_vio.mapping.dense.clouds import get
from plumb_vio.mapping.dense.octomap import bt_file, tree
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array

GRID_UNKNOWN, GRID_FREE, GRID_OCCUPIED = -1, 0, 100
_GRID_REACH = 256  # bricks from the camera: a grid has at most about 4096 cells a side
_RIM = 0.7  # of its radius: so far does a surfel fill voxels


@dataclass(frozen=True)
class Grid:
    """As nav_msgs/OccupancyGrid has it."""

    cell_m: float
    origin: Array  # (3,) the corner of the first cell, at the height of the floor under the camera
    cells: Array  # (y, x) int8


@dataclass(frozen=True)
class Occupancy:
    voxel_m: float
    bricks: Array  # (n, 3) int64 coordinates
    voxels: Array  # (n, 512) uint8 states
    up: Array  # (3,)
    floor_levels: Array  # (n,) how far along `up` the floor is under each brick
    foot: Array  # (3,) the point of the floor under the camera
    min_height_m: float  # of obstacles
    max_height_m: float

    def bt(self) -> bytes:
        """An OctoMap file."""
        return bt_file(self.bricks, self.voxels, self.voxel_m)

    def octomap_data(self) -> bytes:
        """The data of a binary octomap_msgs/Octomap whose id is OcTree."""
        return tree(self.bricks, self.voxels)[0]

    def grid(self) -> Grid:
        """A cell is occupied by anything in the band of heights or by a drop, and else free by floor or free space."""
        here = np.floor(self.foot[:2] / (SIDE * self.voxel_m)).astype(np.int64)
        near = np.flatnonzero((abs(self.bricks[:, :2] - here) <= _GRID_REACH).all(axis=1))
        covered = np.vstack([self.bricks[near, :2], here])
        low, high = covered.min(axis=0) - 1, covered.max(axis=0) + 2
        cells = np.full(SIDE * (high - low)[::-1], GRID_UNKNOWN, np.int8)
        corners = SIDE * self.bricks[near]
        heights = (corners + 0.5) @ self.up - self.floor_levels[near] / self.voxel_m
        band = self.min_height_m / self.voxel_m, self.max_height_m / self.voxel_m
        voxels = np.require(self.voxels, requirements="W")
        _flatten(voxels, near, corners[:, :2] - SIDE * low, heights, self.up.copy(), *band, cells)
        return Grid(self.voxel_m, np.append(low * SIDE * self.voxel_m, self.foot[2]), cells)


def occupied(surfels: Surfels, free_keys: Array, is_free: Array, voxel_m: float) -> tuple[Array, Array]:
    """The keys of all bricks and the states of their voxels: occupied where there is a surfel, whatever was seen."""
    keys = np.concatenate([free_keys, np.zeros(len(free_keys) + 1024, np.int64)])
    while True:
        voxels = np.zeros((len(keys), SIDE**3), np.uint8)
        voxels[: len(is_free)] = is_free
        slots = np.full(2 << len(keys).bit_length(), -1, np.int32)
        count = _fill(surfels.positions, surfels.normals, surfels.radii_m, voxel_m, keys, len(free_keys), slots, voxels)
        if count < len(keys):
            return keys[:count], voxels[:count]
        keys = np.concatenate([keys, keys])


@kernel
def _slot(keys: Array, slots: Array, key: int) -> int:
    """Where a hash table has the row of a key, or has room for it."""
    slot = (key * 0x2545F4914F6CDD1D >> 40) & (len(slots) - 1)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _fill(
    positions: Array,
    normals: Array,
    radii_m: Array,
    voxel_m: float,
    keys: Array,
    count: int,
    slots: Array,
    voxels: Array,
) -> int:
    """Mark the voxels on each disc, adding bricks to the first `count` until there is no room. Returns their number."""
    for row in range(count):
        slots[_slot(keys, slots, keys[row])] = row
    for i in range(len(positions)):
        centre, normal = scaled(1.0 / voxel_m, get(positions, i, 0)), get(normals, i, 0)
        rim = _RIM * radii_m[i] / voxel_m
        steps = int(rim + 0.7)  # to either side; small discs lie closer together than voxels
        across = cross(normal, (0.0, 0.0, 1.0) if abs(normal[2]) < 0.7 else (1.0, 0.0, 0.0))
        across = scaled(rim / (max(steps, 1) * np.sqrt(dot(across, across))), across)
        along = cross(normal, across)
        for a in range(-steps, steps + 1):
            for b in range(-steps, steps + 1):
                point = blend(1.0, centre, 1.0, blend(float(a), across, float(b), along))
                x, y, z = int(np.floor(point[0])), int(np.floor(point[1])), int(np.floor(point[2]))
                key = key_of(x // SIDE, y // SIDE, z // SIDE)
                slot = _slot(keys, slots, key)
                if slots[slot] < 0:
                    slots[slot], keys[count], count = count, key, count + 1
                    if count == len(keys):
                        return count
                voxels[slots[slot], (z % SIDE * SIDE + y % SIDE) * SIDE + x % SIDE] = OCCUPIED
    return count


@kernel
def _flatten(
    voxels: Array, rows: Array, corners: Array, heights: Array, up: Array, low: float, high: float, cells: Array
) -> None:
    """Each brick has the cell and the height of its first voxel. Heights are in voxels."""
    for b in range(len(rows)):
        for z in range(SIDE):
            for y in range(SIDE):
                row, first = corners[b, 1] + y, heights[b] + up[2] * z + up[1] * y
                for x in range(SIDE):
                    state, height = voxels[rows[b], (z * SIDE + y) * SIDE + x], first + up[0] * x
                    if state and height <= high:
                        is_clear = state == FREE or abs(height) < max(low, 1.0)
                        column = corners[b, 0] + x
                        cells[row, column] = max(cells[row, column], GRID_FREE if is_clear else GRID_OCCUPIED)
