"""Finds the floor. The map's origin is wherever the camera started, and its height drifts along a long path."""

import cv2
import numpy as np

from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array

_LEVEL = 0.9  # cosine between a floor's normal and up
_STEP_M = 0.07  # the floor rises or falls less than this from one tile to the next
_TILE_M = 0.8
_MAX_TILES = 256  # along a side; a larger map has larger tiles
_MIN_SHARE = 0.2  # of the largest level surface: what is lower and smaller is a stairwell or a reflection
_MIN_TILE_SHARE = 0.1  # of the level surfaces in a tile
_MAX_SHARE_BELOW = 0.1  # with more of the map well under it, a surface is a table
_WELL_BELOW_M = 0.3
_MAX_ROUNDS = 50


def upward(surfels: Surfels) -> Array:
    """Up for a map without gravity, whose z is the first camera's: the commonest normal within 45 degrees of it."""
    normals = surfels.normals[surfels.normals[:, 2] > np.sqrt(0.5)]
    if len(normals) <= 0.02 * len(surfels):
        return np.array([0.0, 0.0, 1.0])
    candidates = normals[:: 1 + len(normals) // 50]
    up = candidates[(candidates @ normals.T > 0.99).sum(axis=1).argmax()]
    for _ in range(3):
        up = normals[normals @ up > 0.98].sum(axis=0, dtype=np.float64)
        up /= np.linalg.norm(up)
    return up


def floor_levels(surfels: Surfels, up: Array, places: Array) -> Array:
    """How far along `up` the floor is, under (n, 3) places. Until a floor is seen, it is the bottom of the map."""
    levels = surfels.positions @ up
    areas = surfels.radii_m.astype(np.float64) ** 2
    is_level = surfels.normals @ up > _LEVEL
    if is_level.any():
        low = surfels.positions[:, :2].min(axis=0)
        extent = np.ptp(surfels.positions[:, :2], axis=0)
        tile_m = max(_TILE_M, float(extent.max()) / _MAX_TILES)
        shape = tuple((extent / tile_m).astype(int) + 1)

        def tiles_of(points: Array) -> Array:
            return np.ravel_multi_index(tuple(((points[:, :2] - low) / tile_m).astype(int).T), shape, mode="clip")

        tiles = tiles_of(surfels.positions)
        floor = _grown(levels[is_level], areas[is_level], tiles[is_level], shape)
        if areas[levels < floor[tiles] - _WELL_BELOW_M].sum() < _MAX_SHARE_BELOW * areas.sum():
            return floor[tiles_of(places)]
    return np.full(len(places), np.percentile(levels, 1.0) if len(levels) else 0.0)


def _grown(levels: Array, areas: Array, tiles: Array, shape: tuple[int, ...]) -> Array:
    """The floor of each tile, spread from the lowest large level surface. A tile without has that of the nearest."""
    slabs, members = np.unique(np.floor(levels / _STEP_M), return_inverse=True)
    sizes = np.bincount(members, areas)
    lowest = slabs[np.argmax(sizes >= _MIN_SHARE * sizes.max())]
    seed = (slabs[np.argmax(sizes * (slabs <= lowest + _WELL_BELOW_M / _STEP_M))] + 0.5) * _STEP_M  # above a step down
    floor = np.full(shape[0] * shape[1], seed)
    found = 0
    least = _MIN_TILE_SHARE * np.bincount(tiles, areas, len(floor))
    for _ in range(_MAX_ROUNDS):
        weights = areas * (abs(levels - floor[tiles]) < _STEP_M)
        totals = np.bincount(tiles, weights, len(floor))
        is_known = totals > least
        if not is_known.any():
            break
        means = np.bincount(tiles, weights * levels, len(floor))[is_known] / totals[is_known]
        gaps = (~is_known).reshape(shape).astype(np.uint8)
        nearest = cv2.distanceTransformWithLabels(gaps, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]
        floor = means[nearest.ravel().astype(int) - 1]
        if found == (found := int(np.count_nonzero(weights))):
            break
    return floor
