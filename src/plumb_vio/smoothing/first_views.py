"""The poses of one camera's first keyframes, from its points and lines alone.

Each point, and each end of a line, is a *probe*: a ray of the first view with an unknown inverse depth. In a later
view a point's probe must meet the point, and a line's only the line. So lines say nothing in two views, and from three
on they can start a map by themselves. A small steady motion is tried in several directions, and each is refined.
"""

from dataclasses import dataclass

import numpy as np

from plumb_vio.geometry.rotations import skews, steps
from plumb_vio.records import Array, Features
from plumb_vio.smoothing.landmarks import OUTLIER
from plumb_vio.smoothing.schur import LOSS_SCALE

FEWEST_PROBES = 16
LEAST_PARALLAX = 0.04  # rad
MOST_TURN_DOUBT = 0.1  # as a share of the parallax; more, and a turn could pass for travel
SAME_COURSE = np.cos(0.3)
CLEAR_LEAD = 1.15  # by which a solution on another course must cost more
_SEEDS = 0.05 * np.vstack((np.zeros(3), np.eye(3), -np.eye(3), np.array([[1, 1, 0], [-1, -1, 0]]) / np.sqrt(2)))
_DEPTH_SIGMA = 2.0  # of an inverse depth about 1, which sets the scale
_STEPS = 20


@dataclass(frozen=True)
class FirstViews:
    first_T_views: Array  # (views, 4, 4), in units of the typical depth
    is_clear: bool  # no other motion fits nearly as well


@dataclass(frozen=True)
class _Probes:
    directions: Array  # (n, 3) in the first view
    rays: Array  # (later views, n, 2)
    weights: Array  # (later views, n, 2, 2), zero where it is not seen


def first_views(views: list[Features]) -> FirstViews | None:
    """None until the views are far enough apart to give depths."""
    probes = _probes(views)
    if len(views) < 3 or probes.weights[-1].any(axis=(1, 2)).sum() < FEWEST_PROBES:
        return None
    shares = np.array([view.stamp_ns - views[0].stamp_ns for view in views[1:]], np.float64)
    poses, inverse_depths = np.tile(np.eye(4), (1, len(shares), 1, 1)), np.zeros((1, len(probes.directions)))
    for _ in range(6):  # as if all were infinitely far
        poses, _, errors, _ = _step(probes, poses, inverse_depths, False)
    if np.median(errors[0, -1][errors[0, -1] > 0]) < OUTLIER / 4:
        return None

    poses, inverse_depths = poses.repeat(len(_SEEDS), axis=0), np.ones((len(_SEEDS), len(probes.directions)))
    poses[..., :3, 3] = _SEEDS[:, None] * shares[:, None] / shares[-1]
    poses = steps(np.cross((0, 0, -1), poses[..., :3, 3]).reshape(-1, 3) @ np.eye(3, 6)).reshape(poses.shape) @ poses
    for _ in range(_STEPS):
        poses, inverse_depths, errors, hessians = _step(probes, poses, inverse_depths, True)
    costs = np.log1p(errors / LOSS_SCALE**2).sum(axis=(1, 2))
    best = int(np.argmin(costs))
    first_T_views = np.linalg.inv(np.concatenate((np.eye(4)[None], poses[best])))
    first_T_views[:, :3, 3] *= np.median(inverse_depths[best])
    parallax = np.linalg.norm(first_T_views[-1, :3, 3])
    doubt = np.sqrt(np.linalg.inv(hessians[best]).diagonal()[-6:-3].sum())
    fitting = np.mean(errors[best][errors[best] > 0] < OUTLIER)
    if not (parallax > LEAST_PARALLAX and doubt < MOST_TURN_DOUBT * parallax and fitting > 0.7):
        return None
    courses = poses[:, -1, :3, 3] / (np.linalg.norm(poses[:, -1, :3, 3], axis=1, keepdims=True) + 1e-12)
    rivals = costs[courses @ courses[best] < SAME_COURSE]
    return FirstViews(first_T_views, bool((rivals > CLEAR_LEAD * costs[best] + 3.0).all()))


def shared(first: Features, other: Features) -> int:
    """How many probes of the first view the other one sees."""
    return int(np.isin(first.point_ids, other.point_ids).sum() + 2 * np.isin(first.line_ids, other.line_ids).sum())


