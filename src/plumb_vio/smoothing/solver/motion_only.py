"""Motion-only bundle adjustment: one frame's pose from a prediction and from points that are held."""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.rotations import exp, product
from plumb_vio.geometry.vectors import axis, blend, cross, dot, scaled
from plumb_vio.records import POSE, Array
from plumb_vio.smoothing.factors.reprojection import reproject
from plumb_vio.smoothing.solver.schur import POSE_SIZE, put

# A point's row: its direction from the keyframe's camera in the world's axes, its inverse depth, and that one's sigma.
DIRECTION = slice(0, 3)
INVERSE_DEPTH = 3
SIGMA = 4
POINT_SIZE = 5
# A residual's row.
_BY_ROTATION = 0
_BY_POSITION = 3
_RESIDUAL = 6
_WIDTH = 7

VARIANCE_GAIN = 4.0  # both ends of a track are noisy, and successive frames share their errors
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
    """`covariance` is the predicted state's. `data` has an observation for each row of `points`; NaN skips one."""
    pose_covariance = covariance[POSE, POSE].copy()
    return PoseFit(*_fit(predicted, pose_covariance, body_T_camera, world_T_keyframe[None], points, data))


@kernel
def _fit(
    predicted: Array, information: Array, body_T_camera: Array, keyframe: Array, points: Array, data: Array
) -> tuple[Array, Array, Array, Array, float]:
    """`information` comes in as the prediction's covariance, and is inverted in place."""
    invert_definite(information)
    step = np.zeros(POSE_SIZE)
    pose = predicted.copy()
    typical = 1.0
    rows = np.empty((len(points), 2, _WIDTH))
    hessian = np.empty((POSE_SIZE, POSE_SIZE))
    gradient = np.empty(POSE_SIZE)
    for _ in range(MOST_ITERATIONS):
        typical = _rows(pose, product(pose, body_T_camera).reshape(1, 4, 4), keyframe, points, data, rows)
        for i in range(POSE_SIZE):
            gradient[i] = 0.0
            for j in range(POSE_SIZE):
                hessian[i, j] = information[i, j]
                gradient[i] += information[i, j] * step[j]
        for n in range(len(points)):
            # The Cauchy loss is as wide as the typical error, so that a poor prediction does not look like outliers.
            weight = 1.0 / (1.0 + (rows[n, 0, _RESIDUAL] ** 2 + rows[n, 1, _RESIDUAL] ** 2) / typical)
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
def _rows(pose: Array, camera: Array, keyframe: Array, points: Array, data: Array, rows: Array) -> float:
    """Fill each point's residuals and their derivatives by the body's pose. Returns the typical error."""
    baseline = blend(1.0, axis(keyframe, 0, 3), -1.0, axis(camera, 0, 3))
    from_body = blend(1.0, axis(keyframe, 0, 3), -1.0, (pose[0, 3], pose[1, 3], pose[2, 3]))
    total = 0.0
    count = 1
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
        total += np.log(1.0 + rows[n, 0, _RESIDUAL] ** 2 + rows[n, 1, _RESIDUAL] ** 2)
        count += 1
    return np.exp(total / count)
