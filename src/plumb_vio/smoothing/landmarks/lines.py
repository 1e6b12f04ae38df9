"""Line landmarks. Their parameters and residual are explained in `factors/line.py`."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import direction_of
from plumb_vio.geometry.rotations import steps as poses_of_steps
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, dot, scaled, to_local, to_world
from plumb_vio.records import Array, Features
from plumb_vio.smoothing.factors.line import BY_ANGLE, TINY, line_rows, orthonormal_form
from plumb_vio.smoothing.landmarks.layout import DIRECTION, ENDS, LINE_WEIGHT, MOMENT, LinearizationPoint
from plumb_vio.smoothing.landmarks.table import LandmarkTable
from plumb_vio.smoothing.solver.schur import Rows

MOST_DEPTH_ERROR = 0.2  # relative; a line along the motion or the baseline never gets below it, and is not used
NEAREST_M = 0.1
FEWEST_OBSERVATIONS = 3
PATIENCE = 5  # keyframes for which a line that was seldom seen may still come back
LARGEST_STEP = 0.3  # rad
LEAST_ANGLE = 1e-3  # of the orthonormal form: a line at infinity has 0
MOST_ANGLE = np.pi / 2 - 1e-2  # and one through the camera has a quarter turn

_MOMENT = slice(MOMENT, MOMENT + 3)
_DIRECTION = slice(DIRECTION, DIRECTION + 3)
_PLUCKER = slice(MOMENT, ENDS)
_ENDS = slice(ENDS, ENDS + 2)


class Lines(LandmarkTable):
    damping = 1.0
    rays = 2

    @staticmethod
    def data_of(features: Features) -> Array:
        weights = features.line_weights[:, :, None].repeat(2, axis=2)
        return np.concatenate((features.line_rays.reshape(-1, 2, 4), weights), axis=2)

    def rows(self, point: LinearizationPoint) -> Rows:
        return Rows(*line_rows(self.landmarks, self.observations, self.starts, point.cameras, point.planes))

    def triangulate(self, point: LinearizationPoint) -> None:
        keyframes = np.bincount(self.owners, self.observations["camera"] == 0, len(self))
        is_stale = (keyframes < FEWEST_OBSERVATIONS) & (self.last_keyframes < len(point.left_cameras) - PATIENCE)
        if is_stale.any():
            self.drop(is_stale[self.owners])
        _triangulate(self.landmarks, self.observations, self.starts, point.cameras)

    def retract(self, steps: Array, covariances: Array) -> None:
        params = self.landmarks["params"]
        steps = steps * (LARGEST_STEP / np.maximum(np.abs(steps).max(axis=1, keepdims=True), LARGEST_STEP))
        frames, angles = _frames_and_angles(params)
        turns = np.column_stack((steps[:, :BY_ANGLE], np.zeros((len(steps), 3))))
        frames = frames @ poses_of_steps(turns)[:, :3, :3]
        angles = (angles + steps[:, BY_ANGLE]).clip(LEAST_ANGLE, MOST_ANGLE)[:, None]
        params[:, _MOMENT] = np.cos(angles) * frames[:, :, 0]
        params[:, _DIRECTION] = np.sin(angles) * frames[:, :, 1]

    def rescale(self, scale: float) -> None:
        params = self.landmarks["params"]
        params[:, _MOMENT] *= scale
        params[:, _ENDS] *= scale
        params[:, _PLUCKER] /= np.linalg.norm(params[:, _PLUCKER], axis=1, keepdims=True) + TINY

    def ends(self, chosen: Array, frame_T_hosts: Array) -> Array:
        """(n, 2, 3) ends of these lines in another frame."""
        params = self.landmarks["params"][chosen]
        frames, angles = _frames_and_angles(params)
        nearest = -frames[:, :, 2] / np.tan(np.maximum(angles, LEAST_ANGLE))[:, None]
        in_host = nearest[:, None] + params[:, _ENDS, None] * frames[:, None, :, 1]
        return in_host @ frame_T_hosts[:, :3, :3].transpose(0, 2, 1) + frame_T_hosts[:, None, :3, 3]

    def _change_hosts(self, chosen: Array, new_T_old: Array) -> None:
        _set_ends(self.landmarks, chosen, self.ends(chosen, new_T_old))


@kernel
def _frames_and_angles(params: Array) -> tuple[Array, Array]:
    """The orthonormal forms of many lines: matrices whose columns are u1, u2 and u3, and angles."""
    frames = np.empty((len(params), 3, 3))
    angles = np.empty(len(params))
    for n in range(len(params)):
        u1, u2, u3, w1, w2 = orthonormal_form(params[n])
        angles[n] = np.arctan2(w2, w1)
        for i in range(3):
            frames[n, i, 0] = u1[i]
            frames[n, i, 1] = u2[i]
            frames[n, i, 2] = u3[i]
    return frames, angles


@kernel
def _through(a: Vector, b: Vector, params: Array) -> None:
    """Make `params` those of the segment from a to b."""
    direction = blend(1.0, b, -1.0, a)
    moment = cross(a, b)
    length = np.sqrt(dot(direction, direction)) + TINY
    norm = np.sqrt(dot(direction, direction) + dot(moment, moment)) + TINY
    for i in range(3):
        params[MOMENT + i] = moment[i] / norm
        params[DIRECTION + i] = direction[i] / norm
    params[ENDS] = dot(a, direction) / length
    params[ENDS + 1] = dot(b, direction) / length


@kernel
def _set_ends(landmarks: Array, chosen: Array, ends: Array) -> None:
    for n in range(len(chosen)):
        a = (ends[n, 0, 0], ends[n, 0, 1], ends[n, 0, 2])
        b = (ends[n, 1, 0], ends[n, 1, 1], ends[n, 1, 2])
        _through(a, b, landmarks[chosen[n]].params)


@kernel
def _end_direction(data: Array, end: int) -> Vector:
    return direction_of(data[2 * end], data[2 * end + 1])


@kernel
def _triangulate(landmarks: Array, observations: Array, starts: Array, cameras: Array) -> None:
    """Meet the rays of the latest ends with the other viewing planes. That places a line, or updates its ends."""
    for n in range(len(landmarks)):
        landmark = landmarks[n]
        last = starts[n + 1] - 1
        while last > starts[n] and observations[last].camera == 1:
            last -= 1
        camera = 2 * observations[last].keyframe + observations[last].camera
        centre = axis(cameras, camera, 3)
        first_ray = to_world(cameras, camera, _end_direction(observations[last].data, 0))
        second_ray = to_world(cameras, camera, _end_direction(observations[last].data, 1))

        information = 1e-12
        first_sum = 0.0
        second_sum = 0.0
        for s in range(starts[n], starts[n + 1]):
            other = 2 * observations[s].keyframe + observations[s].camera
            data = observations[s].data
            normal = cross(_end_direction(data, 0), _end_direction(data, 1))
            normal = to_world(cameras, other, scaled(data[LINE_WEIGHT] / np.hypot(normal[0], normal[1]), normal))
            slope = dot(normal, blend(1.0, axis(cameras, other, 3), -1.0, centre))
            information += slope * slope
            first_sum += slope * dot(normal, first_ray)
            second_sum += slope * dot(normal, second_ray)

        landmark.sigma = np.sqrt(2.0 / information)
        nearer = max(first_sum, second_sum) / information  # the inverse depths of the two ends
        further = min(first_sum, second_sum) / information
        limit = MOST_DEPTH_ERROR * (2.0 if landmark.is_triangulated else 1.0)
        is_observed = starts[n + 1] - starts[n] >= FEWEST_OBSERVATIONS
        if not (landmark.sigma < limit * further and nearer * NEAREST_M < 1.0 and is_observed):
            landmark.is_triangulated = 0
            landmark.plane = -1
            continue

        host = 2 * landmark.host
        start = to_local(cameras, host, blend(1.0, centre, -1.0, axis(cameras, host, 3)))
        a = blend(1.0, start, information / first_sum, to_local(cameras, host, first_ray))
        b = blend(1.0, start, information / second_sum, to_local(cameras, host, second_ray))
        if landmark.is_triangulated:
            _, u2, _, _, _ = orthonormal_form(landmark.params)
            landmark.params[ENDS] = dot(a, u2)
            landmark.params[ENDS + 1] = dot(b, u2)
        else:
            _through(a, b, landmark.params)
            landmark.is_triangulated = 1
