"""Constrained Delaunay triangulation (Chew 1989) in the image. Repeated points and crossing edges are allowed."""

from typing import Any

import numpy as np
import pythoncdt

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

# Rays are rounded to whole steps, about a tenth of a pixel, on which the test for crossing is exact.
_STEPS = 4096.0


def triangulate(rays: Array, edges: Array) -> Array:
    """The (t, 3) triangles of (n, 2) rays, counter-clockwise as the camera sees them.

    Each of the (e, 2) edges is kept unless it crosses an earlier one.
    """
    points = np.round(rays * _STEPS)
    _, first, inverse = np.unique(points[:, 0] * 2.0**26 + points[:, 1], return_index=True, return_inverse=True)
    if len(first) < 3:
        return np.zeros((0, 3), np.int64)
    points = points[first]
    edges = inverse[edges]
    # Untyped, since NumPy's arrays do not declare themselves buffers before Python 3.12.
    triangulation: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    triangulation.insert_vertices(points)
    edges = edges[_uncrossed(points, edges)]
    if len(edges):
        triangulation.insert_edges(edges.astype(np.uintc))
    triangulation.erase_super_triangle()
    # The image's y points down, which mirrors the library's winding.
    return np.ascontiguousarray(first[triangulation.triangles_array()["vertices"][:, ::-1]])


@kernel
def _uncrossed(points: Array, edges: Array) -> Array:
    keep = np.zeros(len(edges), np.bool_)
    kept = np.empty((4, len(edges)))
    count = 0
    for i in range(len(edges)):
        x, y = points[edges[i, 0], 0], points[edges[i, 0], 1]
        dx, dy = points[edges[i, 1], 0] - x, points[edges[i, 1], 1] - y
        crossings = 0
        for j in range(count):
            ox = kept[0, j] - x
            oy = kept[1, j] - y
            ex = kept[2, j]
            ey = kept[3, j]
            turn = dx * ey - dy * ex
            side = dx * oy - dy * ox
            other_side = ex * oy - ey * ox
            crossings += (side * (side + turn) < 0.0) & (other_side * (other_side + turn) < 0.0)
        if crossings == 0 and edges[i, 0] != edges[i, 1]:
            keep[i] = True
            kept[0, count] = x
            kept[1, count] = y
            kept[2, count] = dx
            kept[3, count] = dy
            count += 1
    return keep


def edge_keys(triangles: Array) -> Array:
    """One integer for each of the 3t edges, the same whichever way an edge runs."""
    starts = triangles.ravel()
    ends = triangles[:, [1, 2, 0]].ravel()
    return np.minimum(starts, ends) << 32 | np.maximum(starts, ends)


def border_edges(triangles: Array) -> Array:
    """The (e, 2) edges that only one triangle has, running as they do in it."""
    edges = np.column_stack([triangles.ravel(), triangles[:, [1, 2, 0]].ravel()])
    return edges[~_occur_in(edges[:, ::-1].copy(), edges)]


def outside_borders(triangles: Array, borders: Array) -> Array:
    """Which triangles have no border edge on the side that is already covered."""
    edges = np.column_stack([triangles.ravel(), triangles[:, [1, 2, 0]].ravel()])
    return _occur_in(edges, borders).reshape(-1, 3).sum(axis=1) == 0


@kernel
def _occur_in(edges: Array, others: Array) -> Array:
    """Which directed edges are among the others, by a hash table."""
    heads = np.zeros(4096, np.int64)
    following = np.zeros(len(others) + 1, np.int64)
    for j in range(len(others)):
        slot = (31 * others[j, 0] + others[j, 1]) & 4095
        following[j + 1] = heads[slot]
        heads[slot] = j + 1
    found = np.zeros(len(edges), np.bool_)
    for i in range(len(edges)):
        j = heads[(31 * edges[i, 0] + edges[i, 1]) & 4095]
        while j > 0 and (others[j - 1, 0] != edges[i, 0] or others[j - 1, 1] != edges[i, 1]):
            j = following[j]
        found[i] = j > 0
    return found


@kernel
def components(count: int, links: Array) -> Array:
    """For each of `count` nodes, the lowest node to which the (n, 2) links join it."""
    roots = np.arange(count)
    for i in range(len(links)):
        a, b = links[i, 0], links[i, 1]
        while roots[a] != a:
            roots[a] = roots[roots[a]]
            a = roots[a]
        while roots[b] != b:
            roots[b] = roots[roots[b]]
            b = roots[b]
        if a < b:
            roots[b] = a
        else:
            roots[a] = b
    for i in range(count):
        roots[i] = roots[roots[i]]
    return roots
