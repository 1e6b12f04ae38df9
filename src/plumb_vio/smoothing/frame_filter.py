"""The frame pose filter: the pose of every frame between keyframes.

It is an iterated extended Kalman filter. The motion model predicts, and the landmarks of the last keyframe correct,
as in a motion-only bundle adjustment. It works relative to that keyframe: each point lies on the ray where it was seen
there, at its estimated depth. Without an IMU, the ends of the lines are used too.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.intrinsics import corrected_rays
from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.rotations import exp, invert, pose, steps
from plumb_vio.records import MOTION, POSE, POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, Features, State
from plumb_vio.smoothing.factors.imu import JOLT_M, JOLT_M_PER_S, JOLT_RAD
from plumb_vio.smoothing.factors.reprojection import LEAST_DEPTH
from plumb_vio.smoothing.landmarks.layout import END_RAYS, RAY
from plumb_vio.smoothing.landmarks.lines import NEAREST_M
from plumb_vio.smoothing.landmarks.points import WELL_TRIANGULATED
from plumb_vio.smoothing.landmarks.table import NO_CORRECTION
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.solver.motion_only import (
    DIRECTION,
    INVERSE_DEPTH,
    IS_STATIC,
    POINT_SIZE,
    SIGMA,
    PoseFit,
    fit_pose,
)
from plumb_vio.smoothing.variables import EXTRINSIC, INTRINSICS, TIME_OFFSET, twist_of
from plumb_vio.smoothing.window import Guess, Window

# When points of known depth all agree on a pose that the IMU did not foresee, the IMU has missed a jolt.
MOST_TYPICAL_ERROR = 4.0  # of the points: squared, in standard deviations
MOST_INNOVATION = 300.0  # the squared Mahalanobis distance of the fitted pose from the predicted one
FEWEST_KNOWN_POINTS = 12
STATIC_CONFIRMATIONS = 2  # keyframes in which a landmark was seen where it had been, before it counts as standing still

_JOLT_COVARIANCE = np.zeros((STATE_SIZE, STATE_SIZE))
_JOLT_COVARIANCE[ROTATION, ROTATION] = JOLT_RAD**2 * np.eye(3)
_JOLT_COVARIANCE[POSITION, POSITION] = JOLT_M**2 * np.eye(3)
_JOLT_COVARIANCE[VELOCITY, VELOCITY] = JOLT_M_PER_S**2 * np.eye(3)


class FramePoseFilter:
    def __init__(self, window: Window, keyframe: State) -> None:
        self._was_jolted = False
        self._jitter_s = 0.0
        self._jitter_sigma_s = window.sensors.jitter.sigma_s if window.sensors.jitter else 0.0
        relative = np.eye(STATE_SIZE) * 1e-10
        relative[MOTION, MOTION] = keyframe.covariance[MOTION, MOTION]
        self.belief = replace(keyframe, covariance=relative)  # its pose is uncertain only relative to the keyframe's

        self._motion = window.sensors.motion
        self._extrinsic = window.values[EXTRINSIC]
        self._intrinsics = window.values[INTRINSICS]
        self._is_corrected = np.abs(self._intrinsics).max() > NO_CORRECTION
        self._cameras = window.scene.cameras
        self._time_offset_s = window.values[TIME_OFFSET][0]
        self._unaided = keyframe  # carried by the IMU alone: its covariance bounds the frame's in the world
        cameras = window.scene.left_cameras(window.values)
        self._world_T_keyframe = cameras[-1]
        self._points = _points_in_view(window.scene, cameras)
        self._lines = None if self._motion.is_measured else _lines_in_view(window.scene, cameras)

    @property
    def stamp_ns(self) -> int:
        return self.belief.stamp_ns

    @property
    def guess(self) -> Guess:
        """Of the last frame, for the window."""
        return Guess(self.belief, self._jitter_s, self._was_jolted)

    def update(self, stamp_ns: int, features: Features) -> State:
        """The next frame's state, with its covariance in the world."""
        predicted = self._motion.predict(self.belief, stamp_ns, features)
        # The image shows the pose at its exposure, which jitter moves from the stamp along the body's velocity.
        world_twist = np.concatenate((predicted.world_T_body[:3, :3] @ predicted.angular_velocity, predicted.velocity))
        by_jitter = self._jitter_sigma_s * world_twist
        fit, prior = self._fit(predicted, features, np.outer(by_jitter, by_jitter))
        gain = prior[:, POSE] @ fit.prior_information
        covariance = prior + gain @ (fit.covariance - prior[POSE, POSE] - np.outer(by_jitter, by_jitter)) @ gain.T
        change = gain @ fit.step
        rotation = exp(change[ROTATION]) @ predicted.world_T_body[:3, :3]
        world_T_body = pose(rotation, predicted.world_T_body[:3, 3] + change[POSITION])
        self.belief = self._motion.corrected(
            replace(predicted, world_T_body=world_T_body, covariance=covariance), change
        )
        self._jitter_s = self._jitter_sigma_s * float(by_jitter @ fit.prior_information @ fit.step)

        if self._motion.is_measured:
            self._unaided = self._motion.predict(self._unaided, stamp_ns, features)
            return replace(self.belief, covariance=self._unaided.covariance)
        covariance = covariance.copy()
        covariance[POSE, POSE] += self._unaided.covariance[POSE, POSE]
        return replace(self.belief, covariance=covariance)

    def _fit(self, predicted: State, features: Features, jitter_covariance: Array) -> tuple[PoseFit, Array]:
        """The fitted pose, and the covariance of the prediction that it rests on."""
        late_s = self._time_offset_s - (predicted.stamp_ns - features.stamp_ns) * 1e-9
        twists = twist_of(predicted)[None]
        body_T_camera = steps(twists * late_s)[0] @ self._extrinsic
        points, data = self._correspondences(features)
        if self._is_corrected:
            twist = self._cameras.twists(twists, self._extrinsic)[0]
            rho = points[:, INVERSE_DEPTH]
            data[:, RAY] = corrected_rays(self._cameras.left, data[:, RAY], self._intrinsics, twist, rho)
        measurements = body_T_camera, self._world_T_keyframe, points, data
        fit = fit_pose(predicted.world_T_body, predicted.covariance[POSE, POSE] + jitter_covariance, *measurements)
        if fit.typical_error > MOST_TYPICAL_ERROR or fit.innovation > MOST_INNOVATION:
            loose = predicted.covariance + _JOLT_COVARIANCE
            refit = fit_pose(predicted.world_T_body, loose[POSE, POSE] + jitter_covariance, *measurements)
            if refit.typical_error < 0.5 * MOST_TYPICAL_ERROR and _have_depths(points):
                self._was_jolted = True
                return refit, loose
        return fit, predicted.covariance

    def _correspondences(self, features: Features) -> tuple[Array, Array]:
        """The keyframe's points, NaN for those it lacks, and how this frame sees them."""
        points = _matched(*self._points, np.array(features.point_ids))
        if self._lines is None:
            return points, np.concatenate((features.point_rays[:, 0], features.point_weights[:, 0].reshape(-1, 4)), 1)
        ends = _matched(*self._lines, np.array(features.line_ids))
        _, data = features.as_points()
        line_data = data[len(points) :]
        return np.concatenate((points, ends[:, :POINT_SIZE], ends[:, POINT_SIZE:])), np.concatenate((data, line_data))


