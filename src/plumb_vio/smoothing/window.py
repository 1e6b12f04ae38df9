"""The sliding window: keyframes come in, Gauss-Newton fits them, and old ones are marginalized.

Its structure is that of OKVIS (Leutenegger et al., "Keyframe-based visual-inertial odometry using nonlinear
optimization", 2015): a few recent keyframes with velocity and biases, and older ones that are only poses.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.records import POSITION, ROTATION, STATE_SIZE, VELOCITY, Array, Features, Planes, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.cameras import stated_intrinsics
from plumb_vio.smoothing.factors.calibration import CalibrationPrior
from plumb_vio.smoothing.factors.priors import VectorPrior
from plumb_vio.smoothing.factors.source import Interval, Notes
from plumb_vio.smoothing.factors.zero_velocity import ABOUT_AT_REST, velocity_prior
from plumb_vio.smoothing.landmarks.layout import LinearizationPoint
from plumb_vio.smoothing.landmarks.table import OUTLIER
from plumb_vio.smoothing.scale import ScaleObservability
from plumb_vio.smoothing.scene import Scene, Snapshot, WindowKeyframe
from plumb_vio.smoothing.sensors import Sensors
from plumb_vio.smoothing.solver.delayed import Marginalizer
from plumb_vio.smoothing.solver.gauss_newton import ReducedSystem, Solution
from plumb_vio.smoothing.solver.linear import Factor, Quadratic, SolveError, total
from plumb_vio.smoothing.solver.marginalization import Elimination
from plumb_vio.smoothing.solver.schur import loss
from plumb_vio.smoothing.variables import (
    ANGULAR,
    CALIBRATION,
    EXTRINSIC,
    IMU_AXES,
    INTRINSICS,
    LINEAR,
    SIZES,
    TIME_OFFSET,
    Key,
    Kind,
    Motion,
    Values,
    blocks,
    local,
    motion_of,
    retract,
    size,
    twist_of,
)

RECENT = 4  # keyframes that have a velocity and biases; older ones are only poses
MOST_UNMOVED = 3  # keyframes kept for new landmarks alone, so that a busy scene cannot push out the useful ones
CONVERGED = 30.0  # a step that gains less cost than this needs no second one
NEARLY_CONVERGED = 300.0  # after a step that gains more, there is another whatever the setting says
MOST_ITERATIONS = 12
HARMLESS_RISE = 10.0  # of the cost; first-estimate Jacobians do not lead to its very minimum
# The trust region of one step.
LARGEST_TILT = 0.2  # rad
LARGEST_GROWTH = 2.0
MOST_HALVINGS = 30
LONG_REST_NS = 10_000_000_000


@dataclass(frozen=True)
class Fit:
    cost: float  # of what is in the window and what was dropped from it; comparable until something is marginalized
    covariance: Array  # of the newest state, as `State` holds it
    scale_sigma: float  # relative, of the distance across the window


class Guess(NamedTuple):
    """What is believed of a keyframe before it is fitted."""

    state: State  # with the covariance of its pose relative to the keyframe before
    jitter_s: float = 0.0
    was_jolted: bool = False  # the cameras saw a motion that the IMU missed


class _Watched(NamedTuple):
    """The keys whose covariance is wanted, beside the calibration's. They are ordered last."""

    furthest_pose: Key  # from the newest
    pose: Key
    motion: Key

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self, *CALIBRATION)


class _Iterate(NamedTuple):
    """Where a step began, so that it can be taken again at half the length if it raised the cost."""

    values: Values
    landmarks: Snapshot
    cost: float
    keys: tuple[Key, ...]
    step: Array