def _probes(views: list[Features]) -> _Probes:
    first = views[0]
    own = np.concatenate((first.point_rays[:, 0], first.line_rays[:, 0].reshape(-1, 2)))
    ids = np.concatenate((first.point_ids, -1 - first.line_ids.repeat(2)))
    rays, weights = np.zeros((len(views) - 1, len(own), 2)), np.zeros((len(views) - 1, len(own), 2, 2))
    for index, view in enumerate(views[1:]):
        seen_ids, data = view.probes()
        if len(seen_ids):
            order = np.argsort(seen_ids)
            rows = order[np.searchsorted(seen_ids[order], ids).clip(max=len(order) - 1)]
            found = (seen_ids[rows] == ids) & np.isfinite(data[rows].sum(axis=1))
            rays[index, found] = data[rows[found], :2]
            weights[index, found] = data[rows[found], 2:].reshape(-1, 2, 2) / np.sqrt(2)  # the first view is noisy too
    used = np.isfinite(own[:, 0]) & weights.any(axis=(0, 2, 3))
    return _Probes(np.column_stack((own[used], np.ones(used.sum()))), rays[:, used], weights[:, used])


def _step(probes: _Probes, poses: Array, inverse_depths: Array, travels: bool) -> tuple[Array, Array, Array, Array]:
    """One robust Gauss-Newton step of each attempt's (views, 4, 4) view_T_first and its probes.

    Also gives the squared errors and the poses' Hessian before it.
    """
    attempts, count = poses.shape[:2]
    rho, travel = inverse_depths[:, None, :, None], poses[:, :, None, :3, 3]
    seen = probes.directions @ poses[..., :3, :3].swapaxes(2, 3) + rho * travel
    near = 1.0 / np.maximum(seen[..., 2:], 0.1)
    rays = seen[..., :2] * near
    residuals = (probes.weights * (rays - probes.rays)[..., None, :]).sum(axis=-1)
    errors = (residuals**2).sum(axis=-1)
    typical = np.expm1(np.log1p(errors).sum(axis=(1, 2), keepdims=True) / max(np.count_nonzero(errors[0]), 1))
    trust = (1.0 + errors / np.maximum(LOSS_SCALE**2, typical))[..., None] ** -0.5
    slopes = probes.weights * (near * trust)[..., None]
    slopes = np.concatenate((slopes, -(slopes * rays[..., None, :]).sum(axis=-1, keepdims=True)), axis=-1)
    by_turn = -slopes @ skews(seen.reshape(-1, 3)).reshape(*seen.shape, 3)
    by_pose, by_depth = np.concatenate((by_turn, slopes * rho[..., None]), -1), (slopes * travel[..., None, :]).sum(-1)
    residuals *= trust

    flat, hessians = by_pose.reshape(attempts, count, -1, 6), np.zeros((attempts, count, 6, count, 6))
    hessians[:, np.arange(count), :, np.arange(count)] = (flat.swapaxes(2, 3) @ flat).swapaxes(0, 1)
    gradients = (residuals.reshape(attempts, count, 1, -1) @ flat).reshape(attempts, -1, 1)
    mixed = (by_pose * by_depth[..., None]).sum(axis=3).swapaxes(2, 3).reshape(attempts, 6 * count, -1)
    variances = travels / ((by_depth**2).sum(axis=(1, 3)) + _DEPTH_SIGMA**-2)
    pulls = (by_depth * residuals).sum(axis=(1, 3)) + (inverse_depths - 1.0) / _DEPTH_SIGMA**2
    gains = mixed * variances[:, None]
    hessians = hessians.reshape(attempts, 6 * count, -1) - gains @ mixed.swapaxes(1, 2) + 100.0 * np.eye(6 * count)
    step = -np.linalg.solve(hessians, gradients - gains @ pulls[..., None])
    inverse_depths = inverse_depths - variances * (pulls + (mixed * step).sum(axis=1))
    moved = steps(step.reshape(-1, 6)).reshape(poses.shape) @ poses
    return moved, inverse_depths.clip(0.02 * travels, 20.0), errors, hessians
