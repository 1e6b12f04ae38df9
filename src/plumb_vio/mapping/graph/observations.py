"""This run's sights, made ready for the final adjustment.

The smoother has already fitted every track, together with the IMU, which the adjustment does not have. Fitted again by
themselves, real tracks would pull the path off by their shared errors. So each sight is first moved towards where its
own track puts it at the smoother's poses, and counts for less the further off it was. Most of what is left to explain
is then how the visits disagree.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.graph import schur as bundle
from plumb_vio.mapping.graph.schur import HELD, Pairs
from plumb_vio.mapping.places import pnpl
from plumb_vio.mapping.table import NONE
from plumb_vio.records import Array

STEP_SHARE = 0.1  # of its distance; damps the step of a landmark that its sights leave free
LOSS_SCALES = (4.0, 2.0, 2.0)
EXPLAINED = 0.5  # the share of a sight's miss that is taken out


class Problem(NamedTuple):
    pairs: Pairs
    points: Array
    marks: Array  # of each point
    ends: Array  # which of its mark's ends it is


def merged(atlas: Atlas) -> Problem:
    """In the map, with one landmark for all the tracks that were recognized as it."""
    sights = _reconciled(atlas)
    sights["mark"] = atlas.originals(np.arange(len(atlas.marks)))[sights["mark"]]
    sights["nearness"] *= atlas.views["scale"][sights["view"], None] ** [-1.0, 1.0]
    return _problem(atlas, sights, atlas.views["pose"], atlas.positions(np.arange(len(atlas.marks))))


def _reconciled(atlas: Atlas) -> Array:
    sights = atlas.sights.rows[atlas.views["sights"][atlas.loaded, 0] :]
    sights, poses = sights[atlas.marks["host"][sights["mark"]] != NONE], atlas.views["odometry"].copy()
    hosts = poses[atlas.marks["host"]]
    positions = atlas.marks["ends"] @ hosts[:, :3, :3].transpose(0, 2, 1) + hosts[:, None, :3, 3]
    pairs, points, marks, ends = _problem(atlas, sights, poses, positions)
    for loss_scale in LOSS_SCALES:
        linear = bundle.linearize(pairs, poses, points, loss_scale)
        points += bundle.forces(pairs, linear, np.zeros((len(poses), 6)), True)[1]
    positions[marks, ends] = points
    is_line, cameras = atlas.marks["is_line"][sights["mark"]], poses[sights["view"]]
    local = (positions[sights["mark"]] - cameras[:, None, :3, 3]) @ cameras[:, :3, :3]
    misses = sights["rays"] - (local[:, :1, :2] / np.maximum(local[:, :1, 2:], 1e-3))
    normals = np.cross(local[is_line, 0], local[is_line, 1])[:, None]
    across = normals[..., :2] / np.maximum((normals[..., :2] ** 2).sum(axis=2, keepdims=True), 1e-18)
    misses[is_line] = across * ((sights["rays"][is_line] * normals[..., :2]).sum(axis=2) + normals[..., 2])[..., None]
    squared = 0.5 * ((misses @ sights["weight"].transpose(0, 2, 1)) ** 2).sum(axis=(1, 2))
    sights["rays"] -= EXPLAINED * misses
    sights["weight"] /= np.sqrt(1.0 + squared / LOSS_SCALES[-1] ** 2)[:, None, None]
    nearness, weights = sights["nearness"].T
    miss = nearness - 1.0 / np.maximum(local[:, 0, 2], 1e-3)
    nearness -= EXPLAINED * miss
    weights /= np.hypot(1.0, miss * weights / LOSS_SCALES[-1])
    return sights


def _problem(atlas: Atlas, sights: Array, poses: Array, positions: Array) -> Problem:
    """`positions` are both ends of every landmark. One that a single view sees is left out, unless it was loaded."""
    _, chosen = np.unique(sights["mark"].astype(np.int64) * len(poses) + sights["view"], return_index=True)
    is_loaded, owners = atlas.marks["host"] < atlas.loaded, sights["mark"][chosen]
    chosen = chosen[((np.bincount(owners, minlength=len(is_loaded)) > 1) | is_loaded)[owners]]
    of_lines = chosen[atlas.marks["is_line"][sights["mark"][chosen]]]
    sights, ends = sights[np.concatenate((chosen, of_lines))], np.repeat([0, 1], (len(chosen), len(of_lines)))
    views, is_line = sights["view"].astype(np.int64), atlas.marks["is_line"][sights["mark"]]
    rows = _rows(sights, is_line, poses[views[is_line]], positions[sights["mark"][is_line], ends[is_line]])
    starts = np.flatnonzero(np.diff(2 * sights["mark"] + ends, prepend=-1, append=-1))
    marks, ends = sights["mark"][starts[:-1]], ends[starts[:-1]]
    ranges = np.linalg.norm(positions[marks, ends] - poses[views[starts[:-1]], :3, 3], axis=1)
    stiffness = np.where(is_loaded[marks], HELD, (STEP_SHARE * np.maximum(ranges, 1e-2)) ** -2.0)
    return Problem(Pairs(starts, views, rows, stiffness), positions[marks, ends], marks, ends)


def _rows(sights: Array, is_line: Array, line_poses: Array, line_points: Array) -> Array:
    """A line has one row for each end, which counts for less the further the end lies beyond what was seen."""
    rows, rays = np.zeros((len(sights), 3, 4)), sights["rays"].astype(np.float64)
    rows[:, :2, :3] = sights["weight"] @ pnpl.planes_of(rays, is_line)
    nearness, weights = sights["nearness"].T
    rows[:, 2, 2], rows[:, 2, 3] = -nearness * weights, weights
    local, rays = np.einsum("nij,ni->nj", line_poses[:, :3, :3], line_points - line_poses[:, :3, 3]), rays[is_line]
    offsets = local[:, :2] / np.maximum(local[:, 2:], 1e-3) - rays.mean(axis=1)
    beyond = 2.0 * np.linalg.norm(offsets, axis=1) / np.maximum(np.linalg.norm(rays[:, 1] - rays[:, 0], axis=1), 1e-6)
    rows[is_line, 0] /= np.maximum(beyond, 1.0)[:, None]
    rows[is_line, 1] = 0.0
    return rows