def _points_in_view(scene: Scene, cameras: Array) -> tuple[Array, Array]:
    """The ids of the newest keyframe's points, and their rows as `fit_pose` takes them."""
    seen = scene.points.seen_in(len(cameras) - 1)
    owners = scene.points.owners[seen]
    landmarks = scene.points.landmarks.take(owners)
    _, _, z, w = scene.points.homogeneous(owners, (invert(cameras[-1]) @ cameras)[landmarks["host"]]).T
    rows = np.empty((len(seen), POINT_SIZE))
    rows[:, DIRECTION] = directions_of(scene.points.observations["data"][seen, RAY]) @ cameras[-1, :3, :3].T
    rows[:, INVERSE_DEPTH] = w / np.maximum(z, LEAST_DEPTH)
    rows[:, SIGMA] = np.minimum(landmarks["sigma"], scene.inverse_depth)
    rows[:, IS_STATIC] = landmarks["confirmations"] >= STATIC_CONFIRMATIONS
    return landmarks["id"].copy(), rows


def _lines_in_view(scene: Scene, cameras: Array) -> tuple[Array, Array]:
    """The same for both ends of each line, side by side. One that has no depth yet is given the typical one."""
    seen = scene.lines.seen_in(len(cameras) - 1)
    owners = scene.lines.owners[seen]
    landmarks = scene.lines.landmarks.take(owners)
    known = landmarks["is_triangulated"] > 0
    ends = scene.lines.ends(owners[known], (invert(cameras[-1]) @ cameras)[landmarks["host"][known]])
    rays = scene.lines.observations["data"][seen, END_RAYS].reshape(-1, 2, 2)
    rows = np.full((len(seen), 2, POINT_SIZE), scene.inverse_depth)
    rows[:, :, DIRECTION] = directions_of(rays) @ cameras[-1, :3, :3].T
    rows[known, :, INVERSE_DEPTH] = 1.0 / np.maximum(ends[..., 2], NEAREST_M)
    rows[known, :, SIGMA] = landmarks["sigma"][known, None]
    rows[:, :, IS_STATIC] = landmarks["confirmations"][:, None] >= STATIC_CONFIRMATIONS
    return landmarks["id"].copy(), rows.reshape(-1, 2 * POINT_SIZE)


def _have_depths(points: Array) -> bool:
    """Whether enough static points do. Points of unknown depth would agree with any translation."""
    points = points[points[:, IS_STATIC] > 0]
    known = int((points[:, SIGMA] < WELL_TRIANGULATED * points[:, INVERSE_DEPTH]).sum())
    return known >= max(FEWEST_KNOWN_POINTS, 0.5 * int(np.isfinite(points[:, INVERSE_DEPTH]).sum()))


@kernel
def _matched(known_ids: Array, known: Array, ids: Array) -> Array:
    """The rows of `known` for these ids, NaN for those it lacks. Both lists of ids ascend."""
    out = np.empty((len(ids), known.shape[1]))
    k = 0
    for n in range(len(ids)):
        while k < len(known_ids) and known_ids[k] < ids[n]:
            k += 1
        for i in range(known.shape[1]):
            out[n, i] = known[k, i] if k < len(known_ids) and known_ids[k] == ids[n] else np.nan
    return out
