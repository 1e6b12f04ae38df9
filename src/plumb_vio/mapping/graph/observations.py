"""Prepares the reprojection residuals of this run's observations for the bundle adjustment.

The smoother has already fitted every track together with the IMU, which the adjustment does not have. Real tracks have
correlated errors, so fitting them again without the IMU would bend the path. Half of each observation's residual at the
smoother's poses is therefore removed first, and an observation with a large residual is weighted down. What remains is
mostly the disagreement between visits to one place. Without an IMU the smoother knew no more than the adjustment does,
so nothing is removed.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.geometry.rays import rays_in_front
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.graph import schur
from plumb_vio.mapping.graph.schur import FIXED, Reprojections
from plumb_vio.mapping.places import pnpl
from plumb_vio.mapping.table import NONE
from plumb_vio.records import Array

STEP_SHARE = 0.1  # of its distance; damps the step of a landmark that its observations leave free
LOSS_SCALES = (4.0, 2.0, 2.0)
REMOVED_SHARE = 0.5  # the share of a observation's residual that is taken out


class Problem(NamedTuple):
    pairs: Reprojections
    points: Array
    landmarks: Array  # of each point
    ends: Array  # which of its landmark's ends it is


def merged(atlas: Atlas) -> Problem:
    """In the map, with one landmark for all the tracks that were recognized as it."""
    observations = _bias_reduced(atlas)
    observations["landmark"] = atlas.originals(np.arange(len(atlas.landmarks)))[observations["landmark"]]
    observations["inverse_depth"] *= atlas.views["scale"][observations["view"], None] ** [-1.0, 1.0]
    return _problem(atlas, observations, atlas.views["pose"], atlas.positions(np.arange(len(atlas.landmarks))))


def _bias_reduced(atlas: Atlas) -> Array:
    observations = atlas.observations.rows[atlas.views["observations"][atlas.loaded, 0] :]
    observations = observations[atlas.landmarks["host"][observations["landmark"]] != NONE]
    poses = atlas.views["odometry"].copy()
    hosts = poses[atlas.landmarks["host"]]
    positions = atlas.landmarks["ends"] @ hosts[:, :3, :3].transpose(0, 2, 1) + hosts[:, None, :3, 3]
    pairs, points, landmarks, ends = _problem(atlas, observations, poses, positions)
    removed_share = REMOVED_SHARE if atlas.views["up"].any() else 0.0
    for loss_scale in LOSS_SCALES:
        linear = schur.linearize(pairs, poses, points, loss_scale)
        points += schur.reduced_product(pairs, linear, np.zeros((len(poses), 6)), True)[1]
    positions[landmarks, ends] = points
    is_line = atlas.landmarks["is_line"][observations["landmark"]]
    cameras = poses[observations["view"]]
    local = (positions[observations["landmark"]] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]
    residuals = observations["rays"] - rays_in_front(local[:, :1], 1e-3)
    normals = np.cross(local[is_line, 0], local[is_line, 1])[:, None]
    across = normals[..., :2] / np.maximum((normals[..., :2] ** 2).sum(axis=2, keepdims=True), 1e-18)
    residuals[is_line] = (
        across * ((observations["rays"][is_line] * normals[..., :2]).sum(axis=2) + normals[..., 2])[..., None]
    )
    squared = 0.5 * ((residuals @ observations["weight"].transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
    observations["rays"] -= removed_share * residuals
    observations["weight"] /= np.sqrt(1.0 + squared / LOSS_SCALES[-1] ** 2)[:, None, None]
    inverse_depth, weights = observations["inverse_depth"].T
    residual = inverse_depth - 1.0 / np.maximum(local[:, 0, 2], 1e-3)
    inverse_depth -= removed_share * residual
    weights /= np.hypot(1.0, residual * weights / LOSS_SCALES[-1])
    return observations


def _problem(atlas: Atlas, observations: Array, poses: Array, positions: Array) -> Problem:
    """`positions` are both ends of every landmark. One that a single view sees is left out, unless it was loaded."""
    _, chosen = np.unique(
        observations["landmark"].astype(np.int64) * len(poses) + observations["view"], return_index=True
    )
    is_loaded = atlas.landmarks["host"] < atlas.loaded
    owners = observations["landmark"][chosen]
    chosen = chosen[((np.bincount(owners, minlength=len(is_loaded)) > 1) | is_loaded)[owners]]
    of_lines = chosen[atlas.landmarks["is_line"][observations["landmark"][chosen]]]
    observations = observations[np.concatenate((chosen, of_lines))]
    ends = np.repeat([0, 1], (len(chosen), len(of_lines)))
    views = observations["view"].astype(np.int64)
    is_line = atlas.landmarks["is_line"][observations["landmark"]]
    rows = _rows(
        observations, is_line, poses[views[is_line]], positions[observations["landmark"][is_line], ends[is_line]]
    )
    starts = np.flatnonzero(np.diff(2 * observations["landmark"] + ends, prepend=-1, append=-1))
    landmarks = observations["landmark"][starts[:-1]]
    ends = ends[starts[:-1]]
    ranges = np.linalg.norm(positions[landmarks, ends] - poses[views[starts[:-1]], :3, 3], axis=1)
    damping = np.where(is_loaded[landmarks], FIXED, (STEP_SHARE * np.maximum(ranges, 1e-2)) ** -2.0)
    return Problem(Reprojections(starts, views, rows, damping), positions[landmarks, ends], landmarks, ends)


def _rows(observations: Array, is_line: Array, line_poses: Array, line_points: Array) -> Array:
    """A line has one row for each end, which counts for less the further the end lies beyond what was seen."""
    rows = np.zeros((len(observations), 3, 4))
    rays = observations["rays"].astype(np.float64)
    rows[:, :2, :3] = observations["weight"] @ pnpl.planes_of(rays, is_line)
    inverse_depth, weights = observations["inverse_depth"].T
    rows[:, 2, 2] = -inverse_depth * weights
    rows[:, 2, 3] = weights
    local = np.einsum("nij,ni->nj", line_poses[:, :3, :3], line_points - line_poses[:, :3, 3])
    rays = rays[is_line]
    offsets = rays_in_front(local, 1e-3) - rays.mean(axis=1)
    beyond = 2.0 * np.linalg.norm(offsets, axis=1) / np.maximum(np.linalg.norm(rays[:, 1] - rays[:, 0], axis=1), 1e-6)
    rows[is_line, 0] /= np.maximum(beyond, 1.0)[:, None]
    rows[is_line, 1] = 0.0
    return rows
