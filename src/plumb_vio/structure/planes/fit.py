"""One bounded plane: its fit to vertices by iteratively reweighted least squares, and the test that they are flat."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.structure.mesh.facets import CENTRE, LONGEST, NORMAL
from plumb_vio.structure.mesh.vertices import BEARING, SIGMA

# What `lying_on` gives in place of a plane's index: the triangle is near no plane, or near one but not on it.
OFF_PLANES = -1
NEAR_PLANE = -2
# Columns of its limits: how far beyond its bounds a plane may grow, and the longest edge of a triangle on it.
REACH, MAX_EDGE = range(2)

_ROUGHNESS_M = 0.005  # of real walls, and of the path between the views that saw them
_SIDEWAYS = 0.15  # a vertex's standard deviation across its line of sight, over that along it
_ALIGNED_WITHIN = np.radians(4.0)
_ALIGNED_SIGMA = np.radians(0.4)
_MIN_SPREAD_M = 0.08  # a standard deviation: a strip 30 cm wide
_MAX_NORMAL_SIGMA = np.radians(1.5)
_FLAT_RADIUS_M = 8.0
_SIGNIFICANT = 12.0  # chi-squared for the three terms of curvature
_MIN_VARIANCE = 0.5  # of weighted heights: a bow within a wall's roughness is none
_ANGLES = np.arange(8) * np.pi / 4.0
_OUTWARD = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


@kernel
def deviation(table: Array, row: int, x: float, y: float, z: float) -> float:
    """A vertex's standard deviation along a unit vector."""
    cosine = x * table[row, BEARING] + y * table[row, BEARING + 1] + z * table[row, BEARING + 2]
    return np.sqrt(table[row, SIGMA] ** 2 * (cosine * cosine + _SIDEWAYS**2) + _ROUGHNESS_M**2)


def deviations(table: Array, normals: Array) -> Array:
    """`deviation` for whole rows of the table, along one normal or one each."""
    cosines = (table[:, BEARING:SIGMA] * normals).sum(axis=1)
    return np.sqrt(table[:, SIGMA] ** 2 * (cosines**2 + _SIDEWAYS**2) + _ROUGHNESS_M**2)


def axes_of(normal: Array) -> Array:
    """Rows: a direction in the plane (level, unless the plane nearly is), the one across it, and the normal."""
    x, y, z = normal.tolist()
    ux, uy, uz = (-y, x, 0.0) if abs(z) < 0.9 else (z, 0.0, -x)
    size = (ux * ux + uy * uy + uz * uz) ** 0.5
    ux, uy, uz = ux / size, uy / size, uz / size
    return np.array([[ux, uy, uz], [y * uz - z * uy, z * ux - x * uz, x * uy - y * ux], [x, y, z]])


@dataclass(frozen=True)
class Patch:
    """A plane and the convex part of it on which there are vertices."""

    normal: Array  # towards the side that was seen
    centre: Array
    outline: Array  # (k, 3) counter-clockwise about the normal
    bounds: Array  # (8, 4) planes that stand on this one around the outline, facing out
    size_m: float  # the root of the outline's area

    @staticmethod
    def around(positions: Array, normal: Array, offset: float) -> "Patch":
        axes = axes_of(normal)
        centre = positions.sum(axis=0) / len(positions)
        centre += (offset - centre @ normal) * normal
        hull = cv2.convexHull(((positions - centre) @ axes[:2].T).astype(np.float32))[:, 0]
        outline = centre + hull @ axes[:2]
        bounds = np.empty((8, 4))
        bounds[:, :3] = _OUTWARD @ axes[:2]
        bounds[:, 3] = (outline @ bounds[:, :3].T).max(axis=0)
        return Patch(normal, centre, outline, bounds, cv2.contourArea(hull) ** 0.5)

    def moved_to(self, plane: Array) -> "Patch":
        """The same extent on a plane close to this one."""
        normal = plane[:3]
        centre = self.centre + (plane[3] - self.centre @ normal) * normal
        outline = self.outline + (plane[3] - self.outline @ normal)[:, None] * normal
        return Patch(normal, centre, outline, self.bounds, self.size_m)

    @cached_property
    def plane(self) -> Array:
        return np.append(self.normal, self.normal @ self.centre)

    @property
    def reach_m(self) -> float:
        """Across how wide a gap it may go on: far for a floor, not for a table."""
        return min(0.1 + 0.3 * self.size_m, 1.5)

    def gap_m(self, points: Array) -> float:
        """About how far the hull of some points is from the outline, within the plane; negative if they overlap."""
        return float(((points @ self.bounds[:, :3].T).min(axis=0) - self.bounds[:, 3]).max())


def refit(table: Array, rows: Array, plane: Array, z_is_up: bool) -> Array:
    """One robust step from `plane` towards the vertices' own.

    Where z is gravity's direction, a nearly level or upright plane leans to being so.
    """
    axes = axes_of(plane[:3])
    origin = table[rows[0], :3] + (plane[3] - table[rows[0], :3] @ plane[:3]) * plane[:3]
    moments = _moments(table, rows, origin, axes)
    # The height over the old plane is a + b u + c v. A faint prior of no change holds what the vertices leave open.
    information = moments[:3, :3] + np.eye(3)
    vector = moments[:3, 6]
    for direction in _gravity_directions(plane) if z_is_up else ():
        along_u, along_v, along_normal = axes @ direction / _ALIGNED_SIGMA
        row = np.array([0.0, along_u, along_v])
        information = information + np.outer(row, row)
        vector = vector + row * along_normal
    height, slope_u, slope_v = np.linalg.solve(information, vector)
    normal = axes[2] - slope_u * axes[0] - slope_v * axes[1]
    normal /= np.sqrt(normal @ normal)
    return np.append(normal, normal @ (origin + height * axes[2]))


