"""Structure from motion: the poses of one camera's first keyframes, from its points and lines alone.

It is a bundle adjustment from a guess of small motion (Yu and Gallup, "3D reconstruction from accidental motion",
2014). Each point, and each end of a line, is a ray of the first keyframe with an unknown inverse depth. In a later
keyframe a point's must meet the point, and a line's only the line. So lines say nothing in two views, and from three
on they can start a map by themselves. Several directions of motion are tried side by side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.rotations import skews, steps
from plumb_vio.records import Array, Features
from plumb_vio.smoothing.landmarks.layout import POINT_WEIGHT, RAY
from plumb_vio.smoothing.landmarks.table import OUTLIER
from plumb_vio.smoothing.solver.schur import LOSS_SCALE, POSE_SIZE
from plumb_vio.smoothing.variables import ANGULAR

FEWEST_KEYFRAMES = 3
FEWEST_TRACKS = 16
LEAST_PARALLAX = 0.04  # rad
MOST_ROTATION_SIGMA = 0.1  # as a share of the parallax; more, and a turn could pass for travel
LEAST_INLIERS = 0.7
SAME_COURSE = np.cos(0.3)
CLEAR_LEAD = 1.15  # by which a solution on another course must cost more
_GUESSES = 0.05 * np.vstack((np.zeros(3), np.eye(3), -np.eye(3), np.array([[1, 1, 0], [-1, -1, 0]]) / np.sqrt(2)))
_DEPTH_SIGMA = 2.0  # of an inverse depth about 1, which sets the scale
_DAMPING = 100.0
_ROTATION_ITERATIONS = 6
_ITERATIONS = 20


@dataclass(frozen=True)
class Reconstruction:
    first_T_keyframes: Array  # (keyframes, 4, 4), in units of the typical depth
    is_ambiguous: bool  # another motion fits nearly as well


@dataclass(frozen=True)
class _Tracks:
    directions: Array  # (n, 3) in the first keyframe
    rays: Array  # (later keyframes, n, 2)
    weights: Array  # (later keyframes, n, 2, 2), zero where it is not seen


class _Estimates(NamedTuple):
    """The first axis counts the guesses. Errors and Hessians are those before the last step."""

    poses: Array  # (guesses, later keyframes, 4, 4) keyframe_T_first
    inverse_depths: Array  # (guesses, n)
    errors: Array = np.zeros(0)  # (guesses, later keyframes, n) squared
    hessians: Array = np.zeros(0)  # of the poses


def reconstruct(keyframes: list[Features]) -> Reconstruction | None:
    """None until the keyframes are far enough apart to give depths."""
    tracks = _tracks(keyframes)
    if len(keyframes) < FEWEST_KEYFRAMES or tracks.weights[-1].any(axis=(1, 2)).sum() < FEWEST_TRACKS:
        return None
    rotated = _Estimates(np.tile(np.eye(4), (1, len(keyframes) - 1, 1, 1)), np.zeros((1, len(tracks.directions))))
    for _ in range(_ROTATION_ITERATIONS):  # as if all were infinitely far
        rotated = _step(tracks, rotated, has_depths=False)
    newest_errors = rotated.errors[0, -1]
    if np.median(newest_errors[newest_errors > 0]) < OUTLIER / 4:
        return None
    estimates = _guessed(rotated, keyframes)
    for _ in range(_ITERATIONS):
        estimates = _step(tracks, estimates, has_depths=True)
    return _best(estimates)


def shared(first: Features, other: Features) -> int:
    """How many points and line ends of the first keyframe the other one sees."""
    return int(np.isin(first.point_ids, other.point_ids).sum() + 2 * np.isin(first.line_ids, other.line_ids).sum())


def _guessed(rotated: _Estimates, keyframes: list[Features]) -> _Estimates:
    """A small steady motion in each direction, with the turn that keeps the middle of the image where it was."""
    elapsed = np.array([keyframe.stamp_ns - keyframes[0].stamp_ns for keyframe in keyframes[1:]], np.float64)
    poses = rotated.poses.repeat(len(_GUESSES), axis=0)
    poses[..., :3, 3] = _GUESSES[:, None] * elapsed[:, None] / elapsed[-1]
    turns = np.cross((0, 0, -1), poses[..., :3, 3]).reshape(-1, 3) @ np.eye(3, POSE_SIZE)
    inverse_depths = np.ones((len(_GUESSES), rotated.inverse_depths.shape[1]))
    return _Estimates(steps(turns).reshape(poses.shape) @ poses, inverse_depths)


def _best(estimates: _Estimates) -> Reconstruction | None:
    costs = np.log1p(estimates.errors / LOSS_SCALE**2).sum(axis=(1, 2))
    best = int(np.argmin(costs))
    first_T_keyframes = np.linalg.inv(np.concatenate((np.eye(4)[None], estimates.poses[best])))
    first_T_keyframes[:, :3, 3] *= np.median(estimates.inverse_depths[best])
    parallax = np.linalg.norm(first_T_keyframes[-1, :3, 3])
    variances = np.linalg.inv(estimates.hessians[best]).diagonal().reshape(-1, POSE_SIZE)
    rotation_sigma = np.sqrt(variances[-1, ANGULAR].sum())
    errors = estimates.errors[best]
    inliers = np.mean(errors[errors > 0] < OUTLIER)
    if not (parallax > LEAST_PARALLAX and rotation_sigma < MOST_ROTATION_SIGMA * parallax and inliers > LEAST_INLIERS):
        return None
    translations = estimates.poses[:, -1, :3, 3]
    courses = translations / (np.linalg.norm(translations, axis=1, keepdims=True) + 1e-12)
    rivals = costs[courses @ courses[best] < SAME_COURSE]
    return Reconstruction(first_T_keyframes, not (rivals > CLEAR_LEAD * costs[best] + 3.0).all())


def _tracks(keyframes: list[Features]) -> _Tracks:
    first, *later = keyframes
    first_rays = np.concatenate((first.point_rays[:, 0], first.line_rays[:, 0].reshape(-1, 2)))
    ids = np.concatenate((first.point_ids, -1 - first.line_ids.repeat(2)))
    rays = np.zeros((len(later), len(ids), 2))
    weights = np.zeros((len(later), len(ids), 2, 2))
    for index, keyframe in enumerate(later):
        seen_ids, data = keyframe.as_points()
        if len(seen_ids):
            order = np.argsort(seen_ids)
            rows = order[np.searchsorted(seen_ids[order], ids).clip(max=len(order) - 1)]
            found = (seen_ids[rows] == ids) & np.isfinite(data[rows].sum(axis=1))
            rays[index, found] = data[rows[found], RAY]
            # The first keyframe is noisy too.
            weights[index, found] = data[rows[found], POINT_WEIGHT:].reshape(-1, 2, 2) / np.sqrt(2)
    used = np.isfinite(first_rays[:, 0]) & weights.any(axis=(0, 2, 3))
    return _Tracks(directions_of(first_rays[used]), rays[:, used], weights[:, used])


def _step(tracks: _Tracks, estimates: _Estimates, has_depths: bool) -> _Estimates:
    """One robust Gauss-Newton step of every guess, with the depths eliminated by the Schur complement."""
    poses = estimates.poses
    guesses, count = poses.shape[:2]
    rho = estimates.inverse_depths[:, None, :, None]
    translations = poses[:, :, None, :3, 3]
    seen = tracks.directions @ poses[..., :3, :3].swapaxes(2, 3) + rho * translations
    inverse_z = 1.0 / np.maximum(seen[..., 2:], 0.1)
    rays = seen[..., :2] * inverse_z
    residuals = (tracks.weights * (rays - tracks.rays)[..., None, :]).sum(axis=-1)
    errors = (residuals**2).sum(axis=-1)
    typical = np.expm1(np.log1p(errors).sum(axis=(1, 2), keepdims=True) / max(np.count_nonzero(errors[0]), 1))
    loss_weights = (1.0 + errors / np.maximum(LOSS_SCALE**2, typical))[..., None] ** -0.5
    residuals *= loss_weights

    by_point = tracks.weights * (inverse_z * loss_weights)[..., None]
    by_point = np.concatenate((by_point, -(by_point * rays[..., None, :]).sum(axis=-1, keepdims=True)), axis=-1)
    by_rotation = -by_point @ skews(seen.reshape(-1, 3)).reshape(*seen.shape, 3)
    by_pose = np.concatenate((by_rotation, by_point * rho[..., None]), -1)
    by_depth = (by_point * translations[..., None, :]).sum(-1)

    width = POSE_SIZE * count
    stacked = by_pose.reshape(guesses, count, -1, POSE_SIZE)
    hessians = np.zeros((guesses, count, POSE_SIZE, count, POSE_SIZE))
    hessians[:, np.arange(count), :, np.arange(count)] = (stacked.swapaxes(2, 3) @ stacked).swapaxes(0, 1)
    gradients = (residuals.reshape(guesses, count, 1, -1) @ stacked).reshape(guesses, -1, 1)
    mixed = (by_pose * by_depth[..., None]).sum(axis=3).swapaxes(2, 3).reshape(guesses, width, -1)
    depth_variances = has_depths / ((by_depth**2).sum(axis=(1, 3)) + _DEPTH_SIGMA**-2)
    depth_gradients = (by_depth * residuals).sum(axis=(1, 3)) + (estimates.inverse_depths - 1.0) / _DEPTH_SIGMA**2
    gains = mixed * depth_variances[:, None]
    hessians = hessians.reshape(guesses, width, -1) - gains @ mixed.swapaxes(1, 2) + _DAMPING * np.eye(width)

    step = -np.linalg.solve(hessians, gradients - gains @ depth_gradients[..., None])
    inverse_depths = estimates.inverse_depths - depth_variances * (depth_gradients + (mixed * step).sum(axis=1))
    moved = steps(step.reshape(-1, POSE_SIZE)).reshape(poses.shape) @ poses
    return _Estimates(moved, inverse_depths.clip(0.02 * has_depths, 20.0), errors, hessians)
