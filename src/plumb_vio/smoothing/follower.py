"""The pose of every frame between keyframes: a Kalman filter against the points of the last keyframe."""

from dataclasses import replace

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.rotations import exp, invert, product, steps
from plumb_vio.geometry.vectors import axis, blend, cross, dot
from plumb_vio.records import Array, Features, State
from plumb_vio.smoothing.inertial_factor import JOLT_SIGMAS
from plumb_vio.smoothing.motion import Inertial
from plumb_vio.smoothing.points import reproject
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.variables import EXTRINSIC, SHIFT
from plumb_vio.smoothing.window import Window

VARIANCE_GAIN = 4.0  # both ends of a track are noisy, and successive frames share their errors
# When points that stood still all agree on a pose that the IMU did not foresee, the IMU has missed a jolt.
MISFIT, SURPRISE = 4.0, 300.0  # the points' typical squared error, and the prediction's, in standard deviations
FEWEST_WITNESSES = 12


class Follower:
    """Works relative to the keyframe: each point lies on the ray where it was seen there, at its estimated depth.

    Without an IMU, the ends of the lines are followed too.
    """

    def __init__(self, window: Window, keyframe: State) -> None:
        scene, self._motion = window.scene, window.motion
        self._extrinsic, self._shift_s = window.values[EXTRINSIC], window.values[SHIFT][0]
        self.was_jolted = False
        self._unaided = keyframe  # carried by the IMU alone: its covariance bounds the frame's in the world
        relative = np.eye(15) * 1e-10
        relative[6:, 6:] = keyframe.covariance[6:, 6:]
        self.belief = replace(keyframe, covariance=relative)

        cameras = scene.mounts().cameras(window.values)
        self._origin = cameras[-1:]
        self._ids, self._points = _points_in_view(scene, cameras)
        self._lines = None if isinstance(self._motion, Inertial) else _lines_in_view(scene, cameras)

    @property
    def stamp_ns(self) -> int:
        return self.belief.stamp_ns

    def follow(self, stamp_ns: int, features: Features) -> State:
        state = self._motion.predict(self.belief, stamp_ns, features)
        twist = np.concatenate((state.angular_velocity, state.velocity @ state.world_T_body[:3, :3]))
        late_s = self._shift_s - (stamp_ns - features.stamp_ns) * 1e-9
        body_T_camera = steps(twist[None] * late_s)[0] @ self._extrinsic
        points, data = self._pairs(features)
        seen, covariance = (body_T_camera, self._origin, points, data), state.covariance
        pose, step, posterior, information, typical = _locate(state.world_T_body, covariance, *seen)
        if typical > MISFIT or step @ information @ step > SURPRISE:
            loose = covariance + np.diag(JOLT_SIGMAS**2)
            again = _locate(state.world_T_body, loose, *seen)
            if again[-1] < 0.5 * MISFIT and _are_witnesses(points):
                (pose, step, posterior, information, _), covariance, self.was_jolted = again, loose, True
        gain = covariance[:, :6] @ information
        covariance = covariance + gain @ (posterior - covariance[:6, :6]) @ gain.T
        self.belief = self._motion.corrected(replace(state, world_T_body=pose, covariance=covariance), gain @ step)
        if isinstance(self._motion, Inertial):
            self._unaided = self._motion.predict(self._unaided, stamp_ns, features)
            return replace(self.belief, covariance=self._unaided.covariance)
        covariance = covariance.copy()
        covariance[:6, :6] += self._unaided.covariance[:6, :6]
        return replace(self.belief, covariance=covariance)

    def _pairs(self, features: Features) -> tuple[Array, Array]:
        """The keyframe's points, NaN for those it lacks, and how this frame sees them."""
        points = _matched(self._ids, self._points, np.array(features.point_ids))
        if self._lines is None:
            return points, np.concatenate((features.point_rays[:, 0], features.point_weights[:, 0].reshape(-1, 4)), 1)
        ends, data = _matched(*self._lines, np.array(features.line_ids)), features.probes()[1]
        return np.concatenate((points, ends[:, :5], ends[:, 5:])), np.concatenate((data, data[len(points) :]))


def _points_in_view(scene: Scene, cameras: Array) -> tuple[Array, Array]:
    """Ids, and rows of a ray in the world's axes, an inverse depth and its standard deviation."""
    seen = scene.points.seen_in(len(cameras) - 1)
    owners = scene.points.owners[seen]
    marks = scene.points.marks.take(owners)
    points = scene.points.homogeneous(owners, (invert(cameras[-1]) @ cameras)[marks["host"]])
    rays = np.column_stack((scene.points.sights["data"][seen, :2], np.ones(len(seen))))
    inverse_depths = points[:, 3] / np.maximum(points[:, 2], 1e-2)
    sigmas = np.minimum(marks["sigma"], scene.inverse_depth)
    return marks["id"].copy(), np.column_stack((rays @ cameras[-1, :3, :3].T, inverse_depths, sigmas))