def _gravity_directions(plane: Array) -> Array:
    """The world's axes that would lie in the plane if it were quite level or upright; none unless it nearly is."""
    tilt = np.arccos(min(abs(plane[2]), 1.0))
    return np.eye(3)[[0, 1] if tilt < _ALIGNED_WITHIN else [2] if tilt > np.pi / 2 - _ALIGNED_WITHIN else []]


def is_flat(table: Array, rows: Array, patch: Patch) -> bool:
    """Whether the vertices spread both ways, fix the normal, and lie on no visibly curved surface."""
    moments = _moments(table, rows, patch.centre, axes_of(patch.normal))
    spread = moments[1:3, 1:3] - np.outer(moments[0, 1:3], moments[0, 1:3]) / moments[0, 0]
    narrowest = np.linalg.eigvalsh(spread)[0]
    if narrowest < moments[0, 0] * _MIN_SPREAD_M**2 or narrowest < _MAX_NORMAL_SIGMA**-2:
        return False
    information = moments[:6, :6] + 1e-3 * np.eye(6)
    quadric = np.linalg.solve(information, moments[:6, 6])
    left = moments[6, 6] - quadric @ moments[:6, 6]
    gain = moments[6, 6] - np.linalg.solve(information[:3, :3], moments[:3, 6]) @ moments[:3, 6] - left
    uu, uv, vv = quadric[3:]
    curvature = abs(uu + vv) + np.hypot(uu - vv, uv)
    variance = max(left / max(len(rows) - 6, 1), _MIN_VARIANCE)
    return bool(curvature < 1.0 / _FLAT_RADIUS_M or gain < _SIGNIFICANT * variance)


@kernel
def _moments(table: Array, rows: Array, origin: Array, axes: Array) -> Array:
    """Sums of the products of 1, u, v, uu, uv, vv and the height, with Cauchy weights."""
    moments = np.zeros((7, 7))
    terms = np.ones(7)
    for row in rows:
        x, y, z = table[row, 0] - origin[0], table[row, 1] - origin[1], table[row, 2] - origin[2]
        u = x * axes[0, 0] + y * axes[0, 1] + z * axes[0, 2]
        v = x * axes[1, 0] + y * axes[1, 1] + z * axes[1, 2]
        height = x * axes[2, 0] + y * axes[2, 1] + z * axes[2, 2]
        weight = 1.0 / (deviation(table, row, axes[2, 0], axes[2, 1], axes[2, 2]) ** 2 + 0.5 * height * height)
        terms[1] = u
        terms[2] = v
        terms[3] = u * u
        terms[4] = u * v
        terms[5] = v * v
        terms[6] = height
        for i in range(7):
            for j in range(7):
                moments[i, j] += weight * terms[i] * terms[j]
    return moments


@kernel
def lying_on(table: Array, triangles: Array, measures: Array, planes: Array, bounds: Array, limits: Array) -> Array:
    """For each triangle, the index of the plane that it lies on best, or else NEAR_PLANE or OFF_PLANES."""
    best = np.empty(len(triangles), np.int64)
    for t in range(len(triangles)):
        best[t] = OFF_PLANES
        least = np.inf
        for p in range(len(planes)):
            x, y, z = planes[p, 0], planes[p, 1], planes[p, 2]
            if (
                abs(x * measures[t, CENTRE] + y * measures[t, CENTRE + 1] + z * measures[t, CENTRE + 2] - planes[p, 3])
                > 0.1
            ):
                continue
            cosine = x * measures[t, NORMAL] + y * measures[t, NORMAL + 1] + z * measures[t, NORMAL + 2]
            if cosine < 0.6 or measures[t, LONGEST] > limits[p, MAX_EDGE]:
                continue
            misfit = 0.0
            gap = np.inf
            overhang = 0.0
            for corner in range(3):
                row = triangles[t, corner]
                outside = -np.inf
                px, py, pz = table[row, 0], table[row, 1], table[row, 2]
                gate = min(0.01 + 2.5 * deviation(table, row, x, y, z), 0.1)
                misfit = max(misfit, abs(x * px + y * py + z * pz - planes[p, 3]) / gate)
                for k in range(bounds.shape[1]):
                    beyond = bounds[p, k, 0] * px + bounds[p, k, 1] * py + bounds[p, k, 2] * pz - bounds[p, k, 3]
                    outside = max(outside, beyond)
                gap = min(gap, outside)
                overhang = max(overhang, outside)
            if gap < limits[p, REACH] and overhang < 1.5 * limits[p, REACH] and misfit < 1.0 and misfit < least:
                best[t] = p
                least = misfit
            elif gap < 0.0 and best[t] == OFF_PLANES:
                best[t] = NEAR_PLANE
    return best
