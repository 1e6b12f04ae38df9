"""Pairing a snapshot's features with landmarks: by their looks alone, or near where a pose puts them."""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.mapping.atlas import Atlas, least_distance
from plumb_vio.mapping.places.descriptors import BITS, WORDS
from plumb_vio.mapping.places.query import Snapshot
from plumb_vio.mapping.table import NONE
from plumb_vio.records import Array

MOST_BITS = 72  # by which two looks of one thing may differ
MOST_LINE_BITS = 56
DISTINCT = 0.9  # by looks alone, the best match must be this much nearer than that of any other spot
LEAST_LINE_COSINE = 0.99


class Patch(NamedTuple):
    """Some of the map's landmarks. One that was seen on several visits has a row for each."""

    marks: Array  # the originals
    is_line: Array
    ends: Array  # (n, 2, 3) in the map
    doubts: Array  # (n, 3) one standard deviation of position, along the ray on which it was seen
    looks: Array  # (n * LOOKS, 4)
    look_counts: Array


def patch_of(atlas: Atlas, marks: Array) -> Patch:
    originals = atlas.originals(marks)
    ends, hosts = atlas.positions(originals), atlas.views["pose"][atlas.marks["host"][originals], :3, 3]
    doubts = (0.5 * (ends[:, 0] + ends[:, 1]) - hosts) * atlas.marks["sigma"][originals, None]
    looks = atlas.marks["looks"][marks].reshape(-1, WORDS)
    return Patch(originals, atlas.marks["is_line"][marks], ends, doubts, looks, atlas.marks["look_count"][marks])


def by_looks(snapshot: Snapshot, patch: Patch, spot_m: float) -> tuple[Array, Array]:
    """Features and rows of the patch, the most distinct first. Landmarks within `spot_m` are not rivals."""
    rows, bits, rivals = _by_looks(snapshot.looks, snapshot.is_line, patch, spot_m)
    distinction = bits / np.maximum(rivals, 1)
    return _one_each(patch, np.where(distinction < DISTINCT, rows, NONE), distinction)


def by_pose(snapshot: Snapshot, patch: Patch, pose: Array, reach: float) -> tuple[Array, Array]:
    """Features and rows of the patch. `reach` is how far from its projection a landmark is sought, in rays."""
    local = (patch.ends.reshape(-1, 3) - pose[:3, 3]) @ pose[:3, :3]
    rays = local[:, :2] / np.where(local[:, 2:] > 1e-2, local[:, 2:], np.nan)
    return _one_each(patch, *_by_pose(snapshot.rays, snapshot.looks, snapshot.is_line, patch, rays, reach))


def _one_each(patch: Patch, rows: Array, costs: Array) -> tuple[Array, Array]:
    """Leave each landmark its cheapest feature, in order of cost."""
    features = np.flatnonzero(rows != NONE)
    features = features[np.argsort(costs[features], kind="stable")]
    features = features[np.sort(np.unique(patch.marks[rows[features]], return_index=True)[1])]
    return features, rows[features]


@kernel
def _by_looks(looks: Array, is_line: Array, patch: Patch, spot_m: float) -> tuple[Array, Array, Array]:
    rows, bits, rivals = np.empty(len(looks), np.int64), np.empty(len(looks)), np.empty(len(looks))
    kinds, ends, known, counts = patch.is_line, patch.ends, patch.looks, patch.look_counts
    for n in range(len(looks)):
        best, least, rival = NONE, BITS, BITS
        for row in range(len(kinds)):
            found = least_distance(known, counts, row, looks, n) if kinds[row] == is_line[n] else BITS
            if found < rival:
                apart = 0.0
                for i in range(3):
                    apart += (ends[row, 0, i] - ends[best, 0, i]) ** 2
                if best == NONE or apart > spot_m**2:
                    rival = max(found, least)
                if found < least:
                    best, least = row, found
        rows[n] = best if least <= (MOST_LINE_BITS if is_line[n] else MOST_BITS) else NONE
        bits[n], rivals[n] = least, rival
    return rows, bits, rivals


@kernel
def _by_pose(rays: Array, looks: Array, is_line: Array, patch: Patch, seen: Array, reach: float) -> tuple[Array, Array]:
    rows, bits = np.empty(len(looks), np.int64), np.empty(len(looks))
    kinds, known, counts = patch.is_line, patch.looks, patch.look_counts
    for n in range(len(looks)):
        best, least = NONE, (MOST_LINE_BITS if is_line[n] else MOST_BITS) + 1
        x, y, dx, dy = rays[n, 0, 0], rays[n, 0, 1], rays[n, 1, 0] - rays[n, 0, 0], rays[n, 1, 1] - rays[n, 0, 1]
        length = np.sqrt(dx * dx + dy * dy)
        for row in range(len(kinds)):
            u, v = seen[2 * row, 0] - x, seen[2 * row, 1] - y
            if not is_line[n] or not kinds[row]:
                is_near = u * u + v * v < reach * reach and kinds[row] == is_line[n]
            else:
                s, t = seen[2 * row + 1, 0] - x, seen[2 * row + 1, 1] - y
                first, last = (u * dx + v * dy) / length, (s * dx + t * dy) / length
                is_near = (
                    abs(last - first) > LEAST_LINE_COSINE * np.sqrt((s - u) ** 2 + (t - v) ** 2)
                    and abs((v + t) * dx - (u + s) * dy) < 2.0 * reach * length
                    and max(first, last) > 0.0
                    and min(first, last) < length
                )
            if is_near:
                found = least_distance(known, counts, row, looks, n)
                if found < least:
                    best, least = row, found
        rows[n], bits[n] = best, least
    return rows, bits