def _lines_in_view(scene: Scene, cameras: Array) -> tuple[Array, Array]:
    """The same for both ends of each line, side by side. One that has no depth yet is given the typical one."""
    seen = scene.lines.seen_in(len(cameras) - 1)
    owners = scene.lines.owners[seen]
    marks = scene.lines.marks.take(owners)
    placed, rows = marks["placed"] > 0, np.full((len(seen), 2, 5), scene.inverse_depth)
    rays = np.dstack((scene.lines.sights["data"][seen, :4].reshape(-1, 2, 2), np.ones((len(seen), 2))))
    ends = scene.lines.ends(owners[placed], (invert(cameras[-1]) @ cameras)[marks["host"][placed]])
    rows[:, :, :3] = rays @ cameras[-1, :3, :3].T
    rows[placed, :, 3], rows[placed, :, 4] = 1.0 / np.maximum(ends[..., 2], 0.1), marks["sigma"][placed, None]
    return marks["id"].copy(), rows.reshape(-1, 10)


def _are_witnesses(points: Array) -> bool:
    """Points of unknown depth would agree with any translation."""
    known = int((points[:, 4] < 0.2 * points[:, 3]).sum())
    return known >= max(FEWEST_WITNESSES, 0.5 * int(np.isfinite(points[:, 3]).sum()))


@kernel
def _matched(known_ids: Array, known: Array, ids: Array) -> Array:
    """The rows of `known` for these ids, NaN for those it lacks. Both lists of ids ascend."""
    out, k = np.empty((len(ids), known.shape[1])), 0
    for n in range(len(ids)):
        while k < len(known_ids) and known_ids[k] < ids[n]:
            k += 1
        for i in range(known.shape[1]):
            out[n, i] = known[k, i] if k < len(known_ids) and known_ids[k] == ids[n] else np.nan
    return out


@kernel
def _locate(
    predicted: Array, covariance: Array, body_T_camera: Array, origin: Array, points: Array, data: Array
) -> tuple[Array, Array, Array, Array, float]:
    """The pose that fits both prediction and points, the step to it in world axes, and its covariance; then the
    prediction's information, and the points' typical error."""
    step, pose, information, typical = np.zeros(6), predicted.copy(), covariance[:6, :6].copy(), 1.0
    invert_definite(information)
    rows, hessian, gradient = np.empty((len(points), 2, 7)), np.empty((6, 6)), np.empty(6)
    for _ in range(8):
        typical = _rows(pose, product(pose, body_T_camera).reshape(1, 4, 4), origin, points, data, rows)
        for i in range(6):
            gradient[i] = 0.0
            for j in range(6):
                hessian[i, j] = information[i, j]
                gradient[i] += information[i, j] * step[j]
        for n in range(len(points)):
            # The loss is as wide as the typical error, so that a poor prediction does not look like outliers.
            weight = 1.0 / (1.0 + (rows[n, 0, 6] ** 2 + rows[n, 1, 6] ** 2) / typical)
            for k in range(2):
                for i in range(6):
                    gradient[i] += weight * rows[n, k, i] * rows[n, k, 6]
                    for j in range(6):
                        hessian[i, j] += weight * rows[n, k, i] * rows[n, k, j]
        invert_definite(hessian)
        gained = 0.0
        for i in range(6):
            for j in range(6):
                step[i] -= hessian[i, j] * gradient[j]
                gained += gradient[i] * hessian[i, j] * gradient[j]
        turned = product(exp(step), predicted[:3, :3].copy())
        for i in range(3):
            pose[i, 0], pose[i, 1], pose[i, 2] = turned[i, 0], turned[i, 1], turned[i, 2]
            pose[i, 3] = predicted[i, 3] + step[3 + i]
        if gained < 2.0:
            break
    return pose, step, hessian, information, typical


@kernel
def _rows(pose: Array, camera: Array, origin: Array, points: Array, data: Array, rows: Array) -> float:
    """Fill each point's derivatives by the body's pose and its errors. Returns the typical squared error, over 1."""
    baseline = blend(1.0, axis(origin, 0, 3), -1.0, axis(camera, 0, 3))
    from_body = blend(1.0, axis(origin, 0, 3), -1.0, (pose[0, 3], pose[1, 3], pose[2, 3]))
    total, count = 0.0, 1
    for n in range(len(points)):
        ray, rho = (points[n, 0], points[n, 1], points[n, 2]), points[n, 3]
        e0, e1, j0, j1 = reproject(camera, 0, blend(1.0, ray, rho, baseline), data[n])
        weight = (VARIANCE_GAIN + points[n, 4] ** 2 * (dot(j0, baseline) ** 2 + dot(j1, baseline) ** 2)) ** -0.5
        for k in range(2):
            j = blend(weight * (1 - k), j0, weight * k, j1)
            rows[n, k, 0], rows[n, k, 1], rows[n, k, 2] = cross(j, blend(1.0, ray, rho, from_body))
            rows[n, k, 3], rows[n, k, 4], rows[n, k, 5] = -rho * j[0], -rho * j[1], -rho * j[2]
            rows[n, k, 6] = weight * (e1 if k else e0)
            if np.isnan(e0 + e1):
                for i in range(7):
                    rows[n, k, i] = 0.0
        if not np.isnan(e0 + e1):
            total, count = total + np.log(1.0 + rows[n, 0, 6] ** 2 + rows[n, 1, 6] ** 2), count + 1
    return np.exp(total / count)
