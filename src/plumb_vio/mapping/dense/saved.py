"""The dense map's tables in `map.plumb`: surfels, and the voxels that are free. All else follows from those."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.map_format import DENSE, Tables, part, table
from plumb_vio.mapping.dense.blocks import SIDE, coordinates_of, keys_of, packed, unpacked
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array


@dataclass(frozen=True)
class SavedDense:
    surfels: Surfels
    sigmas_m: Array  # of one measurement of each surfel
    voxel_m: float
    free_keys: Array  # of blocks, ascending
    free: Array  # their layers
    heights_m: tuple[float, float]  # between which the grid's obstacles were
    camera: Array  # (3,) where it was last
    has_gravity: bool

    @staticmethod
    def of(tables: Tables) -> "SavedDense":
        (grid,), rows, free = (tables[tag] for tag in DENSE)
        normals = rows["normal"].astype(np.float32)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        positions = np.array(rows["position"], np.float32)
        surfels = Surfels(positions, normals, rows["colour"].copy(), rows["radius_m"].astype(np.float32))
        keys, firsts = np.unique(keys_of(free["block"].astype(np.int64)), return_index=True)
        low_m, high_m = grid["heights_m"].tolist()
        return SavedDense(
            surfels,
            rows["sigma_m"].astype(np.float32),
            float(grid["voxel_m"]),
            keys,
            free["layers"][firsts].astype(np.uint64),
            (low_m, high_m),
            grid["camera"].copy(),
            bool(grid["has_gravity"]),
        )

    def part(self) -> bytes:
        surfels = self.surfels
        is_used = self.free.any(axis=1)
        grid = table(
            b"GRID",
            voxel_m=[self.voxel_m],
            heights_m=[self.heights_m],
            camera=[self.camera],
            has_gravity=[self.has_gravity],
        )
        rows = table(
            b"SURF",
            position=surfels.positions,
            normal=surfels.normals,
            colour=surfels.colours,
            radius_m=surfels.radii_m.clip(1e-4, 1.0),
            sigma_m=self.sigmas_m.clip(1e-4, 1.0),
        )
        free = table(b"FREE", block=coordinates_of(self.free_keys[is_used]), layers=self.free[is_used])
        return part(dict(zip(DENSE, (grid, rows, free), strict=True)))

    def free_at(self, voxel_m: float) -> tuple[Array, Array]:
        """The keys and layers of the free space in voxels of any size. One is free if its centre was."""
        if voxel_m == self.voxel_m or not len(self.free_keys):
            return self.free_keys, self.free
        ratio = self.voxel_m / voxel_m
        firsts = np.floor(coordinates_of(self.free_keys) * ratio).astype(np.int64)
        spread = np.indices((int(np.ceil(ratio)) + 1,) * 3).reshape(3, -1).T
        keys = np.unique(keys_of((firsts[:, None] + spread).reshape(-1, 3)))
        offsets = np.indices((SIDE,) * 3).reshape(3, -1)[::-1].T + 0.5
        was_free = unpacked(self.free).reshape(-1, SIDE, SIDE, SIDE)
        layers = []
        for some in np.array_split(keys, 1 + len(keys) // 1000):
            voxels = np.floor((SIDE * coordinates_of(some)[:, None] + offsets) / ratio).astype(np.int64)
            wanted = keys_of(voxels // SIDE)
            rows = np.searchsorted(self.free_keys[:-1], wanted)
            x, y, z = np.moveaxis(voxels % SIDE, -1, 0)
            layers.append(packed((self.free_keys[rows] == wanted) & (was_free[rows, z, y, x] > 0)))
        return keys, np.concatenate(layers)
