"""The third stage: a state for every frame, from features and increments."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Features, Increments, Keyframe, Planes, State, Status
from plumb_vio.settings import Settings
from plumb_vio.smoothing import start
from plumb_vio.smoothing.coasting import coast, inherited_covariance
from plumb_vio.smoothing.follower import Follower
from plumb_vio.smoothing.linear import SolveError
from plumb_vio.smoothing.summary import summarize
from plumb_vio.smoothing.variables import EXTRINSIC, POSE, SHIFT
from plumb_vio.smoothing.window import Fit, Window

ITERATIONS, START_ITERATIONS = 3, 10
FEWEST_TO_START, FEWEST_TO_TRACK = 8, 3  # landmarks
LOST_AFTER_NS = 1_700_000_000
IMU_MARGIN_NS = 500_000_000  # a frame further than this from any IMU sample cannot be used
WEAK_SCALE = 0.1
RESTAMP_NS = 2_000_000  # states follow the estimated time offset when it is further than this from the one in use


class Smoother:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig, self._settings = rig, settings
        self._increments = IncrementBuffer()
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._running: tuple[Window, Follower] | None = None
        self._status = Status.STARTING
        self._last: State | None = None  # as published
        self._restart: State | None = None  # the belief on which the present window was founded
        self._stamps_ns: dict[int, int] = {}  # of the published keyframes, by number
        self._planes: Planes | None = None  # not yet used
        self._seen_ns = 0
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
        if self._running is not None and self._is_tracking:
            window = self._running[0]
            self._rig = self._rig.refined(window.values[EXTRINSIC], float(window.values[SHIFT][0]))
            self._rebuilds += window.marginalizer.rebuilds
            self._resets += 1
        self._running, self._last, self._stamps_ns = None, near or self._last, {}
        self._status = Status.STARTING if self._last is None else Status.LOST

    @property
    def _is_tracking(self) -> bool:
        return self._status not in (Status.STARTING, Status.LOST)

    def update(self, features: Features) -> tuple[State | None, Keyframe | None]:
        stamp_ns = features.stamp_ns + self._shift_ns
        if self._running is not None and stamp_ns <= self._running[1].stamp_ns:
            return None, None
        state = None
        try:
            state = self._estimate(stamp_ns, features)
        except SolveError as error:
            if self._is_tracking:
                self.faults.report(stamp_ns, "solver", f"the solve failed ({error}); starting again from the last pose")
            self.reset()
        if state is None or self._running is None or not self._is_tracking:
            return self._coast(stamp_ns), None
        owed = 0.0 if self._restart is None else inherited_covariance(self._restart, state)
        self._last = replace(state, covariance=state.covariance + owed, status=self._status)
        return self._last, self._summarize(self._running[0]) if features.is_keyframe else None

    def _estimate(self, stamp_ns: int, features: Features) -> State | None:
        if not self._increments.covers(stamp_ns, IMU_MARGIN_NS):
            self.reset()
            return None
        if self._running is None:
            self._open(stamp_ns, features)
            return None
        window, follower = self._running
        state = follower.follow(stamp_ns, self._increments.between(follower.stamp_ns, stamp_ns), features)
        if not features.is_keyframe:
            window.marginalizer.advance_rebuild(window.values)
            return state
        planes, self._planes = self._planes, None
        window.add(state, features, planes if self._is_tracking else None)
        fit = window.optimize(ITERATIONS if self._is_tracking else START_ITERATIONS)
        window.review()
        if not self._is_tracking:
            fit = self._try_to_start(window, fit)
        state = window.newest(fit.covariance)
        self._running = window, Follower(window, state, self._rig.imu)
        if self._is_tracking:
            window.slide()
        self._assess(window, fit, stamp_ns)
        return state

    def _open(self, stamp_ns: int, features: Features) -> None:
        if features.is_keyframe and len(features.point_ids) >= FEWEST_TO_START:
            window = Window(self._rig, self._settings, self._increments)
            force = self._increments.mean_rates(stamp_ns - 100_000_000, stamp_ns)[3:]
            state = start.open_window(window, stamp_ns, force, features, self._last)
            self._running = window, Follower(window, state, self._rig.imu)

    def _try_to_start(self, window: Window, fit: Fit) -> Fit:
        if window.scene.followed() < FEWEST_TO_START or not start.has_settled(window, fit):
            return fit
        self._restart = self._coast(window.scene.views[-1].stamp_ns)
        start.fix_world(window, None if self._restart is None else self._restart.world_T_body)
        fit = window.optimize(ITERATIONS)
        self._status = Status.TRACKING
        return fit

    def _assess(self, window: Window, fit: Fit, stamp_ns: int) -> None:
        """Set the status after a keyframe, and give up a window that has been blind for too long."""
        followed = window.scene.followed()
        if not self._is_tracking:
            if followed < FEWEST_TO_START:
                self.reset()
            return
        shift_ns = round(window.values[SHIFT][0] * 1e9)
        if abs(shift_ns - self._shift_ns) > RESTAMP_NS:
            self._shift_ns += int(np.clip(shift_ns - self._shift_ns, -10_000_000, 10_000_000))
        if followed >= FEWEST_TO_TRACK:
            self._seen_ns = stamp_ns
            self._status = (
                Status.WEAK_SCALE if window.scene.is_mono and fit.scale_sigma > WEAK_SCALE else Status.TRACKING
            )
        elif stamp_ns - self._seen_ns < LOST_AFTER_NS:
            self._status = Status.COASTING
        else:
            self.faults.report(
                stamp_ns,
                "tracking_lost",
                "the camera has shown nothing to track for a while, so the pose is dead reckoning until it does; "
                "check the light, the exposure and the lens",
            )
            self.reset()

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
