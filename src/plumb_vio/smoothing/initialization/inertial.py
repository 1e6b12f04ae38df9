"""Initialization with an IMU: the same window, with broad priors and no marginalization until it has settled.

To one camera, moving past a wall can look like turning, with the gyro's bias making up the difference. So it tries
two hypotheses side by side, of which one believes the gyro at first, and keeps the one that fits better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, pose
from plumb_vio.records import MOTION, STATE_SIZE, Array, Features, State
from plumb_vio.smoothing.factors.imu import ImuModel
from plumb_vio.smoothing.factors.priors import GaugePrior, VectorPrior
from plumb_vio.smoothing.frame_filter import FramePoseFilter
from plumb_vio.smoothing.solver.linear import SolveError
from plumb_vio.smoothing.variables import EXTRINSIC, SIZES, Kind, Motion, motion_key, motion_of, pose_key
from plumb_vio.smoothing.window import Fit, Guess, Window

MOTION_SIGMAS = np.repeat([12.0, 0.15, 0.1], 3)  # velocity, accelerometer bias, gyro bias
BELIEVED_GYRO_SIGMA = 0.001
BELIEVED_KEYFRAMES = 3
TILT_SIGMA = 0.12  # rad; how far acceleration may turn the specific force from the vertical
LEVELLING_NS = 100_000_000  # over which the specific force is averaged
FEWEST_LANDMARKS = 6
ITERATIONS = 10
SHORTEST_S = 0.55
LONGEST_S = 2.3
SECOND_TRY_S = 1.3
BAD_GYRO = 50.0  # times its stated variance
AT_REST = 0.003  # rad of parallax
GOOD_SCALE = 0.04  # relative standard deviation


@dataclass
class _Hypothesis:
    window: Window
    filter: FramePoseFilter
    fit: Fit | None = None


class InertialInitializer:
    def __init__(self, new_window: Callable[[], Window], rig: Rig, imu: ImuModel, last: State | None) -> None:
        """`last` gives the biases to begin with."""
        self._new_window = new_window
        self._rig = rig
        self._imu = imu
        self._motion = np.zeros(SIZES[Kind.MOTION]) if last is None else motion_of(last)
        self._motion[Motion.VELOCITY] = 0.0
        self._has_given_up = False
        self._hypotheses: list[_Hypothesis] = []

    def add(self, stamp_ns: int, features: Features, near: Array | None) -> Window | None:
        """Take a frame, and return a window once one has settled. Its newest keyframe is this frame, at `near`."""
        self._hypotheses = [each for each in self._hypotheses if self._advance(each, stamp_ns, features)]
        if not features.is_keyframe:
            return None
        self._give_up_on_a_bad_gyro(stamp_ns)
        fitted = [(each.fit, each.window) for each in self._hypotheses if each.fit is not None]
        if fitted:
            fit, window = min(fitted, key=lambda pair: pair[0].cost)
            if not _has_settled(window, fit):
                return None
            _fix_gauge(window, near)
            return window
        if features.count >= FEWEST_LANDMARKS:
            choices = [MOTION_SIGMAS, self._believing_the_gyro()] if self._rig.mode == "mono" else [MOTION_SIGMAS]
            self._hypotheses = [self._open(stamp_ns, features, sigmas) for sigmas in choices]
        return None

    def _give_up_on_a_bad_gyro(self, stamp_ns: int) -> None:
        """A start on readings that contradict the images would spoil bias and scale for long. It tries again, once."""
        gyro_inflation, _ = self._imu.misfit.inflation
        if self._hypotheses and not self._has_given_up and gyro_inflation > BAD_GYRO:
            elapsed_s = (stamp_ns - self._hypotheses[0].window.scene.keyframes[0].stamp_ns) * 1e-9
            if elapsed_s > SECOND_TRY_S:
                self._has_given_up = True
                self._hypotheses = []

    def _believing_the_gyro(self) -> Array:
        """A turn about the optical axis cannot be mistaken, so that bias stays free."""
        is_optical = np.abs(self._rig.body_T_cameras[0][:3, 2]) > 0.6
        sigmas = MOTION_SIGMAS.copy()
        sigmas[Motion.GYRO_BIAS][~is_optical] = BELIEVED_GYRO_SIGMA
        return sigmas

    def _open(self, stamp_ns: int, features: Features, sigmas: Array) -> _Hypothesis:
        """A window with its first keyframe: at rest, and upright by the specific force."""
        _, force = self._imu.mean_readings(stamp_ns - LEVELLING_NS, stamp_ns)
        world_T_body = _upright(force)
        covariance = np.zeros((STATE_SIZE, STATE_SIZE))
        covariance[MOTION, MOTION] = np.diag(sigmas**2)
        velocity, accel_bias, gyro_bias = self._motion.reshape(3, 3)
        window = self._new_window()
        window.factors += [
            VectorPrior((motion_key(0),), self._motion, sigmas),
            GaugePrior((pose_key(0),), world_T_body, TILT_SIGMA),
        ]
        state = State(stamp_ns, world_T_body, velocity, accel_bias, gyro_bias, np.zeros(3), covariance)
        window.add(Guess(state), features)
        return _Hypothesis(window, FramePoseFilter(window, window.newest_state(covariance)))

    def _advance(self, hypothesis: _Hypothesis, stamp_ns: int, features: Features) -> bool:
        """Whether the hypothesis is still worth following after this frame."""
        window = hypothesis.window
        if stamp_ns <= hypothesis.filter.stamp_ns:
            return False
        hypothesis.filter.update(stamp_ns, features)
        if not features.is_keyframe:
            return True
        if len(window.scene.keyframes) == BELIEVED_KEYFRAMES:
            window.factors[0] = VectorPrior((motion_key(0),), self._motion, MOTION_SIGMAS)
        try:
            window.add(hypothesis.filter.guess, features)
            hypothesis.fit = window.optimize(ITERATIONS)
        except SolveError:
            return False
        window.review()
        hypothesis.filter = FramePoseFilter(window, window.newest_state(hypothesis.fit.covariance))
        return window.scene.tracked() >= FEWEST_LANDMARKS


def _upright(force: Array) -> Array:
    up = force / np.linalg.norm(force) if force.any() else np.array([0.0, 0.0, 1.0])
    side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    side /= np.linalg.norm(side)
    return pose(np.array([np.cross(side, up), side, up]), np.zeros(3))


def _has_settled(window: Window, fit: Fit) -> bool:
    scene = window.scene
    elapsed_s = (scene.keyframes[-1].stamp_ns - scene.keyframes[0].stamp_ns) * 1e-9
    if elapsed_s < SHORTEST_S or len(scene.keyframes) < BELIEVED_KEYFRAMES + scene.is_mono:
        return False
    has_baseline = sum(int(table.observations["camera"].sum()) for table in scene.tables) >= FEWEST_LANDMARKS
    if has_baseline or elapsed_s > LONGEST_S:
        return True
    return scene.parallax(scene.left_cameras(window.values)) < AT_REST or fit.scale_sigma < GOOD_SCALE


def _fix_gauge(window: Window, near: Array | None) -> None:
    """Shift and turn the world so that the newest pose is at `near`, or at the origin looking along x."""
    world_T_body = window.values[window.scene.keyframes[-1].pose]
    if near is None:
        camera = world_T_body @ window.values[EXTRINSIC]
        looks_level = abs(camera[2, 2]) < 0.9
        ahead = camera[:2, 2] if looks_level else camera[:2, 1] * np.sign(camera[2, 2])
        yaw = -np.arctan2(ahead[1], ahead[0])
    else:
        turn = (near @ invert(world_T_body))[:2, :2]
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    rotation = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    new_T_old = pose(rotation, (0.0 if near is None else near[:3, 3]) - rotation @ world_T_body[:3, 3])
    for key, value in window.values.items():
        if key.kind == Kind.POSE:
            window.values[key] = new_T_old @ value
        elif key.kind == Kind.MOTION:
            window.values[key] = np.concatenate((rotation @ value[Motion.VELOCITY], value[Motion.BIASES]))
    # Fix a keyframe that will keep its observations. Any other is later tied to the rest by the IMU alone.
    fixed = [keyframe.pose for keyframe in window.scene.keyframes if keyframe.is_new_view][-1]
    window.origin = window.values[fixed][:3, 3]
    for index, factor in enumerate(window.factors):
        if isinstance(factor, GaugePrior):
            window.factors[index] = replace(factor, keys=(fixed,), world_T_body=window.values[fixed])
