"""Global bundle adjustment (Triggs et al. 2000) of this run's views and of all landmarks, with merged landmarks as one.

It minimizes the reprojection errors together with the odometry links, the loop links and each view's tilt against
gravity. Each Gauss-Newton step is solved by preconditioned conjugate gradients on the implicit Schur complement
(Agarwal et al. 2010), so time and memory are linear in the size of the map.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from plumb_vio.geometry.rotations import logs, skews, steps
from plumb_vio.mapping.atlas import RIGID, Atlas, levelled
from plumb_vio.mapping.graph import observations, schur
from plumb_vio.mapping.graph.schur import FIXED, Reprojections
from plumb_vio.records import Array

# Wide at first, to draw the visits together; then narrow, since two visits often take a corner at different spots.
LOSS_SCALES = (6.0, 2.0, 1.0, 0.7, 0.5, 0.5, 0.5)  # of the Cauchy loss in each step
MAX_ITERATIONS = 100  # of the conjugate gradients
TOLERANCE = 1e-3
TILT_SIGMA_RAD = 0.01


def adjust(atlas: Atlas) -> None:
    poses = atlas.views["pose"].copy()
    pairs, points, landmarks, ends = observations.merged(atlas)
    links = atlas.links.rows[~atlas.links["is_dropped"]]
    motions = atlas.motions(links)
    is_free = np.repeat(np.arange(len(poses)) >= atlas.loaded, 6)
    for loss_scale in LOSS_SCALES:
        linear = schur.linearize(pairs, poses, points, loss_scale)
        jacobian, errors = _link_residuals(atlas, links, motions, poses)
        view_steps = _solve(pairs, linear, jacobian, errors, is_free)
        point_steps = schur.reduced_product(pairs, linear, view_steps, True)[1]
        cost = linear.cost + 0.5 * errors @ errors
        for share in (1.0, 0.3):
            tried = _moved(poses, share * view_steps), points + share * point_steps
            left = _link_residuals(atlas, links, motions, tried[0])[1]
            if schur.linearize(pairs, *tried, loss_scale).cost + 0.5 * left @ left < cost:
                poses, points = tried
                break
    _store(atlas, poses, points, landmarks, ends)


def _link_residuals(atlas: Atlas, links: Array, motions: Array, poses: Array) -> tuple[sparse.csr_matrix, Array]:
    """The whitened Jacobian and errors of the links and of gravity."""
    earlier, later = links["views"].T
    expected = poses[earlier] @ motions
    turns = logs(poses[later, :3, :3] @ expected[:, :3, :3].transpose(0, 2, 1))
    weights = np.repeat(1.0 / links["sigmas"][:, RIGID], 3, axis=1)
    errors = weights * np.hstack((turns, poses[later, :3, 3] - expected[:, :3, 3]))
    blocks = np.tile(np.eye(6), (len(links), 2, 1, 1))
    blocks[:, 0] *= -1.0
    blocks[:, 0, 3:, :3] = skews(expected[:, :3, 3] - poses[earlier, :3, 3])
    blocks *= weights[:, None, :, None]
    ups = np.einsum("nij,nj->ni", poses[:, :3, :3], atlas.views["up"]) / TILT_SIGMA_RAD
    tilts = np.zeros((len(poses), 6, 6))
    tilt_errors = np.zeros((len(poses), 6))
    tilts[:, :2, :3] = -skews(ups)[:, :2]
    tilt_errors[:, :2] = ups[:, :2]
    columns = np.concatenate((links["views"].ravel(), np.arange(len(poses))))
    starts = np.concatenate((2 * np.arange(len(links)), 2 * len(links) + np.arange(len(poses) + 1)))
    jacobian = sparse.bsr_matrix((np.concatenate((blocks.reshape(-1, 6, 6), tilts)), columns, starts)).tocsr()
    jacobian.eliminate_zeros()
    return jacobian, np.concatenate((errors.ravel(), tilt_errors.ravel()))


def _solve(
    pairs: Reprojections, linear: schur.Linear, jacobian: sparse.csr_matrix, errors: Array, is_free: Array
) -> Array:
    """The views' (n, 6) steps. The preconditioner is each view's own block, and its link to the next."""
    count = len(is_free) // 6
    link_hessian = (jacobian.T @ jacobian + sparse.diags(np.where(is_free, 1.0, FIXED))).tocoo()
    gradient = schur.reduced_product(pairs, linear, np.zeros((count, 6)), True)[0].ravel() + jacobian.T @ errors
    is_close = np.abs(link_hessian.row // 6 - link_hessian.col // 6) <= 1
    chain = sparse.csc_matrix(
        (link_hessian.data[is_close], (link_hessian.row[is_close], link_hessian.col[is_close])), link_hessian.shape
    )
    own = sparse.bsr_matrix((schur.diagonal(pairs, linear, count), np.arange(count), np.arange(count + 1)))
    factors = splu((chain + own).tocsc(), "NATURAL", diag_pivot_thresh=0.0)
    link_hessian = link_hessian.tocsr()

    def times(step: Array) -> Array:
        return is_free * (
            schur.reduced_product(pairs, linear, step.reshape(-1, 6), False)[0].ravel() + link_hessian @ step
        )

    system = LinearOperator(link_hessian.shape, times, dtype=np.float64)
    guess = LinearOperator(link_hessian.shape, lambda residual: is_free * factors.solve(residual), dtype=np.float64)
    tolerance = TOLERANCE * np.linalg.norm(is_free * gradient)
    return cg(system, is_free * -gradient, atol=tolerance, maxiter=MAX_ITERATIONS, M=guess)[0].reshape(-1, 6)


def _moved(poses: Array, view_steps: Array) -> Array:
    out = poses.copy()
    out[:, :3, :3] = steps(view_steps)[:, :3, :3] @ poses[:, :3, :3]
    out[:, :3, 3] += view_steps[:, 3:]
    return out


def _store(atlas: Atlas, poses: Array, points: Array, landmarks: Array, ends: Array) -> None:
    """The adjustment leaves a submap free to float, so its first view is then put back where it was."""
    is_own = atlas.landmarks["host"][landmarks] >= atlas.loaded
    hosts = atlas.landmarks["host"][landmarks[is_own]]
    ends = ends[is_own]
    landmarks = landmarks[is_own]
    local = np.einsum("nij,ni->nj", poses[hosts, :3, :3], points[is_own] - poses[hosts, :3, 3])
    atlas.landmarks["ends"][landmarks, ends] = local / atlas.views["scale"][hosts, None]
    corners = landmarks[~atlas.landmarks["is_line"][landmarks]]
    atlas.landmarks["ends"][corners, 1] = atlas.landmarks["ends"][corners, 0]
    submaps = atlas.views["submap"]
    for submap, first in zip(*np.unique(submaps, return_index=True), strict=True):
        if first >= atlas.loaded:
            up = poses[first, 2, :3] * atlas.views["up"][first].any()
            back = levelled(atlas.views["pose"][first], up) @ np.linalg.inv(poses[first])
            poses[submaps == submap] = back @ poses[submaps == submap]
    atlas.views["pose"][:] = poses
