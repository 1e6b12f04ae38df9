"""The reprojection residual of a point: the ray on which a camera should see it, less the ray that was tracked.

A point is a ray and an inverse depth in its host camera (Civera, Davison and Montiel, "Inverse depth parametrization
for monocular SLAM", 2008), and all three are estimated. The host is not differentiated, because those three freedoms
span whatever its motion would add. Cameras are stepped about and along the world's axes.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import direction_of
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, dot, scaled, to_local, to_world
from plumb_vio.records import Array
from plumb_vio.smoothing.factors.plane import plane_row
from plumb_vio.smoothing.landmarks.layout import INVERSE_DEPTH, POINT_WEIGHT, X, Y
from plumb_vio.smoothing.solver.schur import (
    BY_LANDMARK,
    BY_POSITION,
    BY_RAY,
    BY_ROTATION,
    RESIDUAL,
    UNOBSERVABLE,
    WIDTH,
    loss_weight,
    put,
)

LEAST_SIGMA = 0.002  # 1/m; no calibration tells a point this far from infinity
LEAST_DEPTH = 1e-2  # of a direction whose depth in the host is 1; with less it is behind the camera


@kernel
def reproject(cameras: Array, camera: int, direction: Vector, data: Array) -> tuple[float, float, Vector, Vector]:
    """Both whitened errors of seeing a world direction, and their derivatives by it. NaN if it is behind."""
    x, y, z = to_local(cameras, camera, direction)
    inverse_z = 1.0 / z if z > LEAST_DEPTH else np.nan
    x *= inverse_z
    y *= inverse_z
    a, b, c, d = data[POINT_WEIGHT], data[POINT_WEIGHT + 1], data[POINT_WEIGHT + 2], data[POINT_WEIGHT + 3]
    first_error = a * (x - data[X]) + b * (y - data[Y])
    second_error = c * (x - data[X]) + d * (y - data[Y])
    first_jacobian = to_world(cameras, camera, (a * inverse_z, b * inverse_z, -(a * x + b * y) * inverse_z))
    second_jacobian = to_world(cameras, camera, (c * inverse_z, d * inverse_z, -(c * x + d * y) * inverse_z))
    return first_error, second_error, first_jacobian, second_jacobian


@kernel
def point_rows(
    landmarks: Array,
    observations: Array,
    starts: Array,
    cameras: Array,
    planes: Array,
    prior_mean: float,
    prior_sigma: float,
    significance: float,
) -> tuple[Array, Array]:
    """The fields of `schur.Rows`. It also notes each observation's inverse depth."""
    pairs = np.zeros((len(landmarks) + len(observations), 2, WIDTH))
    errors = np.empty(len(observations))
    for n in range(len(landmarks)):
        landmark = landmarks[n]
        host = 2 * landmark.host
        rho = landmark.params[INVERSE_DEPTH]
        significant_rho = 0.0 if rho < significance * max(landmark.sigma, LEAST_SIGMA) else rho
        host_x = axis(cameras, host, 0)
        host_y = axis(cameras, host, 1)
        origin = axis(cameras, host, 3)
        ray = to_world(cameras, host, direction_of(landmark.params[X], landmark.params[Y]))

        leading = starts[n] + n
        if landmark.plane < 0:
            pairs[leading, 0, INVERSE_DEPTH] = 1.0 / prior_sigma
            pairs[leading, 0, RESIDUAL] = (rho - prior_mean) / prior_sigma
        else:
            j = plane_row(planes, landmark.plane, blend(1.0, origin, 1.0 / rho, ray), pairs, leading, 0)
            put(pairs, leading, 0, BY_LANDMARK, (dot(j, host_x) / rho, dot(j, host_y) / rho, -dot(j, ray) / rho**2))

        for s in range(starts[n], starts[n + 1]):
            left = 2 * observations[s].keyframe
            camera = left + observations[s].camera
            baseline = blend(1.0, origin, -1.0, axis(cameras, camera, 3))
            direction = blend(1.0, ray, rho, baseline)
            data = observations[s].data
            e0, e1, j0, j1 = reproject(cameras, camera, direction, data)
            errors[s] = e0 * e0 + e1 * e1
            if np.isnan(errors[s]):
                errors[s] = UNOBSERVABLE
                continue
            observations[s].inverse_depth = rho / dot(direction, axis(cameras, camera, 2))
            weight = loss_weight(errors[s])
            lever = blend(1.0, ray, rho, blend(1.0, origin, -1.0, axis(cameras, left, 3)))
            pair = s + n + 1
            for k in range(2):
                j = scaled(weight, j1 if k else j0)
                put(pairs, pair, k, BY_LANDMARK, (dot(j, host_x), dot(j, host_y), dot(j, baseline)))
                put(pairs, pair, k, BY_ROTATION, cross(j, lever))
                put(pairs, pair, k, BY_POSITION, scaled(-significant_rho, j))
                pairs[pair, k, BY_RAY] = -weight * data[POINT_WEIGHT + 2 * k]
                pairs[pair, k, BY_RAY + 1] = -weight * data[POINT_WEIGHT + 2 * k + 1]
                pairs[pair, k, RESIDUAL] = weight * (e1 if k else e0)
    return pairs, errors
