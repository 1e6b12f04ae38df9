"""The third stage: a state for every frame, from features and increments."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Features, Increments, Keyframe, Planes, State, Status
from plumb_vio.settings import Settings
from plumb_vio.smoothing import start
from plumb_vio.smoothing.coasting import coast, doubted, inherited_covariance
from plumb_vio.smoothing.follower import Follower
from plumb_vio.smoothing.health import Health
from plumb_vio.smoothing.linear import SolveError
from plumb_vio.smoothing.summary import summarize
from plumb_vio.smoothing.variables import EXTRINSIC, POSE, SHIFT
from plumb_vio.smoothing.window import Fit, Window

ITERATIONS, START_ITERATIONS = 3, 10
FEWEST_TO_START = 6  # landmarks
IMU_MARGIN_NS = 500_000_000  # a frame further than this from any IMU sample cannot be used
RESTAMP_NS = 2_000_000  # states follow the estimated time offset when it is further than this from the one in use
LARGEST_RESTAMP_NS = 10_000_000  # at once, so that stamps keep their order


class Smoother:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig, self._settings = rig, settings
        self._increments = IncrementBuffer()
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._running: tuple[Window, Follower] | None = None
        self._health = Health(self.faults)
        self._last: State | None = None  # as published
        self._restart: State | None = None  # the belief on which the present window was founded
        self._stamps_ns: dict[int, int] = {}  # of the published keyframes, by number
        self._planes: Planes | None = None  # not yet used
        self._resets = self._rebuilds = 0

    def add_increments(self, increments: Increments) -> None:
        breaks = self._increments.breaks
        self._increments.add(increments)
        if self._increments.breaks != breaks:
            self.reset(self._last)

    def add_planes(self, planes: Planes) -> None:
        self._planes = planes

    def ready(self, stamp_ns: int) -> bool:
        return self._increments.reaches(stamp_ns + self._shift_ns)

    def reset(self, near: State | None = None) -> None:
        """Start again, at the position and heading of `near` or else of the last state."""
        if self._running is not None and self._stamps_ns:
            window = self._running[0]
            self._rig = self._rig.refined(window.values[EXTRINSIC], float(window.values[SHIFT][0]))
            self._rebuilds += window.marginalizer.rebuilds
            self._resets += 1
        self._running, self._last, self._stamps_ns = None, near or self._last, {}
        self._health.status = Status.STARTING if self._last is None else Status.LOST

    def update(self, features: Features) -> tuple[State | None, Keyframe | None]:
        stamp_ns = features.stamp_ns + self._shift_ns
        if self._running is not None and stamp_ns <= self._running[1].stamp_ns:
            return None, None
        state = None
        try:
            state = self._estimate(stamp_ns, features)
        except SolveError as error:
            self._recover(stamp_ns, error)
        if state is None or self._running is None or not self._health.is_tracking:
            return self._coast(stamp_ns), None
        owed = 0.0 if self._restart is None else inherited_covariance(self._restart, state)
        self._last = replace(state, covariance=state.covariance + owed, status=self._health.status)
        return self._last, self._summarize(self._running[0]) if features.is_keyframe else None

    def _estimate(self, stamp_ns: int, features: Features) -> State | None:
        if not self._increments.covers(stamp_ns, IMU_MARGIN_NS):
            self.reset()
            return None
        if features.is_keyframe and self._health.status == Status.STARTING:
            self._health.waiting(stamp_ns, _count(features))
        if self._running is None:
            self._open(stamp_ns, features)
            return None
        window, follower = self._running
        state = follower.follow(stamp_ns, self._increments.between(follower.stamp_ns, stamp_ns), features)
        if not features.is_keyframe:
            window.marginalizer.advance_rebuild(window.values)
            return state
        return self._add_keyframe(window, state, features)

    def _add_keyframe(self, window: Window, guess: State, features: Features) -> State | None:
        planes, self._planes = self._planes, None
        window.add(guess, features, planes if self._health.is_tracking else None)
        fit = window.optimize(ITERATIONS if self._health.is_tracking else START_ITERATIONS)
        window.review()
        if not self._health.is_tracking:
            if window.scene.followed() < FEWEST_TO_START:
                self.reset()
                return None
            if start.has_settled(window, fit):
                fit = self._start(window)
        state = window.newest(fit.covariance)
        self._running = window, Follower(window, state, self._rig.imu)
        if self._health.is_tracking:
            self._health.review(window.scene, state, fit.scale_sigma)
            self._follow_time_offset(window)
            window.slide()
            if not self._health.is_tracking:
                self.reset()
        return state

    def _open(self, stamp_ns: int, features: Features) -> None:
        if features.is_keyframe and _count(features) >= FEWEST_TO_START:
            window = Window(self._rig, self._settings, self._increments)
            force = self._increments.mean_rates(stamp_ns - 100_000_000, stamp_ns)[3:]
            state = start.open_window(window, stamp_ns, force, features, self._last)
            self._running = window, Follower(window, state, self._rig.imu)

    def _start(self, window: Window) -> Fit:
        stamp_ns = window.scene.views[-1].stamp_ns
        self._restart = self._coast(stamp_ns)
        start.fix_world(window, None if self._restart is None else self._restart.world_T_body)
        fit = window.optimize(ITERATIONS)
        self._health.started(stamp_ns)
        return fit

    def _recover(self, stamp_ns: int, error: SolveError) -> None:
        """After a failed solve, keep the last pose and nothing else that the window believed."""
        rig = self._rig
        if self._stamps_ns and self._last is not None:
            self.faults.report(stamp_ns, "solver", f"the estimate failed ({error}); starting again from the last pose")
            self._last = doubted(self._last)
        self.reset()
        self._rig = rig

    def _follow_time_offset(self, window: Window) -> None:
        lag_ns = round(window.values[SHIFT][0] * 1e9) - self._shift_ns
        if abs(lag_ns) > RESTAMP_NS:
            self._shift_ns += min(max(lag_ns, -LARGEST_RESTAMP_NS), LARGEST_RESTAMP_NS)

    def _coast(self, stamp_ns: int) -> State | None:
        last = self._last
        if last is not None and stamp_ns != last.stamp_ns:
            measured = self._increments.covers(last.stamp_ns, 0) and self._increments.covers(stamp_ns, IMU_MARGIN_NS)
            if measured and stamp_ns > last.stamp_ns:
                self._last = coast(last, stamp_ns, self._increments.between(last.stamp_ns, stamp_ns), self._rig.imu)
            else:
                self._last = replace(last, stamp_ns=stamp_ns, velocity=np.zeros(3), status=Status.LOST)
        return self._last

    def _summarize(self, window: Window) -> Keyframe:
        view = window.scene.views[-1]
        is_new_view = view.is_worth_keeping or not self._stamps_ns
        self._stamps_ns = {
            number: stamp_ns
            for number, stamp_ns in self._stamps_ns.items()
            if (POSE, number) in window.values or (POSE, number) in window.marginalizer.past
        } | {view.number: view.stamp_ns}
        return summarize(
            window, self._stamps_ns, is_new_view, self._resets, self._rebuilds + window.marginalizer.rebuilds
        )


def _count(features: Features) -> int:
    return len(features.point_ids) + len(features.line_ids)