class Window:
    def __init__(self, rig: Rig, settings: Settings, sensors: Sensors, calibration: Values) -> None:
        """`calibration` has the values to begin with, of any of the calibration's variables."""
        stated = {
            EXTRINSIC: np.array(rig.body_T_cameras[0]),
            TIME_OFFSET: np.array([rig.time_shift_s]),
            INTRINSICS: stated_intrinsics(rig, settings),
            IMU_AXES: np.zeros(SIZES[Kind.IMU_AXES]),
        }
        self.values: Values = stated | calibration
        self.factors: list[Factor] = []
        self.origin = np.zeros(3)  # the position that the gauge prior fixes
        self.has_gauge = False
        self.notes = Notes()  # of the newest interval
        self.sensors = sensors
        self.scene = Scene(rig, settings)
        self.marginalizer = Marginalizer(settings.smoother.delay)
        self.calibration = CalibrationPrior(dict(self.values), rig, settings)
        self._scale = ScaleObservability(sensors.scale_source)
        self._capacity = settings.smoother.keyframes

    def add(self, guess: Guess, features: Features, planes: Planes | None = None) -> None:
        """Take a keyframe: its variables, its observations, and the factors that tie it to the one before."""
        previous = self.scene.keyframes[-1] if self.scene.keyframes else None
        number = previous.number + 1 if previous else 0
        state = guess.state
        twist = twist_of(state)
        jitter = self.sensors.jitter
        has_jitter = jitter is not None and jitter.matters(twist)
        keyframe = WindowKeyframe(
            number, state.stamp_ns, (state.stamp_ns - features.stamp_ns) * 1e-9, twist, has_jitter
        )
        self.values[keyframe.pose] = state.world_T_body
        self.values[keyframe.motion] = motion_of(state)
        if keyframe.jitter and jitter:
            self.values[keyframe.jitter] = np.array([guess.jitter_s])
            self.factors.append(VectorPrior((keyframe.jitter,), np.zeros(1), np.array([jitter.sigma_s])))
        self.scene.add(keyframe, features)
        self.sensors.motion.update_twists(self.scene, self.values)
        self.notes = Notes()
        if previous is not None:
            rate = float(np.linalg.norm(keyframe.twist[ANGULAR]))
            self.calibration.add_turn(rate, (keyframe.stamp_ns - previous.stamp_ns) * 1e-9)
            interval = Interval(
                previous,
                keyframe,
                state,
                guess.was_jolted,
                self.values,
                self.scene,
                self._scale.is_known,
                self.has_gauge,
                self.notes,
            )
            for source in self.sensors.sources:
                self.factors += source.factors(interval)
            self._scale.check_excitation(self.scene.keyframes, self.values, self.notes.has_scale)
        if planes is not None:
            for key in self.scene.planes.dismiss(planes, number):
                self._marginalize([key], [])
            self.scene.planes.admit(planes, self.values, number)
        self.scene.triangulate(self.values)

    def optimize(self, iterations: int) -> Fit:
        """Gauss-Newton on the keyframes, planes and calibration. The landmarks are eliminated, and follow each step."""
        point = self.scene.linearization_point(self.values)
        last: _Iterate | None = None
        may_choose = True
        for iteration in range(1, MOST_ITERATIONS + 1):
            self.marginalizer.prior = self.marginalizer.prior.centred(self.values)
            watched = self._watched(point)
            system = self._linearize(point, watched)
            if last is not None and self._cost(system) > last.cost + HARMLESS_RISE:
                point, step = self._take_step(self._restore(last), last.keys, 0.5 * last.step)
                last = last._replace(step=step)
                continue
            holds_scale = self._scale.is_held and self.scene.is_scale_free(point.cameras)
            held = self._scale_row(watched) if holds_scale else None
            reduced = ReducedSystem(system, len(watched.keys))
            solution = reduced.solve(self.calibration.at(self.values), held)
            fitted = system, solution, watched
            gain = 0.5 * float(solution.step @ system.hessian @ solution.step)
            # The evidence for a wrong calibration means something only near the optimum.
            if may_choose and gain < NEARLY_CONVERGED:
                may_choose = False
                if self.calibration.choose(reduced.marginal, self.values):
                    solution = reduced.solve(self.calibration.at(self.values), held)
                    gain = np.inf
            last = _Iterate(self.values, self.scene.snapshot(), self._cost(system), system.keys, solution.step)
            point, step = self._take_step(point, system.keys, solution.step)
            last = last._replace(step=step)
            if gain < CONVERGED or (iteration >= iterations and gain < NEARLY_CONVERGED):
                break
        return self._fit(*fitted)

    def review(self) -> None:
        """After a solve, reject outliers and decide whether the newest keyframe is a new view."""
        self.scene.review(self.scene.linearization_point(self.values))
        self.sensors.motion.review(self.factors, self.scene, self.has_gauge)
        jitters_s = [self.values[keyframe.jitter] for keyframe in self.scene.keyframes[-RECENT:] if keyframe.jitter]
        if jitters_s and self.sensors.jitter:
            self.sensors.jitter.add_fit(np.concatenate(jitters_s))

    def newest_state(self, covariance: Array) -> State:
        keyframe = self.scene.keyframes[-1]
        motion = self.values[keyframe.motion]
        return State(
            stamp_ns=keyframe.stamp_ns,
            world_T_body=self.values[keyframe.pose],
            velocity=motion[Motion.VELOCITY],
            accel_bias=motion[Motion.ACCEL_BIAS],
            gyro_bias=motion[Motion.GYRO_BIAS],
            angular_velocity=keyframe.twist[ANGULAR],
            covariance=covariance,
            imu_axes=self.values[IMU_AXES].reshape(2, 3, 3),
        )

    def slide(self) -> None:
        """Marginalize the motion of the keyframe that stops being recent, and a pose if there is one too many."""
        keyframes = self.scene.keyframes
        while len(recent := [keyframe for keyframe in keyframes if keyframe.motion in self.values]) > RECENT:
            oldest = recent[0]
            keys = [oldest.motion]
            factors = self._rest_prior(oldest)
            index = self._keyframe_to_remove(keyframes.index(oldest))
            if index is not None:
                keys += [key for key in (keyframes[index].pose, keyframes[index].jitter) if key]
                if (landmarks := self.scene.remove(index, self.values)) is not None:
                    factors.append(landmarks)
            self._marginalize(keys, factors)
        self.marginalizer.rebuild_if_stale(self.values)

    def _watched(self, point: LinearizationPoint) -> _Watched:
        positions = point.left_cameras[:, :3, 3]
        furthest = self.scene.keyframes[np.argmax(((positions[:-1] - positions[-1]) ** 2).sum(axis=1))]
        newest = self.scene.keyframes[-1]
        return _Watched(furthest.pose, newest.pose, newest.motion)

    def _linearize(self, point: LinearizationPoint, watched: _Watched) -> Quadratic:
        """Everything but the calibration's prior."""
        prior = self.marginalizer.prior
        first_estimates = prior.jacobian_point(self.values)
        factors = (*self.factors, self.scene.factor(point))
        terms = [factor.linearize(self.values, first_estimates) for factor in factors]
        others = sorted(self.values.keys() - watched.keys)
        return total([prior.at(self.values), *terms], [*others, *watched.keys])

    def _cost(self, system: Quadratic) -> float:
        return system.cost + self.calibration.at(self.values).cost

    def _restore(self, iterate: _Iterate) -> LinearizationPoint:
        self.values = iterate.values
        self.scene.restore(iterate.landmarks)
        return self.scene.linearization_point(self.values)

    def _take_step(
        self, point: LinearizationPoint, keys: tuple[Key, ...], step: Array
    ) -> tuple[LinearizationPoint, Array]:
        """Take as much of a step as keeps scale and tilt where a linear model holds. Also returns that part."""
        first_estimates = self.marginalizer.prior.jacobian_point(self.values)
        taken = local(keys, first_estimates, self.values)  # steps add up where the Jacobians were taken
        for _ in range(MOST_HALVINGS):
            values = retract(keys, first_estimates, taken + step)
            moved = self.scene.linearization_point(values)
            growth = self.scene.growth(point, moved)
            tilt = np.abs(moved.cameras - point.cameras)[:, 2, :3].max()
            if 1 / LARGEST_GROWTH < growth < LARGEST_GROWTH and tilt < LARGEST_TILT:
                self.values = values
                return self.scene.update_landmarks(point, moved, growth), step
            step = 0.5 * step
        raise SolveError("the step is too large")

    def _scale_row(self, watched: _Watched) -> Array:
        """The relative growth of the distance across the window, as a row on the steps of the watched keys."""
        first_estimates = self.marginalizer.prior.jacobian_point(self.values)
        span = (self.values[watched.pose] - self.values[watched.furthest_pose])[:3, 3]
        places = blocks(watched.keys)
        row = np.zeros(size(watched.keys))
        row[places[watched.furthest_pose]][LINEAR] = -span @ first_estimates[watched.furthest_pose][:3, :3]
        row[places[watched.pose]][LINEAR] = span @ first_estimates[watched.pose][:3, :3]
        return row / max(span @ span, 1e-12)

    def _fit(self, system: Quadratic, solution: Solution, watched: _Watched) -> Fit:
        row = self._scale_row(watched)
        scale_sigma = self._scale.sigma(float(np.sqrt(abs(row @ solution.covariance @ row))) or np.inf)
        if self.scene.is_scale_free(self.scene.left_cameras(self.values)):
            self._scale.review(scale_sigma)

        pose = self.values[watched.pose]
        to_world = np.eye(STATE_SIZE)
        to_world[ROTATION, ROTATION] = pose[:3, :3]
        to_world[POSITION, POSITION] = pose[:3, :3]
        covariance = to_world @ solution.covariance_of(watched.pose, watched.motion) @ to_world.T
        if not self._scale.is_known:  # the way from the origin, and the speed, are as uncertain as the scale
            by_scale = np.zeros(STATE_SIZE)
            by_scale[POSITION] = pose[:3, 3] - self.origin
            by_scale[VELOCITY] = self.values[watched.motion][Motion.VELOCITY]
            covariance += min(scale_sigma, 1.0) ** 2 * np.outer(by_scale, by_scale)
        dropped = sum(table.counts["dropped"] for table in self.scene.tables)
        return Fit(system.cost + dropped * loss(np.array(OUTLIER)), covariance, scale_sigma)

    def _rest_prior(self, keyframe: WindowKeyframe) -> list[Factor]:
        """A weak prior on the velocity of a keyframe that leaves during a long rest.

        Such keyframes leave without their observations. Minutes of dead reckoning between the last one that moved
        and the present would be too weak for floating point.
        """
        moved = [other for other in self.scene.keyframes if other.has_moved]
        if any(keyframe.stamp_ns - other.stamp_ns < LONG_REST_NS for other in moved):
            return []
        return [velocity_prior(keyframe.motion, self.values[keyframe.motion], ABOUT_AT_REST)]

    def _keyframe_to_remove(self, index: int) -> int | None:
        """Which keyframe should leave, given the one that stops being recent."""
        keyframes = self.scene.keyframes
        if not keyframes[index].is_new_view:
            return index
        unmoved = [i for i in range(index + 1) if not keyframes[i].has_moved]
        if len(unmoved) > MOST_UNMOVED:
            return unmoved[0]
        return 0 if index + RECENT >= self._capacity + len(unmoved) else None

    def _marginalize(self, keys: list[Key], factors: list[Factor]) -> None:
        """Eliminate variables, with these factors and all of the window's that touch them."""
        leaving = set(keys)
        factors = factors + [factor for factor in self.factors if not leaving.isdisjoint(factor.keys)]
        self.factors = [factor for factor in self.factors if leaving.isdisjoint(factor.keys)]
        if factors or keys[0] in self.marginalizer.prior.first_estimates:
            self.marginalizer.eliminate(Elimination(tuple(keys), tuple(factors)), self.values)
        for key in keys:
            del self.values[key]
