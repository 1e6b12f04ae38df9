"""Motion-only bundle adjustment: one frame's pose from a prediction and from points that are held."""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.rotations import exp, product
from plumb_vio.geometry.vectors import axis, blend, cross, dot, scaled
from plumb_vio.records import Array
from plumb_vio.smoothing.factors.reprojection import reproject
from plumb_vio.smoothing.solver.schur import POSE_SIZE, put

# A point's row: its direction from the keyframe's camera in the world's axes, its inverse depth, and that one's sigma.
DIRECTION = slice(0, 3)
INVERSE_DEPTH = 3
SIGMA = 4
IS_STATIC = 5  # 1 if it has long stood still
POINT_SIZE = 6
# A residual's row.
_BY_ROTATION = 0
_BY_POSITION = 3
_RESIDUAL = 6
_WIDTH = 7

VARIANCE_GAIN = 4.0  # both ends of a track are noisy, and successive frames share their errors
FEWEST_STATIC = 6
PREDICTION_MARGIN = 4.0  # on its variance
MOST_ITERATIONS = 8
CONVERGED = 2.0  # a step shorter than this, squared and in standard deviations, is the last


class PoseFit(NamedTuple):
    world_T_body: Array
    step: Array  # (6,) from the predicted pose, about and along the world's axes
    covariance: Array  # (6, 6)
    prior_information: Array  # (6, 6) of the prediction
    typical_error: float  # the geometric mean of 1 plus each point's squared error, in standard deviations

    @property
    def innovation(self) -> float:
        """The squared Mahalanobis distance from the prediction."""
        return float(self.step @ self.prior_information @ self.step)


def fit_pose(
    predicted: Array, covariance: Array, body_T_camera: Array, world_T_keyframe: Array, points: Array, data: Array
) -> PoseFit:
    """`covariance` is the predicted pose's. `data` has an observation for each row of `points`; NaN skips one."""
    return PoseFit(*_fit(predicted, covariance.copy(), body_T_camera, world_T_keyframe[None], points, data))


@kernel
def _fit(
    predicted: Array, information: Array, body_T_camera: Array, keyframe: Array, points: Array, data: Array
) -> tuple[Array, Array, Array, Array, float]:
    """`information` comes in as the prediction's covariance, and is inverted in place."""
    covariance = information.copy()
    invert_definite(information)
    step = np.zeros(POSE_SIZE)
    pose = predicted.copy()
    typical = 1.0
    rows = np.empty((len(points), 2, _WIDTH))
    hessian = np.empty((POSE_SIZE, POSE_SIZE))
    gradient = np.empty(POSE_SIZE)
    for _ in range(MOST_ITERATIONS):
        typical = _rows(pose, product(pose, body_T_camera).reshape(1, 4, 4), keyframe, points, data, rows)
        scale = _loss_scale(rows, points, covariance, typical)
        for i in range(POSE_SIZE):
            gradient[i] = 0.0
            for j in range(POSE_SIZE):
                hessian[i, j] = information[i, j]
                gradient[i] += information[i, j] * step[j]
        for n in range(len(points)):
            weight = 1.0 / (1.0 + (rows[n, 0, _RESIDUAL] ** 2 + rows[n, 1, _RESIDUAL] ** 2) / scale)
            for k in range(2):
                for i in range(POSE_SIZE):
                    gradient[i] += weight * rows[n, k, i] * rows[n, k, _RESIDUAL]
                    for j in range(POSE_SIZE):
                        hessian[i, j] += weight * rows[n, k, i] * rows[n, k, j]
        invert_definite(hessian)
        length = 0.0
        for i in range(POSE_SIZE):
            for j in range(POSE_SIZE):
                step[i] -= hessian[i, j] * gradient[j]
                length += gradient[i] * hessian[i, j] * gradient[j]
        rotation = product(exp(step), predicted[:3, :3].copy())
        for i in range(3):
            for j in range(3):
                pose[i, j] = rotation[i, j]
            pose[i, 3] = predicted[i, 3] + step[_BY_POSITION + i]
        if length < CONVERGED:
            break
    return pose, step, hessian, information, typical


@kernel
def _loss_scale(rows: Array, points: Array, covariance: Array, typical: float) -> float:
    """The squared width of the Cauchy loss: the typical error, so that a poor prediction does not look like outliers.

    Without static points that error may be a moving thing's. Then it is bounded by what the prediction could be off.
    """
    total = 0.0
    count = 1
    static = 0
    for n in range(len(points)):
        if rows[n, 0, _RESIDUAL] == 0.0:
            continue
        variance = 0.0
        for k in range(2):
            for i in range(POSE_SIZE):
                variance += rows[n, k, i] ** 2 * covariance[i, i]
        total += np.log(1.0 + PREDICTION_MARGIN * variance)
        count += 1
        static += points[n, IS_STATIC] > 0
    return typical if static >= FEWEST_STATIC else min(typical, np.exp(total / count))


@kernel
def _rows(pose: Array, camera: Array, keyframe: Array, points: Array, data: Array, rows: Array) -> float:
    """Fill each point's residuals and their derivatives by the body's pose. Returns the typical error.

    That is the static points' alone where there are enough, so that a majority on a moving thing cannot outvote them.
    """
    baseline = blend(1.0, axis(keyframe, 0, 3), -1.0, axis(camera, 0, 3))
    from_body = blend(1.0, axis(keyframe, 0, 3), -1.0, (pose[0, 3], pose[1, 3], pose[2, 3]))
    totals = np.zeros(2)  # of all points, and of the static ones
    counts = np.ones(2)
    for n in range(len(points)):
        ray = (points[n, 0], points[n, 1], points[n, 2])
        rho = points[n, INVERSE_DEPTH]
        e0, e1, j0, j1 = reproject(camera, 0, blend(1.0, ray, rho, baseline), data[n])
        if np.isnan(e0 + e1):
            rows[n] = 0.0
            continue
        weight = (VARIANCE_GAIN + points[n, SIGMA] ** 2 * (dot(j0, baseline) ** 2 + dot(j1, baseline) ** 2)) ** -0.5
        for k in range(2):
            j = scaled(weight, j1 if k else j0)
            put(rows, n, k, _BY_ROTATION, cross(j, blend(1.0, ray, rho, from_body)))
            put(rows, n, k, _BY_POSITION, scaled(-rho, j))
            rows[n, k, _RESIDUAL] = weight * (e1 if k else e0)
        error = np.log(1.0 + rows[n, 0, _RESIDUAL] ** 2 + rows[n, 1, _RESIDUAL] ** 2)
        for group in range(2 if points[n, IS_STATIC] else 1):
            totals[group] += error
            counts[group] += 1
    group = 1 if counts[1] > FEWEST_STATIC else 0
    return np.exp(totals[group] / counts[group])
