"""The sliding window: keyframes come in, Gauss-Newton fits them, and old ones are marginalized."""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array, Features, Planes, State
from plumb_vio.settings import Settings
from plumb_vio.smoothing.delayed import Marginalizer
from plumb_vio.smoothing.landmarks import OUTLIER, Stage
from plumb_vio.smoothing.linear import Factor, Quadratic, SolveError, eliminate, total
from plumb_vio.smoothing.marginalization import Elimination
from plumb_vio.smoothing.motion import Inertial, Motion, Steady
from plumb_vio.smoothing.planes import PlaneKeeper
from plumb_vio.smoothing.priors import CalibrationPrior, VectorPrior
from plumb_vio.smoothing.scale import ScaleWatch
from plumb_vio.smoothing.scene import Scene, View
from plumb_vio.smoothing.schur import loss
from plumb_vio.smoothing.variables import AXES, EXTRINSIC, MOTION, REFINED, SHIFT, Key, Values, local, retract, size

RECENT = 4  # keyframes that have a velocity and biases; older ones are only poses
LAST = 3 + len(REFINED)  # keys whose covariance is wanted: the furthest pose, the newest state, the calibration
MOST_UNMOVED = 3  # views kept for new landmarks alone, so that a busy scene cannot push out the useful ones
CONVERGED = 30.0  # a step that gains less cost than this needs no second one
LARGEST_TILT = 0.2  # rad in one step
STILL_IMAGE = (1e-4, 1.5e-3)  # rad between keyframes: the least that can be seen, and the most that counts as still
ABOUT_AT_REST = 0.1  # m/s
LONG_REST_NS = 10_000_000_000
FEELING_NS = 2_500_000_000  # for which an acceleration counts as recent
TURN_SPAN_NS, FORCE_SPAN_NS = 5_000_000, 90_000_000  # either side of a stamp


@dataclass(frozen=True)
class Fit:
    cost: float  # of what is in the window and what was dropped from it; comparable until something is marginalized
    covariance: Array  # of the newest state, as `State` holds it
    scale_sigma: float  # relative, of the distance across the window


