"""Starting with an IMU: the same window, with broad priors and no marginalization until it has settled.

To one camera, moving past a wall can look like turning, with the gyro's bias making up the difference. So it tries
two windows side by side, of which one believes the gyro at first, and keeps the one that fits better.
"""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, pose
from plumb_vio.records import Array, Features, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.follower import Follower
from plumb_vio.smoothing.linear import SolveError
from plumb_vio.smoothing.motion import Inertial
from plumb_vio.smoothing.priors import GaugePrior, VectorPrior
from plumb_vio.smoothing.variables import EXTRINSIC, MOTION, POSE
from plumb_vio.smoothing.window import Fit, Window

MOTION_SIGMAS = np.repeat([3.0, 0.15, 0.1], 3)  # velocity, accelerometer bias, gyro bias
BELIEVED_GYRO_SIGMA, BELIEVED_KEYFRAMES = 0.001, 3
TILT_SIGMA = 0.12  # rad; how far acceleration may turn the specific force from the vertical
FEWEST_LANDMARKS = 6
ITERATIONS = 10
SHORTEST_S = 0.55
LONGEST_S = 2.3
AT_REST = 0.003  # rad of parallax
GOOD_SCALE = 0.04


@dataclass
class _Attempt:
    window: Window
    follower: Follower
    fit: Fit | None = None


class InertialStarter:
    def __init__(self, rig: Rig, settings: Settings, imu: Inertial, last: State | None) -> None:
        """`last` gives the biases and axes to begin with."""
        self._rig, self._settings, self._imu = rig, settings, imu
        self._motion = np.zeros(9) if last is None else np.concatenate((np.zeros(3), last.accel_bias, last.gyro_bias))
        self._axes = np.zeros((2, 3, 3)) if last is None else last.imu_axes
        self._attempts: list[_Attempt] = []

    def add(self, stamp_ns: int, features: Features, near: Array | None) -> Window | None:
        """Take a frame, and return a window once one has settled. Its newest view is this frame, at `near`."""
        self._attempts = [attempt for attempt in self._attempts if self._advance(attempt, stamp_ns, features)]
        if not features.is_keyframe:
            return None
        if fitted := [(attempt.fit, attempt.window) for attempt in self._attempts if attempt.fit is not None]:
            fit, window = min(fitted, key=lambda pair: pair[0].cost)
            if not _has_settled(window, fit):
                return None
            _fix_world(window, near)
            return window
        if features.count >= FEWEST_LANDMARKS:
            choices = [MOTION_SIGMAS, self._believing_the_gyro()] if self._rig.mode == "mono" else [MOTION_SIGMAS]
            self._attempts = [self._open(stamp_ns, features, sigmas) for sigmas in choices]
        return None

    def _believing_the_gyro(self) -> Array:
        """A turn about the optical axis cannot be mistaken, so that bias stays free."""
        is_optical = np.abs(self._rig.body_T_cameras[0][:3, 2]) > 0.6
        return np.concatenate((MOTION_SIGMAS[:6], np.where(is_optical, MOTION_SIGMAS[6:], BELIEVED_GYRO_SIGMA)))

    def _open(self, stamp_ns: int, features: Features, sigmas: Array) -> _Attempt:
        """A window with its first keyframe: at rest, and upright by the specific force."""
        world_T_body = _upright(self._imu.increments.mean_rates(stamp_ns - 100_000_000, stamp_ns)[3:])
        motion, covariance = self._motion, np.diag(np.concatenate((np.zeros(6), sigmas**2)))
        state = State(stamp_ns, world_T_body, motion[:3], motion[3:6], motion[6:], np.zeros(3), covariance)
        window = Window(self._rig, self._settings, self._imu, self._axes)
        window.factors += [
            VectorPrior(((MOTION, 0),), motion, sigmas),
            GaugePrior(((POSE, 0),), world_T_body, TILT_SIGMA),
        ]
        window.add(state, features)
        return _Attempt(window, Follower(window, window.newest(covariance)))

    def _advance(self, attempt: _Attempt, stamp_ns: int, features: Features) -> bool:
        """Whether the attempt is still worth following after this frame."""
        window, last_ns = attempt.window, attempt.follower.stamp_ns
        if stamp_ns <= last_ns:
            return False
        guess = attempt.follower.follow(stamp_ns, features)
        if not features.is_keyframe:
            return True
        if len(window.scene.views) == BELIEVED_KEYFRAMES:
            window.factors[0] = VectorPrior(((MOTION, 0),), self._motion, MOTION_SIGMAS)
        try:
            window.add(guess, features)
            attempt.fit = window.optimize(ITERATIONS)
        except SolveError:
            return False
        window.review()
        attempt.follower = Follower(window, window.newest(attempt.fit.covariance))
        return window.scene.followed() >= FEWEST_LANDMARKS


def _upright(force: Array) -> Array:
    up = force / np.linalg.norm(force) if force.any() else np.array([0.0, 0.0, 1.0])
    side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    side /= np.linalg.norm(side)
    return pose(np.array([np.cross(side, up), side, up]), np.zeros(3))


def _has_settled(window: Window, fit: Fit) -> bool:
    scene = window.scene
    elapsed_s = (scene.views[-1].stamp_ns - scene.views[0].stamp_ns) * 1e-9
    if elapsed_s < SHORTEST_S or len(scene.views) < BELIEVED_KEYFRAMES + scene.is_mono:
        return False
    has_baseline = sum(int(kind.sights["camera"].sum()) for kind in scene.kinds) >= FEWEST_LANDMARKS
    if has_baseline or elapsed_s > LONGEST_S:
        return True
    return scene.parallax(scene.mounts().cameras(window.values)) < AT_REST or fit.scale_sigma < GOOD_SCALE


def _fix_world(window: Window, near: Array | None) -> None:
    """Shift and turn the world so that the newest pose is at `near`, or at the origin looking along x."""
    newest = window.scene.views[-1].pose
    world_T_body = window.values[newest]
    if near is None:
        camera = world_T_body @ window.values[EXTRINSIC]
        ahead = camera[:2, 2] if abs(camera[2, 2]) < 0.9 else camera[:2, 1] * np.sign(camera[2, 2])
        yaw = -np.arctan2(ahead[1], ahead[0])
    else:
        turn = (near @ invert(world_T_body))[:2, :2]
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    rotation = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    new_T_old = pose(rotation, (0.0 if near is None else near[:3, 3]) - rotation @ world_T_body[:3, 3])
    for key, value in window.values.items():
        if key[0] == POSE:
            window.values[key] = new_T_old @ value
        elif key[0] == MOTION:
            window.values[key] = np.concatenate((rotation @ value[:3], value[3:]))
    # Pin a view that will keep its observations. Any other is later tied to the rest by the IMU alone.
    pinned = [view.pose for view in window.scene.views if view.is_worth_keeping][-1]
    window.origin = window.values[pinned][:3, 3]
    window.factors = [
        replace(factor, keys=(pinned,), world_T_body=window.values[pinned])
        if isinstance(factor, GaugePrior)
        else factor
        for factor in window.factors
    ]
