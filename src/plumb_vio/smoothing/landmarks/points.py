"""Point landmarks. Their residual is in `factors/reprojection.py`."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import direction_of, directions_of
from plumb_vio.geometry.vectors import axis, blend, to_local, to_world
from plumb_vio.records import Array, Features
from plumb_vio.smoothing.factors.reprojection import LEAST_DEPTH, point_rows
from plumb_vio.smoothing.landmarks.layout import (
    INVERSE_DEPTH,
    POINT_PARAMS,
    POINT_WEIGHT,
    RAY,
    LinearizationPoint,
    X,
    Y,
)
from plumb_vio.smoothing.landmarks.table import LandmarkTable
from plumb_vio.smoothing.solver.schur import Rows

LEAST_INVERSE_DEPTH = 1e-4
MOST_INVERSE_DEPTH = 10.0
WELL_TRIANGULATED = 0.2  # a sigma below this share of the typical inverse depth needs no new triangulation


class Points(LandmarkTable):
    damping = 1e-4
    rays = 1

    @staticmethod
    def data_of(features: Features) -> Array:
        return np.concatenate((features.point_rays, features.point_weights.reshape(-1, 2, 4)), axis=2)

    @property
    def inverse_depths(self) -> Array:
        return self.landmarks["params"][:, INVERSE_DEPTH]

    def rows(self, point: LinearizationPoint) -> Rows:
        tables = self.landmarks, self.observations, self.starts
        prior = point.inverse_depth, point.inverse_depth_sigma
        return Rows(*point_rows(*tables, point.cameras, point.planes, *prior, point.significance))

    def triangulate(self, point: LinearizationPoint) -> None:
        tables = self.landmarks, self.observations, self.starts
        _triangulate(*tables, point.cameras, point.inverse_depth, point.inverse_depth_sigma)

    def retract(self, steps: Array, covariances: Array) -> None:
        params = self.landmarks["params"]
        params[:, POINT_PARAMS] += steps[:, POINT_PARAMS]
        params[:, INVERSE_DEPTH] = params[:, INVERSE_DEPTH].clip(LEAST_INVERSE_DEPTH, MOST_INVERSE_DEPTH)
        self.landmarks["sigma"] = np.sqrt(np.abs(covariances[:, INVERSE_DEPTH, INVERSE_DEPTH]))

    def rescale(self, scale: float) -> None:
        self.landmarks["params"][:, INVERSE_DEPTH] /= scale

    def homogeneous(self, chosen: Array, frame_T_hosts: Array) -> Array:
        """(n, 4) homogeneous coordinates of these landmarks in another frame."""
        params = self.landmarks["params"][chosen]
        in_host = np.column_stack((directions_of(params[:, RAY]), params[:, INVERSE_DEPTH]))
        return (frame_T_hosts @ in_host[:, :, None])[:, :, 0]

    def _change_hosts(self, chosen: Array, new_T_old: Array) -> None:
        x, y, z, w = self.homogeneous(chosen, new_T_old).T
        params = np.column_stack((x, y, w)) / np.maximum(z, LEAST_DEPTH)[:, None]
        self.landmarks["params"][chosen, POINT_PARAMS] = params


@kernel
def _triangulate(
    landmarks: Array, observations: Array, starts: Array, cameras: Array, prior_mean: float, prior_sigma: float
) -> None:
    """Linear triangulation along the host's ray, for as long as the depth is uncertain."""
    for n in range(len(landmarks)):
        landmark = landmarks[n]
        if landmark.is_triangulated and (landmark.sigma < WELL_TRIANGULATED * prior_mean or landmark.plane >= 0):
            continue
        if not landmark.is_triangulated:
            landmark.params[X] = observations[starts[n]].data[X]
            landmark.params[Y] = observations[starts[n]].data[Y]
            landmark.is_triangulated = 1
        host = 2 * landmark.host
        ray = to_world(cameras, host, direction_of(landmark.params[X], landmark.params[Y]))
        information = 1.0 / prior_sigma**2
        weighted_sum = prior_mean / prior_sigma**2
        for s in range(starts[n], starts[n + 1]):
            camera = 2 * observations[s].keyframe + observations[s].camera
            data = observations[s].data
            direction = to_local(cameras, camera, ray)
            baseline = to_local(cameras, camera, blend(1.0, axis(cameras, host, 3), -1.0, axis(cameras, camera, 3)))
            weight = 0.5 * (data[POINT_WEIGHT] ** 2 + data[POINT_WEIGHT + 3] ** 2)
            for k in range(2):
                slope = baseline[k] - data[k] * baseline[2]
                information += weight * slope * slope
                weighted_sum += weight * slope * (data[k] * direction[2] - direction[k])
        landmark.params[INVERSE_DEPTH] = min(max(weighted_sum / information, LEAST_INVERSE_DEPTH), MOST_INVERSE_DEPTH)
