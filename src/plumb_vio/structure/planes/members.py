"""Which landmarks the smoother may tie to a plane. A wrong one bends the path, so the doubtful are left out."""

import numpy as np

from plumb_vio.records import Array
from plumb_vio.structure.grid import matches
from plumb_vio.structure.mesh.facets import Facets
from plumb_vio.structure.mesh.vertices import Vertices, VisibleVertices
from plumb_vio.structure.planes.fit import deviations
from plumb_vio.structure.shapes import NO_PLANE

NO_MEMBERS = np.zeros((0, 2), np.int64)

_GATE_M = 0.02
_NEIGHBOURS_GATE_M = 0.012  # noise averages out over the triangles around a landmark; a poster's offset does not
_MAX_DEVIATION_M = 0.03


def members(
    vertices: Vertices, visible: VisibleVertices, facets: Facets, facet_planes: Array, ids: Array, planes: Array
) -> tuple[Array, Array]:
    """(landmark id, plane id) rows of the points and of the lines in sight, among the planes of ascending `ids`."""
    on_plane, places = matches(facet_planes, ids)
    if len(on_plane) == 0:
        return NO_MEMBERS, NO_MEMBERS
    heights = np.einsum("ij,ij->i", facets.centres[on_plane], planes[places, :3]) - planes[places, 3]
    # Tables by seen vertex and plane: how many of its triangles are on the plane, and how high in all.
    slots = np.zeros(len(vertices.table), np.int64)
    slots[visible.representatives] = np.arange(len(visible.rows))
    cells = (slots[facets.triangles[on_plane]] * len(ids) + places[:, None]).ravel()
    size = len(visible.rows) * len(ids)
    own = slots[visible.representatives]
    counts = np.bincount(cells, minlength=size).reshape(-1, len(ids))
    sums = np.bincount(cells, np.repeat(heights, 3), size).reshape(-1, len(ids))

    best = counts.argmax(axis=1)[own]
    table = vertices.table.take(visible.rows, axis=0)
    normals = planes[best, :3]
    misfits = np.einsum("ij,ij->i", table[:, :3], normals) - planes[best, 3]
    spreads = deviations(table, normals)
    sure = (
        (counts[own, best] > 1)
        & (np.abs(sums[own, best]) < _NEIGHBOURS_GATE_M * counts[own, best])
        & (np.abs(misfits) < np.minimum(2.5 * spreads, _GATE_M))
        & (spreads < _MAX_DEVIATION_M)
    )
    chosen = np.where(sure, ids[best], NO_PLANE)
    point_ids = vertices.point_ids[visible.rows]
    points = np.column_stack([point_ids, chosen])[sure & (point_ids >= 0)]
    lines = _lines_on_one_plane(vertices.line_ids[visible.rows], chosen)
    return points[np.argsort(points[:, 0])], lines[np.argsort(lines[:, 0])]


def _lines_on_one_plane(line_ids: Array, plane_ids: Array) -> Array:
    """The lines whose vertices, which follow each other, all chose one plane."""
    plane_ids = plane_ids[line_ids >= 0]
    line_ids = line_ids[line_ids >= 0]
    starts = np.flatnonzero(np.diff(line_ids, prepend=-1))
    lowest = np.minimum.reduceat(plane_ids, starts)
    highest = np.maximum.reduceat(plane_ids, starts)
    return np.column_stack([line_ids[starts], lowest])[(lowest == highest) & (lowest != NO_PLANE)]
