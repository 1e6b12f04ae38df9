"""Merges the duplicate surfels of a surface that was mapped twice, once a loop has brought both copies together."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import blend, dot
from plumb_vio.mapping.dense.clouds import CONFIDENCE, CONFIRMED_END, START, WEIGHT, Clouds, get, put, rows_of
from plumb_vio.mapping.dense.fusion import tolerance_m
from plumb_vio.mapping.dense.hosts import shifts_m
from plumb_vio.mapping.dense.superpixels import NORMAL, POSITION, RADIUS, SIGMA
from plumb_vio.records import Array

_SETTLED_M = 0.03  # a cloud that has moved less than this has met nothing that fusion did not
_CUBE_M = 0.08  # duplicates are looked for in the eight cubes around a surfel
_OVERLAP = 0.8  # of the radius of the surfel that stays
_PARALLEL = 0.5  # cosine


def merge_duplicates(clouds: Clouds, reach_m: float) -> None:
    """Look for duplicates in the clouds that have moved and in those near them."""
    poses = clouds.hosts.map_T_bodies
    centres = clouds.centres()
    radii_m = clouds.spheres[:, 3:]
    has_moved = shifts_m(clouds.deduplicated_at, poses, reach_m) > _SETTLED_M
    if not has_moved.any():
        return
    low = (centres - radii_m)[has_moved].min(axis=0)
    high = (centres + radii_m)[has_moved].max(axis=0)
    near = np.flatnonzero(((centres + radii_m >= low) & (centres - radii_m <= high)).all(axis=1))
    surfels = clouds.merged(near)
    spans = clouds.spans[near]
    sizes = spans[:, CONFIRMED_END] - spans[:, START]
    rows = rows_of(spans[:, START], sizes)
    owners = np.repeat(near, sizes)
    heads = np.full(1 << len(rows).bit_length(), -1, np.int32)
    links = np.empty(len(rows), np.int32)
    _merge_duplicates(clouds.table, rows, owners, surfels.positions, surfels.normals, heads, links)
    clouds.compact(near)
    clouds.deduplicated_at[has_moved] = poses[has_moved]


@kernel
def _bucket(x: float, y: float, z: float, buckets: int) -> int:
    return (int(np.floor(x)) + 7919 * int(np.floor(y)) + 15485863 * int(np.floor(z))) & (buckets - 1)


@kernel
def _merge_duplicates(
    table: Array, rows: Array, owners: Array, positions: Array, normals: Array, heads: Array, links: Array
) -> None:
    """Of two clouds' surfels on one spot, the better measured absorbs the other. Buckets chain those seen so far."""
    for i in range(len(rows)):
        point = get(positions, i, 0)
        normal = get(normals, i, 0)
        own = rows[i]
        x, y, z = point[0] / _CUBE_M, point[1] / _CUBE_M, point[2] / _CUBE_M
        for corner in range(8):
            j = heads[_bucket(x - 0.5 + (corner & 1), y - 0.5 + (corner >> 1 & 1), z - 0.5 + (corner >> 2), len(heads))]
            while j >= 0 and table[own, CONFIDENCE] > 0.0:
                other = rows[j]
                apart = blend(1.0, get(positions, j, 0), -1.0, point)
                above_m = dot(apart, normal)
                stays, goes = (own, other) if table[own, WEIGHT] > table[other, WEIGHT] else (other, own)
                if (
                    owners[i] != owners[j]
                    and dot(apart, apart) - above_m * above_m < (_OVERLAP * table[stays, RADIUS]) ** 2
                    and abs(above_m) < tolerance_m(np.float64(table[own, SIGMA]), np.float64(table[other, SIGMA]))
                    and dot(normal, get(normals, j, 0)) > _PARALLEL
                    and table[other, CONFIDENCE] > 0.0
                ):
                    gain = table[goes, WEIGHT] / (table[own, WEIGHT] + table[other, WEIGHT])
                    lift_m = gain * (above_m if stays == own else -above_m)
                    put(
                        table,
                        stays,
                        POSITION,
                        blend(1.0, get(table, stays, POSITION), lift_m, get(table, stays, NORMAL)),
                    )
                    table[goes, CONFIDENCE] = 0.0
                j = links[j]
        if table[own, CONFIDENCE] > 0.0:
            bucket = _bucket(x, y, z, len(heads))
            links[i] = heads[bucket]
            heads[bucket] = i
