"""The surfels, as one cloud for each keyframe in that keyframe's own frame, and their merging into the map's."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import Vector, axis, blend, to_world
from plumb_vio.mapping.dense.blocks import keys_of
from plumb_vio.mapping.dense.hosts import HostPoses
from plumb_vio.mapping.dense.superpixels import COLOUR, DISC_COLUMNS, NORMAL, POSITION, RADIUS, SIGMA
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array

# A surfel is a disc with the weight of its measurements, the part of that from other keyframes than its own, and a
# confidence that rises when it is seen and falls when it is seen through. Without confidence it is removed.
WEIGHT, LATER_WEIGHT, CONFIDENCE, COLUMNS = range(DISC_COLUMNS, DISC_COLUMNS + 4)
CONFIRMED = 1.5  # confidence from which a surfel is part of the map

# A cloud's rows of the table are START to END, and those up to CONFIRMED_END are confirmed.
START, CONFIRMED_END, END = range(3)

_SAVED_CUBE_M = 2.0
_SAVED_MEASUREMENTS = 10.0  # that a saved surfel counts as
_SAVED_CONFIDENCE = 6.0

_SURFELS_A_THREAD = 50_000  # fewer are merged sooner than a thread starts
_MAX_THREADS = 4  # more only wait for memory


class Clouds:
    """The clouds lie in one table in the order of their keyframes. Only the last grows; the others leave gaps."""

    def __init__(self) -> None:
        self.hosts = HostPoses()
        self.table = np.zeros((0, COLUMNS), np.float32)
        self.spans = np.zeros((0, 3), np.int64)
        self.spheres = np.zeros((0, 4))  # the centre and radius of a bounding sphere around each cloud
        self.deduplicated_at = np.zeros((0, 4, 4))  # where each was when it was begun or last searched for duplicates

    def __len__(self) -> int:
        """The confirmed surfels."""
        return int((self.spans[:, CONFIRMED_END] - self.spans[:, START]).sum())

    def begin(self, stamp_ns: int, world_T_body: Array) -> None:
        """Start a keyframe's cloud, and forget the keyframes that have no surfels left."""
        is_kept = self.spans[:, END] > self.spans[:, START]
        end = self.spans[is_kept, END].max(initial=0)
        self.hosts.keep(is_kept)
        self.hosts.add(stamp_ns, world_T_body)
        self.spans = np.vstack([self.spans[is_kept], np.full(3, end)])
        self.spheres = np.vstack([self.spheres[is_kept], np.zeros(4)])
        self.deduplicated_at = np.concatenate([self.deduplicated_at[is_kept], self.hosts.map_T_bodies[-1:]])

    def prepend_saved(self, surfels: Surfels, sigmas_m: Array) -> None:
        """Add a saved map's surfels, as a cloud for each cube of space. They are fused like any others."""
        cubes = keys_of(np.floor(surfels.positions / _SAVED_CUBE_M).astype(np.int64))
        order = np.argsort(cubes, kind="stable")
        starts, sizes = np.unique(cubes[order], return_index=True, return_counts=True)[1:]
        table = np.zeros((len(order) + len(self.table), COLUMNS), np.float32)
        table[len(order) :] = self.table
        rows = table[: len(order)]
        for column, values in ((POSITION, surfels.positions), (NORMAL, surfels.normals), (COLOUR, surfels.colours)):
            rows[:, column : column + 3] = values[order]
        rows[:, RADIUS] = surfels.radii_m[order]
        rows[:, SIGMA] = sigmas_m[order]
        rows[:, WEIGHT] = _SAVED_MEASUREMENTS / rows[:, SIGMA] ** 2
        rows[:, CONFIDENCE] = _SAVED_CONFIDENCE
        self.table = table
        self.hosts.prepend_fixed(len(starts))
        self.spans = np.vstack([np.column_stack([starts, starts + sizes, starts + sizes]), self.spans + len(order)])
        self.spheres = np.vstack([np.zeros((len(starts), 4)), self.spheres])
        never = np.zeros_like(self.deduplicated_at)  # the run's own clouds have yet to be compared with these
        self.deduplicated_at = np.concatenate([self.hosts.map_T_bodies[: len(starts)], never])
        self.compact(np.arange(len(starts)))

    def sigmas_m(self) -> Array:
        """Of the surfels that `merged` gives."""
        return self.table[rows_of(self.spans[:, START], self.spans[:, CONFIRMED_END] - self.spans[:, START]), SIGMA]

    def reserve(self, count: int) -> None:
        """Make room after the last cloud, by closing the gaps if need be."""
        if self.spans[-1, END] + count <= len(self.table):
            return
        sizes = self.spans[:, END] - self.spans[:, START]
        table = np.empty((int(1.3 * sizes.sum()) + 2 * count, COLUMNS), np.float32)
        np.take(self.table, rows_of(self.spans[:, START], sizes), axis=0, out=table[: sizes.sum()], mode="clip")
        self.table = table
        self.spans += (np.cumsum(sizes) - self.spans[:, END])[:, None]

    def compact(self, clouds: Array) -> None:
        """After a change to these clouds' surfels."""
        _compact(self.table, self.spans, self.spheres, clouds)

    def centres(self) -> Array:
        """Of the spheres, in the map."""
        poses = self.hosts.map_T_bodies
        return np.einsum("nij,nj->ni", poses[:, :3, :3], self.spheres[:, :3]) + poses[:, :3, 3]

    def merged(self, clouds: Array | slice = slice(None), stride: int = 1, threads: int | None = None) -> Surfels:
        """Every `stride`th confirmed surfel of these clouds, in the map. The threads change nothing but the time."""
        spans = self.spans[clouds]
        poses = self.hosts.map_T_bodies[clouds]
        before = np.concatenate([[0], np.cumsum(spans[:, CONFIRMED_END] - spans[:, START])])
        count = int(-(-before[-1] // stride))
        positions, normals = np.empty((2, count, 3), np.float32)
        colours = np.empty((count, 3), np.uint8)
        radii_m = np.empty(count, np.float32)
        threads = threads or min(1 + count // _SURFELS_A_THREAD, _MAX_THREADS, os.cpu_count() or 1)
        shares = np.linspace(0, count, threads + 1).astype(np.int64)

        def merge(share: int) -> None:
            first, last = shares[share : share + 2]
            _merge(self.table, spans, poses, before, stride, first, last, positions, normals, colours, radii_m)

        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(merge, range(1, threads))
            merge(0)
            list(others)
        return Surfels(positions, normals, colours, radii_m)


def rows_of(starts: Array, sizes: Array) -> Array:
    """The rows of several runs, one run after the other."""
    return np.arange(sizes.sum()) + np.repeat(starts + sizes - np.cumsum(sizes), sizes)


@kernel
def get(table: Array, row: int, column: int) -> Vector:
    return np.float64(table[row, column]), np.float64(table[row, column + 1]), np.float64(table[row, column + 2])


@kernel
def put(table: Array, row: int, column: int, vector: Vector) -> None:
    table[row, column], table[row, column + 1], table[row, column + 2] = vector


@kernel
def placed(poses: Array, n: int, point: Vector) -> Vector:
    """A point given in the frame of pose n."""
    return blend(1.0, to_world(poses, n, point), 1.0, axis(poses, n, 3))


@kernel
def _compact(table: Array, spans: Array, spheres: Array, clouds: Array) -> None:
    """Drop the surfels without confidence, put the confirmed ones first, and fit the bounding sphere."""
    for cloud in clouds:
        confirmed = end = spans[cloud, START]
        low, high = (np.inf, np.inf, np.inf), (-np.inf, -np.inf, -np.inf)
        for row in range(spans[cloud, START], spans[cloud, END]):
            if table[row, CONFIDENCE] <= 0.0:
                continue
            x, y, z = get(table, row, POSITION)
            low = min(low[0], x), min(low[1], y), min(low[2], z)
            high = max(high[0], x), max(high[1], y), max(high[2], z)
            is_confirmed = table[row, CONFIDENCE] >= CONFIRMED
            place = confirmed if is_confirmed else end
            if place != row:
                for k in range(COLUMNS):
                    value = table[row, k]
                    table[end, k] = table[place, k]
                    table[place, k] = value
            confirmed = confirmed + is_confirmed
            end = end + 1
        spans[cloud, CONFIRMED_END] = confirmed
        spans[cloud, END] = end
        if end > spans[cloud, START]:
            x, y, z = blend(0.5, high, -0.5, low)
            spheres[cloud, 0], spheres[cloud, 1], spheres[cloud, 2] = blend(0.5, high, 0.5, low)
            spheres[cloud, 3] = np.sqrt(x * x + y * y + z * z)


@kernel
def _merge(
    table: Array,
    spans: Array,
    poses: Array,
    before: Array,
    stride: int,
    first: int,
    last: int,
    positions: Array,
    normals: Array,
    colours: Array,
    radii_m: Array,
) -> None:
    """Fill the results from `first` up to `last`. `before` counts the confirmed surfels before each cloud."""
    cloud = 0
    for i in range(first, last):
        while i * stride >= before[cloud + 1]:
            cloud += 1
        row = spans[cloud, START] + i * stride - before[cloud]
        put(positions, i, 0, placed(poses, cloud, get(table, row, POSITION)))
        put(normals, i, 0, to_world(poses, cloud, get(table, row, NORMAL)))
        for k in range(3):
            colours[i, k] = int(table[row, COLOUR + k] + 0.5)
        radii_m[i] = table[row, RADIUS]
