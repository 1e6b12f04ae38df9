"""Makes one surface of two that were mapped apart and that a correction has brought together."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import blend, dot
from plumb_vio.mapping.dense.anchors import shifts_m
from plumb_vio.mapping.dense.clouds import CONFIRMED_END, START, TRUST, WEIGHT, Clouds, get, put, rows_of
from plumb_vio.mapping.dense.fusion import tolerance_m
from plumb_vio.mapping.dense.superpixels import NORMAL, POSITION, RADIUS, SIGMA
from plumb_vio.records import Array

_SETTLED_M = 0.03  # a cloud that has moved less than this has met nothing that fusion did not
_CUBE_M = 0.08  # twins are looked for in the eight cubes around a surfel
_OVERLAP = 0.8  # of the radius of the surfel that stays
_PARALLEL = 0.5  # cosine


def weld(clouds: Clouds, reach_m: float) -> None:
    """Weld the clouds that have moved to each other and to those near them."""
    poses, centres, radii_m = clouds.anchors.map_T_bodies, clouds.centres(), clouds.balls[:, 3:]
    has_moved = shifts_m(clouds.welded_at, poses, reach_m) > _SETTLED_M
    if not has_moved.any():
        return
    low, high = (centres - radii_m)[has_moved].min(axis=0), (centres + radii_m)[has_moved].max(axis=0)
    near = np.flatnonzero(((centres + radii_m >= low) & (centres - radii_m <= high)).all(axis=1))
    surfels, spans = clouds.merged(near), clouds.spans[near]
    sizes = spans[:, CONFIRMED_END] - spans[:, START]
    rows, owners = rows_of(spans[:, START], sizes), np.repeat(near, sizes)
    heads, links = np.full(1 << len(rows).bit_length(), -1, np.int32), np.empty(len(rows), np.int32)
    _weld(clouds.table, rows, owners, surfels.positions, surfels.normals, heads, links)
    clouds.tidy(near)
    clouds.welded_at[has_moved] = poses[has_moved]


@kernel
def _bucket(x: float, y: float, z: float, buckets: int) -> int:
    return (int(np.floor(x)) + 7919 * int(np.floor(y)) + 15485863 * int(np.floor(z))) & (buckets - 1)


@kernel
def _weld(
    table: Array, rows: Array, owners: Array, positions: Array, normals: Array, heads: Array, links: Array
) -> None:
    """Of two clouds' surfels on one spot, the better measured absorbs the other. Buckets chain those seen so far."""
    for i in range(len(rows)):
        point, normal, own = get(positions, i, 0), get(normals, i, 0), rows[i]
        x, y, z = point[0] / _CUBE_M, point[1] / _CUBE_M, point[2] / _CUBE_M
        for corner in range(8):
            j = heads[_bucket(x - 0.5 + (corner & 1), y - 0.5 + (corner >> 1 & 1), z - 0.5 + (corner >> 2), len(heads))]
            while j >= 0 and table[own, TRUST] > 0.0:
                other, apart = rows[j], blend(1.0, get(positions, j, 0), -1.0, point)
                above_m = dot(apart, normal)
                stays, goes = (own, other) if table[own, WEIGHT] > table[other, WEIGHT] else (other, own)
                if (
                    owners[i] != owners[j]
                    and dot(apart, apart) - above_m * above_m < (_OVERLAP * table[stays, RADIUS]) ** 2
                    and abs(above_m) < tolerance_m(np.float64(table[own, SIGMA]), np.float64(table[other, SIGMA]))
                    and dot(normal, get(normals, j, 0)) > _PARALLEL
                    and table[other, TRUST] > 0.0
                ):
                    gain = table[goes, WEIGHT] / (table[own, WEIGHT] + table[other, WEIGHT])
                    lift_m = gain * (above_m if stays == own else -above_m)
                    put(
                        table,
                        stays,
                        POSITION,
                        blend(1.0, get(table, stays, POSITION), lift_m, get(table, stays, NORMAL)),
                    )
                    table[goes, TRUST] = 0.0
                j = links[j]
        if table[own, TRUST] > 0.0:
            bucket = _bucket(x, y, z, len(heads))
            links[i], heads[bucket] = heads[bucket], i
