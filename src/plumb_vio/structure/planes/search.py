"""Plane detection among the triangles that lie on no known plane.

Hypotheses come from a histogram of heights, from a histogram of azimuths and distances (both Rosinol et al. 2019), and
from RANSAC in a region (Fischler and Bolles 1981). All go through one test. The histograms use given axes, whose third
is taken for the vertical.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.triangulation import components, edge_keys
from plumb_vio.structure.mesh.vertices import Vertices
from plumb_vio.structure.planes.fit import Patch, deviations, is_flat, lying_on, refit

_HYPOTHESES = 2  # of one kind in one search
_MIN_TRIANGLES = 6
MIN_SUPPORT = 10  # a point counts one and a line two
_MIN_SUPPORT_SLANTED = 20  # with neither gravity nor a label to speak for it
_VOTE_ANGLE = np.radians(15.0)
_HEIGHT_BIN_M = 0.02
_DISTANCE_BIN_M = 0.05
_RANGE_M = 10.0
_AZIMUTHS = 120
_GROWTH_COSINE = np.cos(np.radians(20.0))
_RANSAC_TRIALS = 32
_UNBOUNDED = np.zeros((1, 0, 4))
_UNLIMITED = np.full((1, 2), np.inf)


class PlaneSearch:
    """One search. The triangles that a hypothesis has drawn on take no part in later ones."""

    def __init__(
        self, vertices: Vertices, facets: Facets, eye: Array, random: np.random.Generator, z_is_up: bool
    ) -> None:
        self._vertices = vertices
        self._facets = facets
        self._eye = eye
        self._random = random
        self._z_is_up = z_is_up
        # Votes are shaken a little, so that the same false peak does not hide the true ones in every search.
        self._votes = np.sqrt(np.minimum(facets.longest_m, 1.0)) * random.uniform(0.5, 1.5, len(facets))

    def horizontal(self, axes: Array) -> Iterator[Patch]:
        heights = (self._facets.centres - self._eye) @ axes[2]
        level = (np.abs(self._facets.normals @ axes[2]) > np.cos(_VOTE_ANGLE)) & (np.abs(heights) < _RANGE_M)
        bins = ((heights + _RANGE_M) / _HEIGHT_BIN_M).astype(np.int64)
        for _ in range(_HYPOTHESES):
            voters = level & (self._votes > 0.0)
            if np.count_nonzero(voters) < _MIN_TRIANGLES:
                return
            histogram = np.bincount(bins[voters], self._votes[voters])
            peak = np.convolve(histogram, [1, 4, 6, 4, 1])[2:-2].argmax()
            voters &= np.abs(bins - peak) <= 2
            up = -np.sign(heights[voters].sum()) or 1.0
            yield from self._test(up * axes[2], voters, MIN_SUPPORT)

    def vertical(self, axes: Array) -> Iterator[Patch]:
        normals = self._facets.normals @ axes.T
        offsets = (self._facets.centres - self._eye) @ axes.T
        upright = np.abs(normals[:, 2]) < np.sin(_VOTE_ANGLE)
        azimuths = np.arctan2(normals[:, 1], normals[:, 0])
        for _ in range(_HYPOTHESES):
            voters = upright & (self._votes > 0.0)
            if np.count_nonzero(voters) < _MIN_TRIANGLES:
                return
            histogram = _azimuth_distance_votes(azimuths[voters], offsets[voters], self._votes[voters])
            row, column = divmod(int(cv2.GaussianBlur(histogram, (3, 1), 0.0).argmax()), histogram.shape[1])
            normal = np.array([np.cos(2.0 * np.pi * row / _AZIMUTHS), np.sin(2.0 * np.pi * row / _AZIMUTHS), 0.0])
            voters &= np.abs(offsets @ normal / _DISTANCE_BIN_M + column + 0.5) < 1.5
            voters &= normals @ normal > np.cos(2.0 * _VOTE_ANGLE)
            yield from self._test(normal @ axes, voters, MIN_SUPPORT)

    def in_grown_regions(self) -> Iterator[Patch]:
        """Regions are triangles that are joined by edges and face nearly the same way."""
        keys = edge_keys(self._facets.triangles)
        normals = self._facets.normals
        order = np.argsort(keys, kind="stable")
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        links = np.column_stack([order[shared], order[shared + 1]]) // 3
        links = links[np.einsum("ij,ij->i", normals[links[:, 0]], normals[links[:, 1]]) > _GROWTH_COSINE]
        return self._in_regions(components(len(normals), links) + 1, _HYPOTHESES, _MIN_SUPPORT_SLANTED, everywhere=True)

    def in_labelled_regions(self, labels: Array) -> Iterator[Patch]:
        """`labels` has one entry a triangle; only positive ones name a region."""
        return self._in_regions(labels, 2 * _HYPOTHESES, MIN_SUPPORT, everywhere=False)

    def _in_regions(self, regions: Array, hypotheses: int, min_support: int, everywhere: bool) -> Iterator[Patch]:
        names, inverse, sizes = np.unique(regions, return_inverse=True, return_counts=True)
        votes = np.bincount(inverse, self._votes) * (names > 0) * (sizes >= _MIN_TRIANGLES)
        for region in np.argsort(-votes, kind="stable")[: min(hypotheses, np.count_nonzero(votes))]:
            within = (inverse == region) & (self._votes > 0.0)
            if np.count_nonzero(within) >= _MIN_TRIANGLES:
                plane = self._ransac(self._facets[within])
                voters = within & self._lying_on(plane)
                yield from self._test(plane[:3], voters, min_support, None if everywhere else within)

    def _ransac(self, region: Facets) -> Array:
        rows = np.unique(region.triangles)
        samples = rows[self._random.integers(len(rows), size=(_RANSAC_TRIALS, 3))]
        samples[0] = region.triangles[region.widths_m.argmax()]  # so that at least one is not degenerate
        trials = Facets.of(self._vertices.table, samples, self._eye)
        positions = self._vertices.positions[rows]
        offsets = np.einsum("ij,ij->i", trials.normals, trials.centres)
        costs = np.minimum(np.abs(positions @ trials.normals.T - offsets), 0.03).sum(axis=0)
        best = np.where(trials.widths_m > 0.005, costs, np.inf).argmin()
        plane = np.append(trials.normals[best], offsets[best])
        return plane if trials.facing[best] > 0.0 else -plane

    def _lying_on(self, plane: Array) -> Array:
        facets = self._facets
        return (
            lying_on(self._vertices.table, facets.triangles, facets.measures, plane[None], _UNBOUNDED, _UNLIMITED) == 0
        )

    def _test(self, normal: Array, voters: Array, min_support: int, within: Array | None = None) -> Iterator[Patch]:
        """Refine a hypothesis on the largest connected piece that lies on it, and yield it if it holds."""
        table = self._vertices.table
        triangles = self._facets.triangles
        free = (self._votes > 0.0) if within is None else within
        self._votes[voters] = 0.0
        if np.count_nonzero(voters) < _MIN_TRIANGLES - 1:
            return
        plane = np.append(normal, (self._facets.centres[voters] @ normal).mean())
        rows = np.unique(triangles[voters])
        for _ in range(2):
            plane = refit(table, rows, plane, self._z_is_up)
            piece = np.flatnonzero(free & self._lying_on(plane))
            if len(piece) < _MIN_TRIANGLES:
                return
            # Triangles far longer than the rest span gaps, such as that between two tables.
            lengths = self._facets.longest_m[piece]
            piece = piece[lengths < 3.0 * np.sort(lengths)[len(piece) // 2]]
            roots = components(len(table), triangles[piece][:, [0, 1, 0, 2]].reshape(-1, 2))[triangles[piece, 0]]
            piece = piece[roots == np.bincount(roots).argmax()]
            rows = np.unique(triangles[piece])
        self._votes[piece] = 0.0
        plane = refit(table, rows, plane, self._z_is_up)
        if support(self._vertices, rows, plane) >= min_support:
            patch = Patch.around(table[rows, :3], plane[:3], plane[3])
            if is_flat(table, rows, patch):
                yield patch


def support(vertices: Vertices, rows: Array, plane: Array) -> int:
    """How many independent measurements put these vertices close to the plane."""
    table = vertices.table[rows]
    close = rows[np.abs(table[:, :3] @ plane[:3] - plane[3]) < np.minimum(2.0 * deviations(table, plane[:3]), 0.04)]
    line_ids = vertices.line_ids[close]
    on_each_line = np.unique(line_ids[line_ids >= 0], return_counts=True)[1]
    return int(np.count_nonzero(line_ids < 0) + np.minimum(on_each_line, 2).sum())


@kernel
def _azimuth_distance_votes(azimuths: Array, offsets: Array, votes: Array) -> Array:
    """A triangle's place is known far better than its normal, so it votes for each plane through it that is near."""
    histogram = np.zeros((_AZIMUTHS, int(_RANGE_M / _DISTANCE_BIN_M)), np.float32)
    step = 2.0 * np.pi / _AZIMUTHS
    for row in range(_AZIMUTHS):
        x, y = np.cos(row * step), np.sin(row * step)
        for i in range(len(votes)):
            turn = abs(row * step - azimuths[i])
            turn = min(turn, abs(turn - 2.0 * np.pi)) / _VOTE_ANGLE
            distance = -(x * offsets[i, 0] + y * offsets[i, 1]) / _DISTANCE_BIN_M
            if turn < 1.5 and 0.0 < distance < histogram.shape[1]:
                histogram[row, int(distance)] += votes[i] * np.exp(-turn * turn)
    return histogram
