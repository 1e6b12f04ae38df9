"""The mesh's vertices. Each belongs to a landmark, and follows it for as long as the smoother refines it."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.transforms import moved, scale_of, turned
from plumb_vio.records import Array, Correction, Keyframe
from plumb_vio.structure.drift import middle_ns
from plumb_vio.structure.grid import matches
from plumb_vio.structure.landmarks import well_known

MIN_SPACING_M = 0.05
NEAR_M = 0.1  # nothing closer to the camera's plane is projected
_LINE_STEP_M = 0.4
_MAX_LINE_STEPS = 12

# Columns of the table, after the position's three.
BEARING = 3  # three for the unit vector along which the vertex was last seen
SIGMA = 6  # its standard deviation along that vector
SHIFT = 7  # three for how far loops have moved it against the bulk of the mesh, since the last search for duplicates
_COLUMNS = 10


@dataclass(frozen=True)
class VisibleVertices:
    """The vertices that a keyframe sees."""

    rows: Array  # (n,) in the table
    representatives: Array  # (n,) for each, itself or one that is too close to it for both to be meshed
    edges: Array  # (e, 2) representatives that a segment joins
    replacements: Array  # for every row of the table, itself or the vertex that takes its place in the mesh


class Vertices:
    def __init__(self, max_sigma_m: float) -> None:
        self._max_sigma_m = max_sigma_m
        self.table = np.zeros((0, _COLUMNS))
        self.stamps_ns = np.zeros(0, np.int64)  # of the keyframe that last estimated each
        self.point_ids = np.zeros(0, np.int64)  # -1 for a vertex on a line
        self.line_ids = np.zeros(0, np.int64)  # -1 for a point's

    @property
    def positions(self) -> Array:
        return self.table[:, :3]

    def follow(self, keyframe: Keyframe) -> None:
        """Move vertices to their landmarks' latest estimates. A line's vertices move only across it."""
        points, lines = map(np.flatnonzero, well_known(keyframe, self._max_sigma_m))
        rows, found = matches(self.point_ids, keyframe.point_ids[points])
        self.table[rows, :3] = keyframe.points[points[found]]
        self.table[rows, SIGMA] = keyframe.point_sigmas_m[points[found]]
        self.stamps_ns[rows] = keyframe.stamp_ns
        rows, found = matches(self.line_ids, keyframe.line_ids[lines])
        starts, ends = keyframe.lines[lines[found]].transpose(1, 0, 2)
        spans = ends - starts
        along = ((self.positions[rows] - starts) * spans).sum(axis=1) / (spans * spans).sum(axis=1)
        self.table[rows, :3] = starts + along[:, None] * spans
        self.table[rows, SIGMA] = keyframe.line_sigmas_m[lines[found]]
        self.stamps_ns[rows] = keyframe.stamp_ns

    def prepend(self, positions: Array, bearings: Array, sigmas_m: Array, stamp_ns: int) -> None:
        """Add vertices that belong to no landmark. The others are marked as displaced, since they may lie on these."""
        self.table[:, SHIFT:] = 1.0
        self.table = np.vstack([np.column_stack([positions, bearings, sigmas_m, 0.0 * positions]), self.table])
        self.stamps_ns = np.append(np.full(len(positions), stamp_ns), self.stamps_ns)
        self.point_ids = np.append(np.full(len(positions), -1), self.point_ids)
        self.line_ids = np.append(np.full(len(positions), -1), self.line_ids)

    def largest_step_m(self, moves: Correction) -> float:
        return float(np.abs(moved(moves.at(self.stamps_ns), self.positions) - self.positions).max(initial=0.0))

    def move(self, moves: Correction) -> None:
        transforms = moves.at(self.stamps_ns)
        usual = moves.at(middle_ns(self.stamps_ns))
        self.table[:, SHIFT:] += moved(transforms - usual, self.positions)
        self.table[:, :3] = moved(transforms, self.positions)
        self.table[:, BEARING:SIGMA] = turned(transforms, self.table[:, BEARING:SIGMA])
        self.table[:, SIGMA] *= scale_of(transforms)

    def observe(self, keyframe: Keyframe) -> VisibleVertices:
        """Find or make the vertices of the landmarks that this keyframe sees."""
        first_new = len(self.table)
        points, lines = well_known(keyframe, self._max_sigma_m)
        points = np.flatnonzero(points & np.isfinite(keyframe.point_rays[:, 0]))
        lines = np.flatnonzero(lines & np.isfinite(keyframe.line_rays[:, 0, 0]))
        line_rows = self._line_rows(keyframe, lines[np.argsort(keyframe.line_sigmas_m[lines], kind="stable")])
        point_rows = self._point_rows(keyframe, points)
        self.stamps_ns = np.append(self.stamps_ns, np.full(len(self.table) - first_new, keyframe.stamp_ns))
        rows = np.concatenate([line_rows, point_rows[np.argsort(self.table[point_rows, SIGMA], kind="stable")]])
        offsets = self.positions[rows] - keyframe.world_T_camera[:3, 3]
        ahead = offsets @ keyframe.world_T_camera[:3, 2] > NEAR_M
        rows = rows[ahead]
        offsets = offsets[ahead]
        self.table[rows, BEARING:SIGMA] = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        representatives = _representatives(self.table, rows, self._around(rows, first_new), first_new)
        replacements = self._replacements(rows, representatives, first_new)
        representatives = replacements[representatives]
        line_ids = self.line_ids[rows]
        joined = np.flatnonzero((line_ids[:-1] == line_ids[1:]) & (line_ids[1:] >= 0))
        return VisibleVertices(
            rows, representatives, np.column_stack([representatives[joined], representatives[joined + 1]]), replacements
        )

    def keep_only(self, triangles: Array) -> Array:
        """Drop the vertices that no triangle uses, and return the triangles renumbered."""
        used = np.zeros(len(self.table), bool)
        used[triangles] = True
        self.table = self.table.compress(used, axis=0)
        self.point_ids = self.point_ids[used]
        self.line_ids = self.line_ids[used]
        self.stamps_ns = self.stamps_ns[used]
        return (np.cumsum(used) - 1)[triangles]

    def _around(self, rows: Array, count: int) -> Array:
        """Those of the first `count` vertices that are in the box around the rows."""
        positions = self.positions[rows]
        near = np.ones(count, bool)
        for axis, values in enumerate(positions.T):
            near &= self.table[:count, axis] > values.min(initial=np.inf) - 0.3
            near &= self.table[:count, axis] < values.max(initial=-np.inf) + 0.3
        return np.flatnonzero(near)

    def _replacements(self, rows: Array, representatives: Array, first_new: int) -> Array:
        """A new vertex takes the place of the old one that crowds it if it is known better. Lines go before points."""
        ranks = self.table[:, SIGMA] * np.where(self.line_ids < 0, 1.0, 0.3)
        ranks[rows[rows < first_new]] *= 0.7  # two that are both in sight are not to take turns
        better = (representatives < first_new) & (rows >= first_new) & (ranks[rows] <= ranks[representatives])
        replacements = np.arange(len(self.table))
        replacements[representatives[better][::-1]] = rows[better][::-1]
        return replacements

    def _point_rows(self, keyframe: Keyframe, points: Array) -> Array:
        ids = keyframe.point_ids[points]
        rows = np.full(len(points), -1)
        known, found = matches(self.point_ids, ids)
        rows[found] = known
        return self._complete(
            rows, keyframe.points[points], keyframe.point_sigmas_m[points], ids, np.full_like(ids, -1)
        )

    def _line_rows(self, keyframe: Keyframe, lines: Array) -> Array:
        """Vertices at even steps along each segment, in order. Those that the line already has are used again."""
        if len(lines) == 0:
            return np.zeros(0, np.int64)
        starts = keyframe.lines[lines, 0]
        spans = keyframe.lines[lines, 1] - keyframe.lines[lines, 0]
        lengths = np.linalg.norm(spans, axis=1)
        steps = np.clip(np.round(lengths / _LINE_STEP_M), 1, _MAX_LINE_STEPS).astype(np.int64)
        line, step = np.nonzero(np.arange(_MAX_LINE_STEPS + 1) <= steps[:, None])
        positions = starts[line] + (step / steps[line])[:, None] * spans[line]
        ids = keyframe.line_ids[lines[line]]
        rows = np.full(len(line), -1)
        known = matches(self.line_ids, np.sort(keyframe.line_ids[lines]))[0]
        station, other = np.nonzero(ids[:, None] == self.line_ids[known])
        tolerance = np.where(step % steps[line] == 0, MIN_SPACING_M, 0.45 * (lengths / steps)[line])
        close = np.linalg.norm(positions[station] - self.positions[known[other]], axis=1) < tolerance[station]
        rows[station[close]] = known[other[close]]
        return self._complete(rows, positions, keyframe.line_sigmas_m[lines[line]], np.full_like(ids, -1), ids)

    def _complete(self, rows: Array, positions: Array, sigmas_m: Array, point_ids: Array, line_ids: Array) -> Array:
        """Append a vertex wherever `rows` is -1."""
        new = np.flatnonzero(rows < 0)
        rows[new] = len(self.table) + np.arange(len(new))
        added = np.zeros((len(new), _COLUMNS))
        added[:, :3] = positions[new]
        added[:, SIGMA] = sigmas_m[new]
        self.table = np.concatenate([self.table, added])
        self.point_ids = np.concatenate([self.point_ids, point_ids[new]])
        self.line_ids = np.concatenate([self.line_ids, line_ids[new]])
        return rows


@kernel
def _representatives(table: Array, rows: Array, neighbours: Array, first_new: int) -> Array:
    """For each row, the nearest of the neighbours or earlier rows that crowds it, or else itself.

    The spacing grows with the noise, since a triangle no larger than its corners' errors faces anywhere.
    """
    representatives = rows.copy()
    placed = np.empty(len(neighbours) + len(rows), np.int64)
    count = len(neighbours)
    for k in range(count):
        placed[k] = neighbours[k]
    for k in range(len(rows)):
        i = rows[k]
        if i < first_new:
            continue
        nearest = (MIN_SPACING_M + 1.5 * table[i, SIGMA]) ** 2
        px, py, pz = table[i, 0], table[i, 1], table[i, 2]
        sx, sy, sz = table[i, BEARING], table[i, BEARING + 1], table[i, BEARING + 2]
        for j in placed[:count]:
            x, y, z = px - table[j, 0], py - table[j, 1], pz - table[j, 2]
            distance = x * x + y * y + z * z - 0.75 * (x * sx + y * sy + z * sz) ** 2
            # The two sides of a thin wall are seen from opposite ways.
            if (
                distance < nearest
                and sx * table[j, BEARING] + sy * table[j, BEARING + 1] + sz * table[j, BEARING + 2] > -0.3
            ):
                representatives[k] = j
                nearest = distance
        if representatives[k] == i:
            placed[count] = i
            count += 1
    return representatives
