"""Pose graph optimization (Lu and Milios 1997) with GTSAM, and the drift bound between two views.

For one camera without an IMU the links are similarities (Strasdat et al. 2010), whose scales are solved first.
"""

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from plumb_vio.geometry.rotations import differences
from plumb_vio.mapping.atlas import LOG_SCALE, RIGID, Atlas
from plumb_vio.records import Array

TILT_SIGMA_RAD = 3e-4
ODOMETRY_INFLATION = (
    2.0  # factor on the odometry's standard deviations: its errors persist, but the graph takes them for independent
)
HUBER = 1.5  # standard deviations
OUTLIER_SIGMAS = 4.0  # a loop that is further than this many standard deviations from the others' consensus is dropped
# GTSAM 4.2, the last for Python 3.10, has it under the second name.
_AttitudeFactor = vars(gtsam).get("AttitudeFactorPose3") or vars(gtsam)["Pose3AttitudeFactor"]


def drift_bound_between(atlas: Atlas, start: int, goal: int) -> Array:
    """The most by which the angle and the position between two views could be wrong, along the surest path."""
    links = atlas.links.rows[~atlas.links["is_dropped"]]
    nodes = links["views"]
    submaps = atlas.views["submap"]
    loaded = np.flatnonzero(submaps[: atlas.loaded] == submaps[goal])  # they are as one
    nodes = np.vstack((nodes, np.column_stack((loaded[:-1], loaded[1:]))))
    drift_bounds = np.vstack((links["drift_bound"], np.zeros((len(nodes) - len(links), 2)))) + 1e-9
    nodes, firsts = np.unique(nodes @ [len(submaps), 1], return_index=True)
    shape = (len(submaps),) * 2
    places = np.divmod(nodes, len(submaps))
    graphs = (sparse.csr_matrix((column, places), shape) for column in drift_bounds[firsts].T)
    return np.array([dijkstra(graph, directed=False, indices=start)[goal] for graph in graphs])


def optimize(atlas: Atlas, is_scale_free: bool) -> None:
    """Move the views to fit their links. Every loop is judged anew, so one that was dropped can win its place back."""
    links = atlas.links.rows
    if is_scale_free:
        _fit_scales(atlas)
    motions = atlas.motions(links)
    everyone = np.ones(len(links), bool)
    poses = _solve(atlas, motions, everyone)
    earlier, later = links["views"].T
    errors = differences(poses[earlier] @ motions, poses[later]) / np.repeat(links["sigmas"][:, RIGID], 3, axis=1)
    links["is_dropped"] = links["is_loop"] & (np.linalg.norm(errors, axis=1) > OUTLIER_SIGMAS)
    if links["is_dropped"].any():
        if is_scale_free:
            _fit_scales(atlas)
        poses = _solve(atlas, atlas.motions(links), ~links["is_dropped"])
    atlas.views["pose"][atlas.loaded :] = poses[atlas.loaded :]


def fixed_views(atlas: Atlas) -> Array:
    """Which views fix the map's frame: the loaded ones, and the first of each submap."""
    is_fixed = np.arange(len(atlas.views)) < atlas.loaded
    is_fixed[np.unique(atlas.views["submap"], return_index=True)[1]] = True
    return is_fixed


def _solve(atlas: Atlas, motions: Array, used: Array) -> Array:
    graph = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    models = gtsam.noiseModel
    links = atlas.links.rows[used]
    poses = atlas.views["pose"].copy()
    is_fixed = fixed_views(atlas)
    huber = models.mEstimator.Huber(HUBER)
    tilt = models.Isotropic.Sigma(2, TILT_SIGMA_RAD)
    up = gtsam.Unit3(np.eye(3)[2])
    sigmas = np.repeat(
        links["sigmas"][:, RIGID] * np.where(links["is_loop"], 1.0, ODOMETRY_INFLATION)[:, None], 3, axis=1
    )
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
        if is_fixed[view]:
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
    links = atlas.links.rows[~atlas.links["is_dropped"]]
    scales = atlas.views["scale"]
    rows = np.repeat(np.arange(len(links)), 2)
    weights = 1.0 / links["sigmas"][:, LOG_SCALE]
    entries = (weights[:, None] * [-1.0, 1.0]).ravel()
    system = sparse.csr_matrix((entries, (rows, links["views"].ravel())), (len(links), len(scales)))
    errors = weights * np.log(np.where(links["is_loop"], links["scale_ratio"], 1.0)) - system @ np.log(scales)
    damping = sparse.diags(np.where(fixed_views(atlas), 1e12, 1e-6))
    scale_ratio = np.exp(spsolve((system.T @ system + damping).tocsc(), system.T @ errors))[atlas.loaded :]
    scales[atlas.loaded :] *= scale_ratio
    atlas.views["depth"][atlas.loaded :] *= scale_ratio
