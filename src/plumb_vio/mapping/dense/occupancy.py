"""Which voxels are free and which occupied, as an OctoMap and as a grid to plan in."""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import blend, cross, dot, scaled
from plumb_vio.mapping.dense.blocks import SIDE, coordinates_of, key_of, packed, unpacked
from plumb_vio.mapping.dense.clouds import get
from plumb_vio.mapping.dense.floor import floor_levels, upward
from plumb_vio.mapping.dense.octomap import bt_file, tree
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array

GRID_UNKNOWN = -1
GRID_FREE = 0
GRID_OCCUPIED = 100
_FLOOR_SURFELS = 30_000
_NEAR_FLOOR_M = 0.1  # above the least height of an obstacle
_GRID_REACH = 256  # blocks from the camera: a grid has at most about 4096 cells a side
_FILLED_RADIUS = 0.7  # of its radius: so far does a surfel fill voxels


@dataclass(frozen=True)
class Grid:
    """As nav_msgs/OccupancyGrid has it."""

    cell_m: float
    origin: Array  # (3,) the corner of the first cell, at the height of the floor under the camera
    cells: Array  # (y, x) int8

    def image(self) -> Array:
        """Grey levels as Nav2's map server reads them, with the map's y up."""
        shades = np.select([self.cells == GRID_OCCUPIED, self.cells == GRID_FREE], [0, 254], 205)
        return shades[::-1].astype(np.uint8)

    def pgm(self) -> bytes:
        height, width = self.cells.shape
        return f"P5\n{width} {height}\n255\n".encode() + self.image().tobytes()

    def yaml(self, image_name: str = "occupancy.pgm") -> str:
        """Unknown cells stand for an occupancy of 50/255, so the threshold for free ones must be below that."""
        return (
            f"image: {image_name}\nmode: trinary\nresolution: {self.cell_m}\n"
            f"origin: [{self.origin[0]:.6f}, {self.origin[1]:.6f}, 0.0]\n"
            "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
        )


@dataclass(frozen=True)
class Occupancy:
    voxel_m: float
    blocks: Array  # (n, 3) int64 coordinates
    free: Array  # (n, 8) layers
    occupied: Array
    up: Array  # (3,)
    floor_levels: Array  # (n,) how far along `up` the floor is under each block
    floor_point: Array  # (3,) the point of the floor under the camera
    min_height_m: float  # of obstacles
    max_height_m: float

    def bt(self) -> bytes:
        """An OctoMap file."""
        return bt_file(self.blocks, self.free, self.occupied, self.voxel_m)

    def octomap_data(self) -> bytes:
        """The data of a binary octomap_msgs/Octomap whose id is OcTree."""
        return tree(self.blocks, self.free, self.occupied)[0]

    def grid(self) -> Grid:
        """A cell is occupied by anything in the band of heights or by a drop, and else free by floor or free space.

        A low camera sees over furniture without seeing its top. So a region whose floor is unseen stays unknown if it
        borders on an obstacle.
        """
        here = np.floor(self.floor_point[:2] / (SIDE * self.voxel_m)).astype(np.int64)
        near = np.flatnonzero((abs(self.blocks[:, :2] - here) <= _GRID_REACH).all(axis=1))
        covered = np.vstack([self.blocks[near, :2], here])
        low, high = covered.min(axis=0) - 1, covered.max(axis=0) + 2
        low_m = max(self.min_height_m, self.voxel_m)  # the floor's own voxels are no obstacle
        heights_m = self.max_height_m, low_m + max(_NEAR_FLOOR_M, self.voxel_m), low_m, -low_m
        under_top, near_floor, under_band, under_floor = self._below(near, *heights_m)
        known = (self.free[near] | self.occupied[near]) & under_top
        blocked = self.occupied[near] & (under_top & ~under_band | under_floor)
        tiles = np.zeros((3, *(high - low)[::-1], 1), np.uint64)
        (x, y) = (self.blocks[near, :2] - low).T
        for tile, layers in zip(tiles, (known, known & near_floor, blocked), strict=True):
            np.bitwise_or.at(tile, (y, x, 0), np.bitwise_or.reduce(layers, axis=1))
        by_tile = unpacked(tiles).reshape(*tiles.shape[:3], SIDE, SIDE)
        is_known, has_floor, is_blocked = by_tile.swapaxes(2, 3).reshape(3, *SIDE * (high - low)[::-1]).view(np.int8)
        is_known = is_known * ~_bordering(is_known > (has_floor | is_blocked), is_blocked)
        cells = GRID_OCCUPIED * is_blocked + GRID_UNKNOWN * (1 - is_known)
        return Grid(self.voxel_m, np.append(low * SIDE * self.voxel_m, self.floor_point[2]), cells)

    def _below(self, rows: Array, *heights_m: float) -> list[Array]:
        """For each height over the floor, the layers of these blocks' voxels whose centres are below it."""
        y, x = np.divmod(np.arange(SIDE * SIDE), SIDE)
        rises = self.up[0] * x + self.up[1] * y
        steps = np.unique(rises)
        lowest = packed(rises < np.append(steps, np.inf)[:, None])[:, 0]
        firsts = (SIDE * self.blocks[rows] + 0.5) @ self.up - self.floor_levels[rows] / self.voxel_m
        layers = firsts[:, None] + self.up[2] * np.arange(SIDE)
        return [lowest[np.searchsorted(steps, height_m / self.voxel_m - layers)] for height_m in heights_m]


