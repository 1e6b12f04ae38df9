"""The final adjustment: every view of this run and every landmark, with those that were seen twice made one.

It fits the sights, the smoother's motion from view to view, the loops and gravity, by Gauss-Newton steps. Each is
solved by conjugate gradients, so time and memory are linear in the size of the map.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from plumb_vio.geometry.rotations import logs, skews, steps
from plumb_vio.mapping.atlas import Atlas, levelled
from plumb_vio.mapping.graph import observations as sights
from plumb_vio.mapping.graph import schur as bundle
from plumb_vio.mapping.graph.schur import HELD, Pairs
from plumb_vio.records import Array

# Wide at first, to draw the visits together; then narrow, since two visits often take a corner at different spots.
LOSS_SCALES = (6.0, 2.0, 1.0, 0.7, 0.5, 0.5, 0.5)  # of the Cauchy loss in each step
MOST_ITERATIONS, TOLERANCE = 40, 1e-2  # of the conjugate gradients
TILT_SIGMA_RAD = 0.01


def adjust(atlas: Atlas) -> None:
    poses = atlas.views["pose"].copy()
    pairs, points, marks, ends = sights.merged(atlas)
    links = atlas.links.rows[~atlas.links["is_dropped"]]
    motions, is_free = atlas.motions(links), np.repeat(np.arange(len(poses)) >= atlas.loaded, 6)
    for loss_scale in LOSS_SCALES:
        linear = bundle.linearize(pairs, poses, points, loss_scale)
        jacobian, errors = _ties(atlas, links, motions, poses)
        view_steps = _solve(pairs, linear, jacobian, errors, is_free)
        point_steps = bundle.forces(pairs, linear, view_steps, True)[1]
        cost = linear.cost + 0.5 * errors @ errors
        for share in (1.0, 0.3):
            tried = _moved(poses, share * view_steps), points + share * point_steps
            left = _ties(atlas, links, motions, tried[0])[1]
            if bundle.linearize(pairs, *tried, loss_scale).cost + 0.5 * left @ left < cost:
                poses, points = tried
                break
    _store(atlas, poses, points, marks, ends)


def _ties(atlas: Atlas, links: Array, motions: Array, poses: Array) -> tuple[sparse.csr_matrix, Array]:
    """The whitened Jacobian and errors of the links and of gravity."""
    earlier, later = links["views"].T
    expected = poses[earlier] @ motions
    turns = logs(poses[later, :3, :3] @ expected[:, :3, :3].transpose(0, 2, 1))
    weights = np.repeat(1.0 / links["sigmas"][:, :2], 3, axis=1)
    errors = weights * np.hstack((turns, poses[later, :3, 3] - expected[:, :3, 3]))
    blocks = np.tile(np.eye(6), (len(links), 2, 1, 1))
    blocks[:, 0] *= -1.0
    blocks[:, 0, 3:, :3] = skews(expected[:, :3, 3] - poses[earlier, :3, 3])
    blocks *= weights[:, None, :, None]
    ups = np.einsum("nij,nj->ni", poses[:, :3, :3], atlas.views["up"]) / TILT_SIGMA_RAD
    tilts, tilt_errors = np.zeros((len(poses), 6, 6)), np.zeros((len(poses), 6))
    tilts[:, :2, :3], tilt_errors[:, :2] = -skews(ups)[:, :2], ups[:, :2]
    columns = np.concatenate((links["views"].ravel(), np.arange(len(poses))))
    starts = np.concatenate((2 * np.arange(len(links)), 2 * len(links) + np.arange(len(poses) + 1)))
    jacobian = sparse.bsr_matrix((np.concatenate((blocks.reshape(-1, 6, 6), tilts)), columns, starts)).tocsr()
    jacobian.eliminate_zeros()
    return jacobian, np.concatenate((errors.ravel(), tilt_errors.ravel()))


def _solve(pairs: Pairs, linear: bundle.Linear, jacobian: sparse.csr_matrix, errors: Array, is_free: Array) -> Array:
    """The views' (n, 6) steps. The preconditioner is each view's own block, and its link to the next."""
    count = len(is_free) // 6
    ties = (jacobian.T @ jacobian + sparse.diags(np.where(is_free, 1.0, HELD))).tocoo()
    gradient = bundle.forces(pairs, linear, np.zeros((count, 6)), True)[0].ravel() + jacobian.T @ errors
    is_close = np.abs(ties.row // 6 - ties.col // 6) <= 1
    chain = sparse.csc_matrix((ties.data[is_close], (ties.row[is_close], ties.col[is_close])), ties.shape)
    own = sparse.bsr_matrix((bundle.diagonal(pairs, linear, count), np.arange(count), np.arange(count + 1)))
    factors, ties = splu((chain + own).tocsc(), "NATURAL", diag_pivot_thresh=0.0), ties.tocsr()

    def times(step: Array) -> Array:
        return is_free * (bundle.forces(pairs, linear, step.reshape(-1, 6), False)[0].ravel() + ties @ step)

    system = LinearOperator(ties.shape, times, dtype=np.float64)
    guess = LinearOperator(ties.shape, lambda force: is_free * factors.solve(force), dtype=np.float64)
    tolerance = TOLERANCE * np.linalg.norm(is_free * gradient)
    return cg(system, is_free * -gradient, atol=tolerance, maxiter=MOST_ITERATIONS, M=guess)[0].reshape(-1, 6)


def _moved(poses: Array, view_steps: Array) -> Array:
    out = poses.copy()
    out[:, :3, :3] = steps(view_steps)[:, :3, :3] @ poses[:, :3, :3]
    out[:, :3, 3] += view_steps[:, 3:]
    return out


def _store(atlas: Atlas, poses: Array, points: Array, marks: Array, ends: Array) -> None:
    """The adjustment leaves a piece free to float, so its first view is then put back where it was."""
    is_own = atlas.marks["host"][marks] >= atlas.loaded
    marks, ends, hosts = marks[is_own], ends[is_own], atlas.marks["host"][marks[is_own]]
    local = np.einsum("nij,ni->nj", poses[hosts, :3, :3], points[is_own] - poses[hosts, :3, 3])
    atlas.marks["ends"][marks, ends] = local / atlas.views["scale"][hosts, None]
    corners = marks[~atlas.marks["is_line"][marks]]
    atlas.marks["ends"][corners, 1] = atlas.marks["ends"][corners, 0]
    pieces = atlas.views["piece"]
    for piece, first in zip(*np.unique(pieces, return_index=True), strict=True):
        if first >= atlas.loaded:
            up = poses[first, 2, :3] * atlas.views["up"][first].any()
            back = levelled(atlas.views["pose"][first], up) @ np.linalg.inv(poses[first])
            poses[pieces == piece] = back @ poses[pieces == piece]
    atlas.views["pose"][:] = poses
