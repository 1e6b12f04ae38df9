"""Meshes one cube of space from surfels.

The surfels define a signed distance by implicit moving least squares (Kolluri 2008). It is sampled on a grid, and its
zero set is meshed by surface nets (Gibson 1998): a vertex in each cell that it crosses, and a quad for each edge.

Lengths here are in voxels, counted from the grid's first point. The grid has one more point before the cube and one
after it, so that neighbouring cubes make the same vertices where they meet.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

SIDE = 48  # voxels along a cube
POINTS = SIDE + 2
MAX_REACH = 12.0

# Channels of the grid: sums of weights and of weighted distances, then the same for colour, whose weights are sharper.
_WEIGHT, _DISTANCE, _COLOUR_WEIGHT, _COLOUR = range(4)
_CHANNELS = _COLOUR + 3
_MIN_WEIGHT = 0.65  # within a surface the weights add up to about 2. A lone surfel, likely an outlier, has under 1


@kernel
def supports(radius: float) -> tuple[float, float]:
    """How far a surfel counts along its disc, and along its normal."""
    return min(max(1.9 * radius, 1.3), MAX_REACH), min(1.7 + 0.7 * radius, MAX_REACH)


def mesh_cube(positions: Array, normals: Array, colours: Array, radii: Array) -> tuple[Array, Array, Array, Array]:
    """Each vertex's (x, y, z) cell, position and colour, and the (t, 3) triangles."""
    grid = np.zeros((POINTS, POINTS, POINTS, _CHANNELS), np.float32)
    _splat(positions, normals, colours, radii, grid)
    edges = _crossings(grid)
    starts = edges[:, :3]
    units = np.eye(3, dtype=np.int64)
    along, first, second = (units[(edges[:, 3] + turn) % 3] for turn in range(3))
    here = grid[tuple(starts.T)]
    there = grid[tuple((starts + along).T)]
    distance_here, distance_there = (each[:, _DISTANCE] / each[:, _WEIGHT] for each in (here, there))
    shares = (distance_here / (distance_here - distance_there))[:, None]
    sums = (1.0 - shares) * here + shares * there
    crossings = np.hstack([starts + shares * along, sums[:, _COLOUR:] / sums[:, _COLOUR_WEIGHT, None]])

    around = starts[:, None] - np.stack([0 * first, first, first + second, second], axis=1)  # each edge's four cells
    numbers = np.ravel_multi_index(tuple(around.reshape(-1, 3).T + 1), (POINTS + 1,) * 3)
    numbers, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    means = np.column_stack([np.bincount(inverse, np.repeat(column, 4)) for column in crossings.T]) / counts[:, None]
    quads = inverse.reshape(-1, 4)
    quads = np.where(distance_here[:, None] < 0.0, quads, quads[:, ::-1])[
        ((starts >= 1) & (starts <= SIDE)).all(axis=1)
    ]
    cells = np.column_stack(np.unravel_index(numbers, (POINTS + 1,) * 3)) - 1
    return cells, means[:, :3], means[:, 3:], quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


@kernel
def _splat(positions: Array, normals: Array, colours: Array, radii: Array, grid: Array) -> None:
    low = np.empty(3, np.int64)
    high = np.empty(3, np.int64)
    for i in range(len(positions)):
        along, across = supports(radii[i])
        for k in range(3):
            cosine = normals[i, k]
            reach = np.sqrt(along * along * max(1.0 - cosine * cosine, 0.0) + (across * cosine) ** 2)
            low[k] = max(int(np.ceil(positions[i, k] - reach)), 0)
            high[k] = min(int(np.floor(positions[i, k] + reach)) + 1, POINTS)
        for x in range(low[0], high[0]):
            for y in range(low[1], high[1]):
                for z in range(low[2], high[2]):
                    dx, dy, dz = x - positions[i, 0], y - positions[i, 1], z - positions[i, 2]
                    distance = dx * normals[i, 0] + dy * normals[i, 1] + dz * normals[i, 2]
                    aside = (dx * dx + dy * dy + dz * dz - distance * distance) / (along * along)
                    closeness = 1.0 - aside - (distance / across) ** 2
                    if closeness <= 0.0:
                        continue
                    weight = closeness * closeness
                    grid[x, y, z, _WEIGHT] += weight
                    grid[x, y, z, _DISTANCE] += weight * distance
                    sharp = closeness * (1e-3 + (1.0 - aside) ** 6) / (radii[i] * radii[i])
                    grid[x, y, z, _COLOUR_WEIGHT] += sharp
                    for k in range(3):
                        grid[x, y, z, _COLOUR + k] += sharp * colours[i, k]


@kernel
def _crossings(grid: Array) -> Array:
    """The (x, y, z, axis) of each edge between two known points on opposite sides of the surface."""
    edges = np.empty((3 * POINTS**3, 4), np.int64)
    count = 0
    for x in range(POINTS):
        for y in range(POINTS):
            for z in range(POINTS):
                if grid[x, y, z, _WEIGHT] < _MIN_WEIGHT:
                    continue
                for axis in range(3):
                    a, b, c = x + (axis == 0), y + (axis == 1), z + (axis == 2)
                    if max(a, b, c) == POINTS or grid[a, b, c, _WEIGHT] < _MIN_WEIGHT:
                        continue
                    if (grid[x, y, z, _DISTANCE] < 0.0) != (grid[a, b, c, _DISTANCE] < 0.0):
                        edges[count, 0], edges[count, 1], edges[count, 2] = x, y, z
                        edges[count, 3] = axis
                        count += 1
    return edges[:count].copy()
