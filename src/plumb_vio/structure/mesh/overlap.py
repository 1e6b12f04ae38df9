"""Overlap and occlusion of triangles in one camera's frame, by polygon clipping (Sutherland and Hodgman 1974)."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.structure.mesh.vertices import NEAR_M

# Depths along one ray that differ by less are taken for one surface.
SAME_SURFACE_M = 0.15
SAME_SURFACE_PER_M = 0.05

_CELLS = 16
_MAX_PAIRS_EACH = 32  # on average; room for far more than a mesh in one layer gives


@dataclass(frozen=True)
class Overlaps:
    """Pairs of triangles that share part of the image."""

    first: Array  # (k,) indices
    second: Array
    shares: Array  # of the first's area in the image
    depths_m: Array  # of the first, in the middle of the shared part
    gaps_m: Array  # how much deeper the second is there


def overlaps(points: Array, first: Array, second: Array) -> Overlaps:
    """Compare two sets of (t, 3) triangles. Those of the second may reach behind the camera."""
    pairs = _candidates(_boxes(points, first), _boxes(points, second))
    shared = _shared_parts(points, first, second, pairs)
    rows = np.flatnonzero(shared[0] > 0.0)
    return Overlaps(pairs[rows, 0], pairs[rows, 1], *shared.take(rows, axis=1))


def contradicted(points: Array, triangles: Array, facing: Array, targets: Array, margins_m: Array) -> Array:
    """Which triangles miss a target vertex by more than its margin: it is seen through them, or just before them."""
    pairs = _candidates(_boxes(points, np.repeat(targets, 3).reshape(-1, 3)), _boxes(points, triangles))
    return _contradicted(points, triangles, facing, targets, margins_m, pairs)


@kernel
def within_view(points: Array, triangles: Array, half_x: float, half_y: float, far_m: float) -> Array:
    """Which triangles may reach into the pyramid of the given half-widths at unit depth."""
    outside = np.empty(len(points), np.int64)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        sides = (x > half_x * z) + 2 * (-x > half_x * z) + 4 * (y > half_y * z) + 8 * (-y > half_y * z)
        outside[i] = sides + 16 * (z < NEAR_M) + 32 * (z > far_m)
    within = np.empty(len(triangles), np.bool_)
    for t in range(len(triangles)):
        within[t] = outside[triangles[t, 0]] & outside[triangles[t, 1]] & outside[triangles[t, 2]] == 0
    return within


@kernel
def _boxes(points: Array, triangles: Array) -> Array:
    """Lowest x and y and highest x and y of each triangle's rays; everything for one that reaches behind."""
    boxes = np.empty((len(triangles), 4))
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ahead = points[a, 2] > 1e-3 and points[b, 2] > 1e-3 and points[c, 2] > 1e-3
        for k in range(2):
            u = points[a, k] / points[a, 2]
            v = points[b, k] / points[b, 2]
            w = points[c, k] / points[c, 2]
            boxes[t, k] = min(u, v, w) if ahead else -1e6
            boxes[t, k + 2] = max(u, v, w) if ahead else 1e6
    return boxes


@kernel
def _cell(ray: float) -> int:
    """Cells widen away from the axis, so that a few of them hold any field of view."""
    return int(0.5 * _CELLS * (1.0 + ray / (0.6 + abs(ray))))


@kernel
def _candidates(first: Array, second: Array) -> Array:
    """The (k, 2) pairs of boxes that intersect, found through a grid over the first."""
    counts = np.zeros(_CELLS * _CELLS, np.int64)
    members = np.empty((_CELLS * _CELLS, len(first)), np.int32)
    for i in range(len(first)):
        for y in range(_cell(first[i, 1]), _cell(first[i, 3]) + 1):
            for cell in range(y * _CELLS + _cell(first[i, 0]), y * _CELLS + _cell(first[i, 2]) + 1):
                members[cell, counts[cell]] = i
                counts[cell] += 1
    pairs = np.empty((_MAX_PAIRS_EACH * (len(first) + len(second)) + 1, 2), np.int64)
    count = 0
    met = np.zeros(len(first), np.int64)
    for j in range(len(second)):
        x0 = second[j, 0]
        y0 = second[j, 1]
        x1 = second[j, 2]
        y1 = second[j, 3]
        for y in range(_cell(y0), _cell(y1) + 1):
            for cell in range(y * _CELLS + _cell(x0), y * _CELLS + _cell(x1) + 1):
                for k in range(counts[cell]):
                    i = members[cell, k]
                    touch = (first[i, 0] < x1) & (first[i, 1] < y1) & (first[i, 2] > x0) & (first[i, 3] > y0)
                    pairs[count, 0] = i
                    pairs[count, 1] = j
                    count += touch & (met[i] <= j) & (count < len(pairs) - 1)
                    met[i] = j + 1
    return pairs[:count]


