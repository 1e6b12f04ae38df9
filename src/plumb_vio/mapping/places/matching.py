"""Matches a query's features to landmarks: by descriptor with the ratio test (Lowe 2004), or by projection."""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import rays_of
from plumb_vio.mapping.atlas import Atlas, least_distance
from plumb_vio.mapping.places.descriptors import BITS, WORDS
from plumb_vio.mapping.places.query import Query
from plumb_vio.mapping.table import NONE
from plumb_vio.records import Array

MAX_BITS = 72  # by which two descriptors of one thing may differ
MAX_LINE_BITS = 56
MAX_RATIO = 0.9  # by descriptors alone, the best match must be this much nearer than that of any other spot
MIN_LINE_COSINE = 0.99


class LocalMap(NamedTuple):
    """Some of the map's landmarks. One that was seen on several visits has a row for each."""

    landmarks: Array  # the originals
    is_line: Array
    ends: Array  # (n, 2, 3) in the map
    depth_errors: Array  # (n, 3) one standard deviation of position, along the ray on which it was seen
    descriptors: Array  # (n * MAX_DESCRIPTORS, 4)
    descriptor_counts: Array


def local_map_of(atlas: Atlas, landmarks: Array) -> LocalMap:
    originals = atlas.originals(landmarks)
    ends = atlas.positions(originals)
    hosts = atlas.views["pose"][atlas.landmarks["host"][originals], :3, 3]
    depth_errors = (0.5 * (ends[:, 0] + ends[:, 1]) - hosts) * atlas.landmarks["sigma"][originals, None]
    descriptors = atlas.landmarks["descriptors"][landmarks].reshape(-1, WORDS)
    return LocalMap(
        originals,
        atlas.landmarks["is_line"][landmarks],
        ends,
        depth_errors,
        descriptors,
        atlas.landmarks["descriptor_count"][landmarks],
    )


def by_descriptors(query: Query, local_map: LocalMap, radius_m: float) -> tuple[Array, Array]:
    """Features and rows of the local map, best first. Landmarks within `radius_m` count as one in the ratio test."""
    rows, bits, second_bits = _by_descriptors(query.descriptors, query.is_line, local_map, radius_m)
    ratios = bits / np.maximum(second_bits, 1)
    return _one_each(local_map, np.where(ratios < MAX_RATIO, rows, NONE), ratios)


def by_projection(query: Query, local_map: LocalMap, pose: Array, radius_rad: float) -> tuple[Array, Array]:
    """Features and rows of the local map. `radius_rad` is how far from its projection a landmark is sought, in rays."""
    local = (local_map.ends.reshape(-1, 3) - pose[:3, 3]) @ pose[:3, :3]
    rays = rays_of(np.where(local[:, 2:] > 1e-2, local, np.nan))
    return _one_each(
        local_map, *_by_projection(query.rays, query.descriptors, query.is_line, local_map, rays, radius_rad)
    )


def _one_each(local_map: LocalMap, rows: Array, costs: Array) -> tuple[Array, Array]:
    """Leave each landmark its cheapest feature, in order of cost."""
    features = np.flatnonzero(rows != NONE)
    features = features[np.argsort(costs[features], kind="stable")]
    features = features[np.sort(np.unique(local_map.landmarks[rows[features]], return_index=True)[1])]
    return features, rows[features]


@kernel
def _by_descriptors(
    descriptors: Array, is_line: Array, local_map: LocalMap, radius_m: float
) -> tuple[Array, Array, Array]:
    rows = np.empty(len(descriptors), np.int64)
    bits = np.empty(len(descriptors))
    second_bits = np.empty(len(descriptors))
    kinds = local_map.is_line
    ends = local_map.ends
    known = local_map.descriptors
    counts = local_map.descriptor_counts
    for n in range(len(descriptors)):
        best = NONE
        least = BITS
        second = BITS
        for row in range(len(kinds)):
            found = least_distance(known, counts, row, descriptors, n) if kinds[row] == is_line[n] else BITS
            if found < second:
                apart = 0.0
                for i in range(3):
                    apart += (ends[row, 0, i] - ends[best, 0, i]) ** 2
                if best == NONE or apart > radius_m**2:
                    second = max(found, least)
                if found < least:
                    best = row
                    least = found
        rows[n] = best if least <= (MAX_LINE_BITS if is_line[n] else MAX_BITS) else NONE
        bits[n] = least
        second_bits[n] = second
    return rows, bits, second_bits


@kernel
def _by_projection(
    rays: Array, descriptors: Array, is_line: Array, local_map: LocalMap, seen: Array, radius_rad: float
) -> tuple[Array, Array]:
    rows = np.empty(len(descriptors), np.int64)
    bits = np.empty(len(descriptors))
    kinds = local_map.is_line
    known = local_map.descriptors
    counts = local_map.descriptor_counts
    for n in range(len(descriptors)):
        best = NONE
        least = (MAX_LINE_BITS if is_line[n] else MAX_BITS) + 1
        x = rays[n, 0, 0]
        y = rays[n, 0, 1]
        dx = rays[n, 1, 0] - rays[n, 0, 0]
        dy = rays[n, 1, 1] - rays[n, 0, 1]
        length = np.sqrt(dx * dx + dy * dy)
        for row in range(len(kinds)):
            u, v = seen[2 * row, 0] - x, seen[2 * row, 1] - y
            if not is_line[n] or not kinds[row]:
                is_near = u * u + v * v < radius_rad * radius_rad and kinds[row] == is_line[n]
            else:
                s = seen[2 * row + 1, 0] - x
                t = seen[2 * row + 1, 1] - y
                first = (u * dx + v * dy) / length
                last = (s * dx + t * dy) / length
                is_near = (
                    abs(last - first) > MIN_LINE_COSINE * np.sqrt((s - u) ** 2 + (t - v) ** 2)
                    and abs((v + t) * dx - (u + s) * dy) < 2.0 * radius_rad * length
                    and max(first, last) > 0.0
                    and min(first, last) < length
                )
            if is_near:
                found = least_distance(known, counts, row, descriptors, n)
                if found < least:
                    best = row
                    least = found
        rows[n] = best
        bits[n] = least
    return rows, bits
