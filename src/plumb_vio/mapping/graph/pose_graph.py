"""The views and their links as a graph: how far it could be wrong, and the poses that fit it best."""

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from plumb_vio.geometry.rotations import differences
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.records import Array

TILT_SIGMA_RAD = 3e-4
PLIANCY = (
    2.0  # factor on the odometry's standard deviations: its errors persist, but the graph takes them for independent
)
HUBER = 1.5  # standard deviations
WRONG = 4.0  # a loop that is further than this many standard deviations from the others' consensus is dropped
# GTSAM 4.2, the last for Python 3.10, has it under the second name.
_AttitudeFactor = vars(gtsam).get("AttitudeFactorPose3") or vars(gtsam)["Pose3AttitudeFactor"]


def slack_between(atlas: Atlas, start: int, goal: int) -> Array:
    """The most by which the angle and the position between two views could be wrong, along the surest path."""
    links = atlas.links.rows[~atlas.links["is_dropped"]]
    nodes = links["views"]
    pieces = atlas.views["piece"]
    loaded = np.flatnonzero(pieces[: atlas.loaded] == pieces[goal])  # they are as one
    nodes = np.vstack((nodes, np.column_stack((loaded[:-1], loaded[1:]))))
    slacks = np.vstack((links["slack"], np.zeros((len(nodes) - len(links), 2)))) + 1e-9
    nodes, firsts = np.unique(nodes @ [len(pieces), 1], return_index=True)
    shape, places = (len(pieces),) * 2, np.divmod(nodes, len(pieces))
    graphs = (sparse.csr_matrix((column, places), shape) for column in slacks[firsts].T)
    return np.array([dijkstra(graph, directed=False, indices=start)[goal] for graph in graphs])


def optimize(atlas: Atlas, is_scale_free: bool) -> None:
    """Move the views to fit their links. Every loop is judged anew, so one that was dropped can win its place back."""
    links = atlas.links.rows
    if is_scale_free:
        _fit_scales(atlas)
    motions, everyone = atlas.motions(links), np.ones(len(links), bool)
    poses = _solve(atlas, motions, everyone)
    earlier, later = links["views"].T
    errors = differences(poses[earlier] @ motions, poses[later]) / np.repeat(links["sigmas"][:, :2], 3, axis=1)
    links["is_dropped"] = links["is_loop"] & (np.linalg.norm(errors, axis=1) > WRONG)
    if links["is_dropped"].any():
        if is_scale_free:
            _fit_scales(atlas)
        poses = _solve(atlas, atlas.motions(links), ~links["is_dropped"])
    atlas.views["pose"][atlas.loaded :] = poses[atlas.loaded :]


def held_views(atlas: Atlas) -> Array:
    """Which views fix the map's frame: the loaded ones, and the first of each piece."""
    is_held = np.arange(len(atlas.views)) < atlas.loaded
    is_held[np.unique(atlas.views["piece"], return_index=True)[1]] = True
    return is_held


def _solve(atlas: Atlas, motions: Array, used: Array) -> Array:
    graph, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    links, poses, is_held = atlas.links.rows[used], atlas.views["pose"].copy(), held_views(atlas)
    huber, tilt, up = (
        models.mEstimator.Huber(HUBER),
        models.Isotropic.Sigma(2, TILT_SIGMA_RAD),
        gtsam.Unit3(np.eye(3)[2]),
    )
    sigmas = np.repeat(links["sigmas"][:, :2] * np.where(links["is_loop"], 1.0, PLIANCY)[:, None], 3, axis=1)
    for views, motion, sigma, is_loop in zip(links["views"], motions[used], sigmas, links["is_loop"], strict=True):
        model = models.Diagonal.Sigmas(sigma)
        graph.add(
            gtsam.BetweenFactorPose3(
                views[0], views[1], gtsam.Pose3(motion), models.Robust(huber, model) if is_loop else model
            )
        )
    linked = np.unique(links["views"]).tolist()
    for view in linked:
        values.insert(view, pose := gtsam.Pose3(poses[view]))
        if is_held[view]:
            graph.addPriorPose3(view, pose, models.Isotropic.Sigma(6, 1e-6))
        elif atlas.views["up"][view].any():
            graph.add(_AttitudeFactor(view, up, tilt, gtsam.Unit3(atlas.views["up"][view].copy())))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setMaxIterations(15)
    parameters.setRelativeErrorTol(1e-3)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    for view in linked:
        poses[view] = result.atPose3(view).matrix()
    return poses


def _fit_scales(atlas: Atlas) -> None:
    """Scale's logarithm is linear in the links, so it is solved first and alone."""
    links, scales = atlas.links.rows[~atlas.links["is_dropped"]], atlas.views["scale"]
    rows, weights = np.repeat(np.arange(len(links)), 2), 1.0 / links["sigmas"][:, 2]
    entries = (weights[:, None] * [-1.0, 1.0]).ravel()
    system = sparse.csr_matrix((entries, (rows, links["views"].ravel())), (len(links), len(scales)))
    errors = weights * np.log(np.where(links["is_loop"], links["growth"], 1.0)) - system @ np.log(scales)
    stiffness = sparse.diags(np.where(held_views(atlas), 1e12, 1e-6))
    growth = np.exp(spsolve((system.T @ system + stiffness).tocsc(), system.T @ errors))[atlas.loaded :]
    scales[atlas.loaded :] *= growth
    atlas.views["depth"][atlas.loaded :] *= growth