@kernel
def _volume(points: Array, a: int, b: int, c: int) -> float:
    """The triple product of three positions."""
    return (
        points[a, 0] * (points[b, 1] * points[c, 2] - points[b, 2] * points[c, 1])
        + points[a, 1] * (points[b, 2] * points[c, 0] - points[b, 0] * points[c, 2])
        + points[a, 2] * (points[b, 0] * points[c, 1] - points[b, 1] * points[c, 0])
    )


@kernel
def _shared_parts(points: Array, first: Array, second: Array, pairs: Array) -> Array:
    """Share, depth and gap of each pair.

    The second triangle is written as weights of the first's corners. In those terms the first's viewing cone is
    where no weight is negative, and the weights' sum is the ratio of the two depths.
    """
    shared = np.zeros((3, len(pairs)))
    polygon = np.empty((4, 8, 3))  # before and after each of three cuts
    for k in range(len(pairs)):
        a, b, c = first[pairs[k, 0], 0], first[pairs[k, 0], 1], first[pairs[k, 0], 2]
        scale = 1.0 / _volume(points, a, b, c)
        inside = 0
        for corner in range(3):
            p = second[pairs[k, 1], corner]
            polygon[0, corner, 0] = u = scale * _volume(points, p, b, c)
            polygon[0, corner, 1] = v = scale * _volume(points, p, c, a)
            polygon[0, corner, 2] = w = scale * _volume(points, p, a, b)
            inside |= (u > 1e-6) + 2 * (v > 1e-6) + 4 * (w > 1e-6)
        count = _clip(polygon) if inside == 7 else 0
        if count < 3:
            continue
        area = u = v = w = 0.0
        for i in range(count):
            j = i + 1 if i + 1 < count else 0
            ratio = polygon[3, i, 0] + polygon[3, i, 1] + polygon[3, i, 2]
            next_ratio = polygon[3, j, 0] + polygon[3, j, 1] + polygon[3, j, 2]
            area += (polygon[3, i, 0] * polygon[3, j, 1] - polygon[3, i, 1] * polygon[3, j, 0]) / (ratio * next_ratio)
            u = u + polygon[3, i, 0]
            v = v + polygon[3, i, 1]
            w = w + polygon[3, i, 2]
        depth = u * points[a, 2] + v * points[b, 2] + w * points[c, 2]
        shared[0, k] = abs(area)
        shared[1, k] = depth / (u + v + w)
        shared[2, k] = depth / count - shared[1, k]
    return shared


@kernel
def _clip(polygon: Array) -> int:
    """Cut off where each weight in turn is negative, and count the corners left."""
    count = 3
    for cut in range(3):
        kept = 0
        for i in range(count):
            j = i + 1 if i + 1 < count else 0
            here = polygon[cut, i, cut]
            there = polygon[cut, j, cut]
            if here >= 0.0:
                for k in range(3):
                    polygon[cut + 1, kept, k] = polygon[cut, i, k]
                kept += 1
            if here * there < 0.0:
                for k in range(3):
                    polygon[cut + 1, kept, k] = (here * polygon[cut, j, k] - there * polygon[cut, i, k]) / (
                        here - there
                    )
                kept += 1
        count = kept
    return count


@kernel
def _contradicted(
    points: Array, triangles: Array, facing: Array, targets: Array, margins_m: Array, pairs: Array
) -> Array:
    pierced = np.zeros(len(triangles), np.bool_)
    for k in range(len(pairs)):
        p = targets[pairs[k, 0]]
        t = pairs[k, 1]
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        scale = 1.0 / _volume(points, a, b, c)
        u = scale * _volume(points, p, b, c)
        v = scale * _volume(points, p, c, a)
        w = scale * _volume(points, p, a, b)
        ratio = u + v + w
        # A target at the very rim says little: it may be just past an outline.
        if ratio > 0.0 and min(u, v, w) > 0.05 * ratio:
            behind_m = points[p, 2] * (1.0 - 1.0 / ratio)
            missed = abs(behind_m) * max(abs(facing[t]), 0.3) > margins_m[pairs[k, 0]]
            before = facing[t] > 0.0 and -behind_m < SAME_SURFACE_M + SAME_SURFACE_PER_M * points[p, 2]
            pierced[t] |= missed and (behind_m > 0.0 or before)
    return pierced
