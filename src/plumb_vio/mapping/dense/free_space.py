"""Free space by projective space carving, kept so that it can follow the keyframes.

Each voxel counts the views that see through it. A view is a small depth image fixed to a keyframe. When that moves, the
view is subtracted where it was and added where it is, like the re-integration of BundleFusion (Dai et al. 2017). A view
is kept only while it shows space that no other does.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.rotations import invert
from plumb_vio.mapping.dense.blocks import SIDE, key_of, packed, unpacked
from plumb_vio.mapping.dense.hosts import HostPoses, shifts_m
from plumb_vio.mapping.dense.samples import CELL, FOCAL, Samples, in_view
from plumb_vio.records import Array

_MIN_OWN_M3 = 0.0125  # of free space that no other view shows


@dataclass
class _DepthView:
    depths_mm: Array  # uint16, the least in each cell; 0 where too little is known
    body_T_camera: Array  # from the body at its keyframe
    map_T_camera: Array  # where it is counted


class FreeSpace:
    def __init__(self, rays: Array, voxel_m: float, max_depth_m: float) -> None:
        self.hosts = HostPoses()  # a row for each view
        self._rays = rays
        self._voxel_m = voxel_m
        self._max_depth_m = max_depth_m
        self._views: list[_DepthView] = []
        self._reviewed = 0
        self._keys = np.zeros(0, np.int64)  # of the blocks, ascending
        self._rows = np.zeros(0, np.int64)  # where their counts are
        self._counts = np.zeros((0, SIDE**3), np.uint16)
        self._layers = np.zeros((0, SIDE), np.uint64)  # of the voxels whose count is not zero, in the keys' order

    def add(self, samples: Samples, map_T_camera: Array, keyframe_ns: int, world_T_keyframe: Array) -> None:
        view = _DepthView(self._least_depths(samples.inverse_depths), np.eye(4), map_T_camera)
        if self._count_in(view):
            self.hosts.add(keyframe_ns, world_T_keyframe)
            view.body_T_camera = invert(self.hosts.map_T_bodies[-1]) @ map_T_camera
            self._views.append(view)
            self._reviewed = (self._reviewed + 1) % len(self._views)
            self._recount([self._reviewed])  # which later views may have made needless

    def add_fixed(self, keys: Array, layers: Array) -> None:
        """Add the free space of a saved map, which never moves. The keys ascend."""
        self._make_blocks(np.setdiff1d(keys, self._keys))
        for some in np.array_split(np.arange(len(keys)), 1 + len(keys) // 1000):
            places = np.searchsorted(self._keys, keys[some])
            self._store(places, self._counts[self._rows[places]] + unpacked(layers[some]))

    def follow(self) -> None:
        """Move the views whose keyframes have moved by enough to show."""
        counted = np.array([(view.map_T_camera, view.body_T_camera) for view in self._views]).reshape(-1, 2, 4, 4)
        shifts = shifts_m(counted[:, 0], self.hosts.map_T_bodies @ counted[:, 1], self._max_depth_m)
        self._recount(np.flatnonzero(shifts > self._voxel_m).tolist())

    def blocks(self) -> tuple[Array, Array]:
        """The ascending keys of the blocks, and the layers of their free voxels."""
        return self._keys, self._layers

    def _least_depths(self, inverse_depths: Array) -> Array:
        cell = np.ones((CELL, CELL), np.uint8)
        nearest = cv2.dilate(inverse_depths, cell, anchor=(0, 0))[::CELL, ::CELL]
        known = cv2.resize(np.sign(inverse_depths), nearest.shape[::-1], interpolation=cv2.INTER_AREA)
        return np.where(known >= 0.5, 1000.0 / np.maximum(nearest, 1.0 / self._max_depth_m), 0.0).astype(np.uint16)

    def _recount(self, indices: list[int]) -> None:
        """All go out before any comes back, or one would be dropped for another that is about to leave."""
        is_kept = np.ones(len(self._views), np.bool_)
        for index in indices:
            keys, is_free = self._seen(self._views[index])
            places = np.searchsorted(self._keys, keys)
            self._store(places, self._counts[self._rows[places]] - is_free)
        for index in indices:
            view = self._views[index]
            view.map_T_camera = self.hosts.map_T_bodies[index] @ view.body_T_camera
            is_kept[index] = self._count_in(view)
        self._views = [view for view, keep in zip(self._views, is_kept, strict=True) if keep]
        self.hosts.keep(is_kept)

    def _count_in(self, view: _DepthView) -> bool:
        """Unless it shows too little that is new."""
        keys, is_free = self._seen(view)
        self._make_blocks(keys[np.searchsorted(self._keys, keys) == np.searchsorted(self._keys, keys, "right")])
        places = np.searchsorted(self._keys, keys)
        counts = self._counts[self._rows[places]]
        if np.count_nonzero(is_free > counts) * self._voxel_m**3 < _MIN_OWN_M3:
            return False
        self._store(places, counts + is_free)
        return True

    def _store(self, places: Array, counts: Array) -> None:
        self._counts[self._rows[places]] = counts
        self._layers[places] = packed(counts > 0)

    def _make_blocks(self, keys: Array) -> None:
        if len(keys) == 0:
            return
        used = len(self._keys)
        places = np.searchsorted(self._keys, keys)
        if used + len(keys) > len(self._counts):
            counts = np.zeros((int(1.3 * (used + len(keys))), SIDE**3), np.uint16)
            counts[:used] = self._counts[:used]
            self._counts = counts
        self._keys = np.insert(self._keys, places, keys)
        self._layers = np.insert(self._layers, places, 0, axis=0)
        self._rows = np.insert(self._rows, places, used + np.arange(len(keys)))

    def _seen(self, view: _DepthView) -> tuple[Array, Array]:
        """The ascending keys of the blocks in which a view shows free voxels, and (n, 512) which those are."""
        block_m = SIDE * self._voxel_m
        depth_m = 1e-3 * float(view.depths_mm.max())
        rotation = view.map_T_camera[:3, :3]
        position = view.map_T_camera[:3, 3]
        far = depth_m * directions_of(np.array([(x, y) for x in self._rays[:, 0] for y in self._rays[:, 1]]))
        corners = np.floor(np.vstack([far @ rotation.T + position, position]) / block_m).astype(np.int64)
        low, high = corners.min(axis=0), corners.max(axis=0)
        blocks = low + np.indices((high - low + 1)[::-1]).reshape(3, -1)[::-1].T
        centres = ((blocks + 0.5) * block_m - position) @ rotation
        is_near = in_view(self._rays, depth_m, centres, 0.87 * block_m)
        blocks = np.ascontiguousarray(blocks[is_near])
        centres = centres[is_near].astype(np.float32)
        offsets = (np.indices((SIDE,) * 3).reshape(3, -1)[::-1] - 0.5 * (SIDE - 1)) * self._voxel_m
        left, top = self._rays[0] - 0.5 / FOCAL
        to_cells = np.array([[1.0, 0.0, -left], [0.0, 1.0, -top], [0.0, 0.0, CELL / FOCAL]]) * FOCAL / CELL
        keys = np.empty(len(blocks), np.int64)
        is_free = np.empty((len(blocks), SIDE**3), np.uint8)
        count = _free_voxels(
            np.pad(1e-3 * view.depths_mm.astype(np.float32), 1),
            blocks,
            (centres @ to_cells.T).astype(np.float32),
            (to_cells @ rotation.T @ offsets).astype(np.float32),
            keys,
            is_free,
        )
        return keys[:count], is_free[:count]


@kernel
def _free_voxels(depths_m: Array, blocks: Array, centres: Array, offsets: Array, keys: Array, is_free: Array) -> int:
    """Voxels are at a block's centre plus (3, 512) offsets, as (column z, row z, z). The depths have a rim of zeros."""
    zero = np.float32(0.0)
    one = np.float32(1.0)
    bottom = np.float32(depths_m.shape[0] - 1)
    right = np.float32(depths_m.shape[1] - 1)
    count = 0
    width = np.int32(depths_m.shape[1])
    flat = depths_m.ravel()
    cells = np.empty(SIDE**3, np.uint32)
    for b in range(len(blocks)):
        x = centres[b, 0]
        y = centres[b, 1]
        z = centres[b, 2]
        seen = 0
        for k in range(SIDE**3):  # apart from the look-ups, so that it is vectorized
            w = one / max(z + offsets[2, k], np.float32(1e-6))
            column = min(max((x + offsets[0, k]) * w + one, zero), right)
            row = min(max((y + offsets[1, k]) * w + one, zero), bottom)
            cells[k] = np.int32(row) * width + np.int32(column)
        for k in range(SIDE**3):
            depth_m = z + offsets[2, k]
            is_free[count, k] = (depth_m > zero) & (depth_m < flat[cells[k]])
            seen += is_free[count, k]
        keys[count] = key_of(blocks[b, 0], blocks[b, 1], blocks[b, 2])
        count += seen > 0
    return count