def _bordering(is_in: Array, is_blocked: Array) -> Array:
    """The connected regions of one mask that touch another."""
    count, labels = cv2.connectedComponents(is_in.astype(np.uint8))
    regions = labels.astype(np.intp)
    touches = np.zeros(count, bool)
    touches[regions[cv2.dilate(is_blocked.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0]] = True
    return touches[regions] & is_in


def occupancy_of(
    surfels: Surfels,
    free_blocks: tuple[Array, Array],
    voxel_m: float,
    heights_m: tuple[float, float],
    camera: Array,
    has_gravity: bool,
) -> Occupancy:
    """`free_blocks` are keys and layers, `heights_m` the band of obstacles, and `camera` a position."""
    blocks, free, occupied = voxels_of(surfels, *free_blocks, voxel_m)
    few = surfels.at_most(_FLOOR_SURFELS)
    up = np.array([0.0, 0.0, 1.0]) if has_gravity else upward(few)
    levels = floor_levels(few, up, np.vstack([(blocks + 0.5) * SIDE * voxel_m, camera]))
    floor_point = camera + (levels[-1] - camera @ up) * up
    return Occupancy(voxel_m, blocks, free, occupied, up, levels[:-1], floor_point, *heights_m)


def voxels_of(surfels: Surfels, free_keys: Array, free: Array, voxel_m: float) -> tuple[Array, Array, Array]:
    """The coordinates of all blocks, and their free and occupied layers. No voxel with a surfel in it is free."""
    keys = np.pad(free_keys, (0, len(free_keys) + 1024))
    while True:
        occupied = np.zeros((len(keys), SIDE), np.uint64)
        slots = np.full(2 << len(keys).bit_length(), -1, np.int32)
        count = _fill(surfels.positions, surfels.normals, surfels.radii_m, voxel_m, keys, len(free), slots, occupied)
        if count < len(keys):
            break
        keys = np.pad(keys, (0, len(keys)))
    free = np.pad(free, ((0, count - len(free)), (0, 0)))
    known = np.flatnonzero((free | occupied[:count]).any(axis=1))
    return coordinates_of(keys[known]), free[known] & ~occupied[known], occupied[known]


@kernel
def _slot(keys: Array, slots: Array, key: int) -> int:
    """Where a hash table has the row of a key, or has room for it."""
    slot = (key + (key >> 21) * 7919 + (key >> 42) * 15485863) * 40503 & (len(slots) - 1)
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
    layers: Array,
) -> int:
    """Mark the voxels on each disc, adding blocks to the first `count` until there is no room. Returns their number."""
    for row in range(count):
        slots[_slot(keys, slots, keys[row])] = row
    for i in range(len(positions)):
        centre = scaled(1.0 / voxel_m, get(positions, i, 0))
        normal = get(normals, i, 0)
        rim = _FILLED_RADIUS * radii_m[i] / voxel_m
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
                    slots[slot] = count
                    keys[count] = key
                    count = count + 1
                    if count == len(keys):
                        return count
                layers[slots[slot], z % SIDE] |= np.uint64(1) << np.uint64(y % SIDE * SIDE + x % SIDE)
    return count