class Window:
    def __init__(self, rig: Rig, settings: Settings, motion: Motion, imu_axes: Array | None = None) -> None:
        self.values: Values = {EXTRINSIC: np.array(rig.body_T_cameras[0]), SHIFT: np.array([rig.time_shift_s])}
        self.values[AXES] = np.zeros(18) if imu_axes is None else imu_axes.ravel()
        self.factors: list[Factor] = []
        self.origin = np.zeros(3)  # the position that is pinned
        self.scene = Scene(rig.second_T_left, rig.is_metric, settings.planes.form == "coplanar")
        self.planes = PlaneKeeper(self.scene)
        self.marginalizer = Marginalizer(settings.smoother.delay)
        self._calibration = CalibrationPrior(dict(self.values), settings.smoother.calibrate and rig.has_imu)
        self._scale = ScaleWatch(is_known=not (rig.has_imu and self.scene.is_mono))
        self._capacity = settings.smoother.keyframes
        self.motion = motion

    def add(self, guess: State, features: Features, planes: Planes | None = None, jolted: bool = False) -> None:
        views = self.scene.views
        number = views[-1].number + 1 if views else 0
        twist = np.concatenate((guess.angular_velocity, guess.velocity @ guess.world_T_body[:3, :3]))
        view = View(number, guess.stamp_ns, (guess.stamp_ns - features.stamp_ns) * 1e-9, twist)
        self.values[view.pose] = guess.world_T_body
        self.values[MOTION, number] = np.concatenate((guess.velocity, guess.accel_bias, guess.gyro_bias))
        if views:
            self.factors += self.motion.factors(number, views[-1].stamp_ns, guess, self.values, jolted)
        self.scene.add(view, features)
        if isinstance(self.motion, Inertial):
            self._update_twists(self.motion.increments)
            if len(views) > 1 and self.scene.is_mono:
                self._feel(self.motion.increments)
                self._bound_speed()
        if planes is not None:
            for key in self.planes.dismiss(planes):
                self._eliminate([key], [])
            self.planes.admit(planes, self.values)
        self.scene.place(self.values)

    def optimize(self, iterations: int) -> Fit:
        stage = self.scene.stage(self.values)
        for _ in range(iterations):
            self.marginalizer.prior = self.marginalizer.prior.centred(self.values)
            system = self.linearize(stage)
            step, covariance = self._solve(system, self._scale.holds and self.scene.is_scale_free(stage.cameras))
            stage = self._move(stage, system.keys, step)
            if 0.5 * step @ system.hessian @ step < CONVERGED:
                break
        return self._fit(system, covariance)

    def _move(self, stage: Stage, keys: tuple[Key, ...], step: Array) -> Stage:
        """Take a step, or as much of it as keeps the scale and the tilt where a linear model can be trusted."""
        frozen = self.marginalizer.prior.first_estimates(self.values)
        taken = local(keys, frozen, self.values)  # steps add up where the Jacobians were taken
        for _ in range(30):
            values = retract(keys, frozen, taken + step)
            moved = self.scene.stage(values)
            growth = self.scene.growth(stage, moved)
            if 0.5 < growth < 2.0 and np.abs(moved.cameras - stage.cameras)[:, 2, :3].max() < LARGEST_TILT:
                self.values = values
                return self.scene.follow(moved, growth)
            step = 0.5 * step
        raise SolveError("the step is too large")

    def review(self) -> None:
        self.scene.review(self.scene.stage(self.values))
        if isinstance(self.motion, Steady):
            self.motion.metre = self.scene.metre

    def linearize(self, stage: Stage) -> Quadratic:
        """Everything but the calibration's prior."""
        prior, newest = self.marginalizer.prior, self.scene.views[-1]
        frozen = prior.first_estimates(self.values)
        terms = [factor.linearize(self.values, frozen) for factor in (*self.factors, self.scene.factor(stage))]
        centres = stage.cameras[:-2:2, :3, 3] - stage.cameras[-2, :3, 3]
        furthest = self.scene.views[np.argmax((centres**2).sum(axis=1))]
        last = (furthest.pose, newest.pose, (MOTION, newest.number), *REFINED)
        return total([prior.at(self.values), *terms], [*sorted(self.values.keys() - last), *last])

    def _solve(self, system: Quadratic, hold_scale: bool) -> tuple[Array, Array]:
        conditional, marginal = eliminate(system, len(system.keys) - LAST)
        try:
            marginal = total([marginal, self._calibration.choose(marginal, self.values)], marginal.keys)
            covariance = np.linalg.inv(marginal.hessian)
        except np.linalg.LinAlgError as error:
            raise SolveError("the newest state is not determined") from error
        last = -covariance @ marginal.gradient
        if hold_scale:
            stretch = self._stretch(system)
            last -= covariance @ stretch * (stretch @ last) / (stretch @ covariance @ stretch)
        step = np.concatenate((conditional.solve(last), last))
        if not (np.isfinite(step).all() and (covariance.diagonal() > 0).all()):
            raise SolveError("the step is not finite")
        return step, covariance

    def _stretch(self, system: Quadratic) -> Array:
        """The relative growth of the distance across the window, as a row on the steps of the last keys."""
        frozen = self.marginalizer.prior.first_estimates(self.values)
        far, near = system.keys[-LAST:][:2]
        span, row = (self.values[near] - self.values[far])[:3, 3], np.zeros(size(system.keys[-LAST:]))
        row[3:6], row[9:12] = -span @ frozen[far][:3, :3], span @ frozen[near][:3, :3]
        return row / max(span @ span, 1e-12)

    def _fit(self, system: Quadratic, covariance: Array) -> Fit:
        _, pose, motion = (self.values[key] for key in system.keys[-LAST:][:3])
        stretch, to_world = self._stretch(system), np.eye(15)
        scale_sigma = self._scale.sigma(float(np.sqrt(abs(stretch @ covariance @ stretch))) or np.inf)
        to_world[:3, :3] = to_world[3:6, 3:6] = pose[:3, :3]
        covariance = to_world @ covariance[6:21, 6:21] @ to_world.T
        if self.scene.is_scale_free(self.scene.mounts().cameras(self.values)):
            self._scale.review(scale_sigma)
        if not self._scale.is_known:  # the way from the origin, and the speed, are as uncertain as the scale
            grown = np.zeros(15)
            grown[3:6], grown[6:9] = pose[:3, 3] - self.origin, motion[:3]
            covariance += min(scale_sigma, 1.0) ** 2 * np.outer(grown, grown)
        dropped = sum(kind.ledger["dropped"] for kind in self.scene.kinds)
        return Fit(system.cost + dropped * loss(np.array(OUTLIER)), covariance, scale_sigma)

    def newest(self, covariance: Array) -> State:
        view = self.scene.views[-1]
        motion = self.values[MOTION, view.number]
        pose = self.values[view.pose]
        state = State(view.stamp_ns, pose, motion[:3], motion[3:6], motion[6:], view.twist[:3], covariance)
        return replace(state, imu_axes=self.values[AXES].reshape(2, 3, 3))

    def slide(self) -> None:
        """Marginalize: the motion of the keyframe that stops being recent, and a view if there is one too many."""
        views = self.scene.views
        while len(moving := [view for view in views if (MOTION, view.number) in self.values]) > RECENT:
            gone: list[Key] = [(MOTION, moving[0].number)]
            leaving = self._rest_prior(moving[0])
            if (index := self._spare_view(views.index(moving[0]))) is not None:
                gone.append(views[index].pose)
                if (factor := self.scene.remove(index, self.values)) is not None:
                    leaving.append(factor)
            self._eliminate(gone, leaving)
        self.marginalizer.rebuild_if_stale(self.values)

    def _rest_prior(self, view: View) -> list[Factor]:
        """Resting views leave without their observations. Minutes of dead reckoning between the last view that moved
        and the present would then be too weak for floating point, so each leaves a trace of its velocity."""
        if any(other.has_moved and view.stamp_ns - other.stamp_ns < LONG_REST_NS for other in self.scene.views):
            return []
        key = (MOTION, view.number)
        return [VectorPrior((key,), self.values[key], np.array([ABOUT_AT_REST] * 3 + [np.inf] * 6))]

    def _spare_view(self, settled: int) -> int | None:
        """Which view should leave, given the newest that is not recent."""
        views = self.scene.views
        if not views[settled].is_worth_keeping:
            return settled
        unmoved = [index for index, view in enumerate(views[: settled + 1]) if not view.has_moved]
        if len(unmoved) > MOST_UNMOVED:
            return unmoved[0]
        return 0 if settled + RECENT >= self._capacity + len(unmoved) else None

    def _eliminate(self, gone: list[Key], leaving: list[Factor]) -> None:
        leaving += [factor for factor in self.factors if not set(gone).isdisjoint(factor.keys)]
        self.factors = [factor for factor in self.factors if set(gone).isdisjoint(factor.keys)]
        if leaving or gone[0] in self.marginalizer.prior.frozen:
            self.marginalizer.eliminate(Elimination(tuple(gone), tuple(leaving)), self.values)
        for key in gone:
            del self.values[key]

    def _bound_speed(self) -> None:
        """To one camera, a passer-by before a far wall looks like its own motion. But if it is about at rest and a
        good part of its image stands still, so does it."""
        before, view = self.scene.views[-2:]
        if np.linalg.norm(self.values[MOTION, view.number][:3]) < ABOUT_AT_REST:
            angle = max(self.scene.image_motion(), STILL_IMAGE[0])
            if angle < STILL_IMAGE[1]:
                speed = angle / self.scene.inverse_depth / ((view.stamp_ns - before.stamp_ns) * 1e-9)
                sigmas = np.array([speed / 2] * 3 + [np.inf] * 6)
                self.factors.append(VectorPrior(((MOTION, view.number),), np.zeros(9), sigmas))

    def _feel(self, increments: IncrementBuffer) -> None:
        if self._scale.is_known:
            return
        *earlier, newest = self.scene.views
        views = [view for view in earlier if newest.stamp_ns - view.stamp_ns < FEELING_NS] or earlier[-1:]
        rates = [increments.mean_rates(view.stamp_ns - FORCE_SPAN_NS, view.stamp_ns + FORCE_SPAN_NS) for view in views]
        self._scale.feel(np.array(rates)[:, 3:], np.array([self.values[view.pose] for view in views]))

    def _update_twists(self, increments: IncrementBuffer) -> None:
        """The mean velocities between each recent state's stamp and its exposure, as now estimated."""
        for view in self.scene.views:
            if (motion := self.values.get((MOTION, view.number))) is not None:
                late_ns = round((self.values[SHIFT][0] - view.shift_s) * 1e9)
                middle_ns, half_ns = view.stamp_ns + late_ns // 2, max(abs(late_ns) // 2, TURN_SPAN_NS)
                turning = increments.mean_rates(middle_ns - half_ns, middle_ns + half_ns)[:3] - motion[6:]
                view.twist = np.concatenate((turning, motion[:3] @ self.values[view.pose][:3, :3]))
