"""How well a mesh and its planes match the true surfaces."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from plumb_vio.evaluation.surfaces import SEEN_SPACING_M, Surfaces
from plumb_vio.geometry.transforms import moved
from plumb_vio.records import Array

_NEAR_M = 0.1  # a mesh this near covers a surface, and two sheets this near are layers of one
_SAMPLES = 5000
_LAYER_SAMPLES = 500
_COVER_SAMPLES_PER_M2 = 1000
_MOST_COVER_SAMPLES = 2_000_000

_PLANE_ANGLE_DEG = 3.0
_PLANE_OFFSET_M = 0.05
_PLANE_REACH_M = 0.5  # how far beside a true rectangle the centre of its plane may lie
_IN_VIEW_M2 = 2.0  # a floor or wall of which less was seen need not be found


@dataclass(frozen=True)
class MeshAccuracy:
    mean_distance_m: float  # from the mesh to the nearest true surface, weighted by area
    p95_distance_m: float
    coverage: float  # the share of what was seen that has mesh near it
    layers: float  # the mesh's area over the area that it covers: one if no triangle lies on another
    area_m2: float


@dataclass(frozen=True)
class PlaneAccuracy:
    recall: float  # the share of the floor and walls in view that was found
    precision: float  # the share of the planes that lie on a true surface
    real: tuple[bool, ...]  # for each plane
    missed: tuple[int, ...]  # numbers of the true surfaces that count against the recall


def score_mesh(vertices: Array, triangles: Array, surfaces: Surfaces, truth_T_estimate: Array) -> MeshAccuracy:
    """Score (v, 3) vertices and (t, 3) indices, after moving them by the trajectory's alignment."""
    corners = moved(truth_T_estimate, vertices.reshape(-1, 3))[triangles.astype(int)].reshape(-1, 3, 3)
    areas = 0.5 * np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    corners = corners[areas > 1e-10]
    areas = areas[areas > 1e-10]
    if len(areas) == 0:
        return MeshAccuracy(float("nan"), float("nan"), 0.0, float("nan"), 0.0)
    count = int(np.clip(areas.sum() * _COVER_SAMPLES_PER_M2, _SAMPLES, _MOST_COVER_SAMPLES))
    generator = np.random.default_rng(0)
    owners = generator.choice(len(areas), count, p=areas / areas.sum())
    points = np.einsum("nk,nkj->nj", generator.dirichlet(np.ones(3), count), corners[owners])
    distances = surfaces.distances(points[:_SAMPLES]).min(axis=1)
    gaps, _ = KDTree(points, balanced_tree=False).query(surfaces.seen_points, distance_upper_bound=_NEAR_M)
    return MeshAccuracy(
        mean_distance_m=float(distances.mean()),
        p95_distance_m=float(np.percentile(distances, 95)),
        coverage=_share(np.isfinite(gaps)),
        layers=float(1.0 / np.mean(1.0 / _layer_counts(corners, points[:_LAYER_SAMPLES], owners[:_LAYER_SAMPLES]))),
        area_m2=float(areas.sum()),
    )


def score_planes(normals: Array, centres: Array, surfaces: Surfaces, truth_T_estimate: Array) -> PlaneAccuracy:
    """Score planes given by (p, 3) unit normals and centres. Offsets are compared at those centres."""
    normals = normals.reshape(-1, 3) @ truth_T_estimate[:3, :3].T
    centres = moved(truth_T_estimate, centres.reshape(-1, 3))
    count = len(surfaces.rectangles)
    offsets = np.einsum("prj,rj->pr", centres[:, None] - surfaces.rectangles[:, 0], surfaces.normals)
    matches = (
        (abs(normals @ surfaces.normals.T) >= np.cos(np.radians(_PLANE_ANGLE_DEG)))
        & (abs(offsets) <= _PLANE_OFFSET_M)
        & (surfaces.distances(centres)[:, :count] <= _PLANE_REACH_M)
    )
    owners = surfaces.distances(surfaces.seen_points).argmin(axis=1)
    seen_m2 = np.bincount(owners, minlength=count)[:count] * SEEN_SPACING_M**2
    expected = np.flatnonzero(np.isin(surfaces.names[:count], ("floor", "wall")) & (seen_m2 >= _IN_VIEW_M2))
    found = matches[:, expected].any(axis=0)
    real = matches.any(axis=1)
    return PlaneAccuracy(_share(found), _share(real), tuple(real.tolist()), tuple(expected[~found].tolist()))


def _layer_counts(corners: Array, points: Array, owners: Array) -> Array:
    """How many triangles a short probe through each point pierces, along its own triangle's normal."""
    centres = corners.mean(axis=1)
    reaches = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) + _NEAR_M
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    counts = np.empty(len(points))
    for row, (point, probe) in enumerate(zip(points, normals[owners], strict=True)):
        near = np.flatnonzero(np.linalg.norm(centres - point, axis=1) <= reaches)
        spokes = corners[near] - point
        sides = np.cross(spokes, np.roll(spokes, 1, axis=1)) @ probe
        inside = (sides > 0.0).all(axis=1) | (sides < 0.0).all(axis=1)
        close = abs(np.sum(spokes[:, 0] * normals[near], axis=1)) <= _NEAR_M * abs(normals[near] @ probe)
        counts[row] = max(np.sum(inside & close), 1)
    return counts


def _share(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else float("nan")
