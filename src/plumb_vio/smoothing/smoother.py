"""The third stage: a state for every frame, from features and increments."""

from copy import copy
from dataclasses import replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.order import FrameOrder
from plumb_vio.records import Features, Increments, Keyframe, Planes, State, Status
from plumb_vio.settings import Settings
from plumb_vio.smoothing.coasting import doubted, hold, inherited_covariance
from plumb_vio.smoothing.follower import Follower
from plumb_vio.smoothing.health import Health
from plumb_vio.smoothing.linear import SolveError
from plumb_vio.smoothing.motion import Inertial, motion_of
from plumb_vio.smoothing.priors import GAUGE_SIGMA
from plumb_vio.smoothing.scene import USUAL_INVERSE_DEPTH, View
from plumb_vio.smoothing.start import InertialStarter
from plumb_vio.smoothing.summary import summarize
from plumb_vio.smoothing.variables import EXTRINSIC, SHIFT
from plumb_vio.smoothing.visual_start import SIGMAS, VisualStarter
from plumb_vio.smoothing.window import Window

ITERATIONS = 3
RESTAMP_NS = 2_000_000  # states follow the estimated time offset when it is further than this from the one in use
LARGEST_RESTAMP_NS = 10_000_000  # at once, so that stamps keep their order


class Smoother:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._rig, self._settings = rig, settings
        self._increments = IncrementBuffer()
        self._order = FrameOrder(self._increments)
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._motion = motion_of(rig, self._increments)
        self._running: tuple[Window, Follower] | None = None
        self._health = Health(rig, self.faults)
        self._last: State | None = None  # as published
        self._restart: State | None = None  # the belief on which the present window was founded
        self._published_views: list[View] = []  # those whose poses may still be revised
        self._planes: Planes | None = None  # not yet used
        self._resets = self._rebuilds = 0
        self._inverse_depth = USUAL_INVERSE_DEPTH  # by which one camera alone keeps its scale over a restart
        self._starter = self._new_starter()

    def add_increments(self, increments: Increments) -> None:
        breaks = self._increments.breaks
        self._increments.add(increments)
        if self._increments.breaks != breaks:
            self.reset(self._last)

    def add_planes(self, planes: Planes) -> None:
        self._planes = planes

    def ready(self, stamp_ns: int) -> bool:
        return self._motion.reaches(stamp_ns + self._shift_ns)

    def reset(self, near: State | None = None, keep_calibration: bool = True) -> None:
        """Start again, at the position and heading of `near` or else of the last state."""
        if self._running is not None:
            window = self._running[0]
            if keep_calibration:
                self._rig = self._rig.refined(window.values[EXTRINSIC], float(window.values[SHIFT][0]))
            self._rebuilds += window.marginalizer.rebuilds
            self._resets += 1
            self._inverse_depth = window.scene.inverse_depth
        self._running, self._last, self._published_views = None, near or self._last, []
        self._starter = self._new_starter()
        self._health.status = Status.STARTING if self._last is None else Status.LOST

    def update(self, features: Features) -> tuple[State | None, Keyframe | None]:
        stamp_ns, state = features.stamp_ns + self._shift_ns, None
        if not features.is_trusted:
            return self._withhold(stamp_ns), None
        if not self._order.accepts(stamp_ns):
            return None, None
        try:
            has_gone_back = self._running is not None and stamp_ns <= self._running[1].stamp_ns
            if has_gone_back or not self._motion.covers(stamp_ns):
                self.reset()
            elif self._running is None:
                state = self._start(stamp_ns, features)
            else:
                state = self._track(*self._running, stamp_ns, features)
                if self._running is None and not self._rig.has_imu:  # this very frame can begin the next window
                    self._last = replace(self._published(state), status=Status.LOST)
                    state = self._start(stamp_ns, features)
        except SolveError as error:
            self.faults.report(stamp_ns, "solver", f"the estimate failed ({error}); starting again from the last pose")
            self.reset(self._last and doubted(self._last), keep_calibration=False)
        if state is None or self._running is None:
            return self._coast(stamp_ns), None
        self._last = self._published(state)
        if features.count == 0 and not self._rig.has_imu:
            self._last = replace(self._last, status=Status.COASTING)
        return self._last, self._summarize(self._running[0]) if features.is_keyframe else None

    def preview(self, features: Features) -> State | None:
        """The state of the next frame before it is fitted as a keyframe. It changes nothing."""
        stamp_ns = features.stamp_ns + self._shift_ns
        if self._running is None or stamp_ns <= (follower := self._running[1]).stamp_ns:
            return None
        return self._published(copy(follower).follow(stamp_ns, features))

    def _new_starter(self) -> InertialStarter | VisualStarter:
        if isinstance(self._motion, Inertial):
            return InertialStarter(self._rig, self._settings, self._motion, self._last)
        return VisualStarter(self._rig, self._settings, self._inverse_depth)

    def _published(self, state: State) -> State:
        owed = 0.0 if self._restart is None else inherited_covariance(self._restart, state, self._rig.has_imu)
        return replace(state, covariance=state.covariance + owed, status=self._health.status)

    def _start(self, stamp_ns: int, features: Features) -> State | None:
        belief = self._coast(stamp_ns)
        if (window := self._starter.add(stamp_ns, features, belief.world_T_body if belief else None)) is None:
            self._health.waiting(stamp_ns, features.count)
            return None
        self._restart = belief
        self._health.started(stamp_ns)
        if len(window.scene.views) > 1:
            return self._fit(window, features)
        if belief is not None:  # nothing has been followed from this view yet
            self._health.status = Status.COASTING
        state = window.newest(np.diag(SIGMAS**2 + GAUGE_SIGMA**2))  # there is nothing to fit yet
        self._running = window, Follower(window, state)
        return state

    def _track(self, window: Window, follower: Follower, stamp_ns: int, features: Features) -> State:
        follows_a_keyframe = follower.stamp_ns == window.scene.views[-1].stamp_ns
        state = follower.follow(stamp_ns, features)
        if not features.is_keyframe or follows_a_keyframe:  # keyframes have enough to do, unless all frames are
            window.marginalizer.advance_rebuild(window.values)
        if not features.is_keyframe:
            return state
        planes, self._planes = self._planes, None
        window.add(follower.belief, features, planes, follower.was_jolted)
        return self._fit(window, features)

    def _fit(self, window: Window, features: Features) -> State:
        fit = window.optimize(ITERATIONS)
        window.review()
        state = window.newest(fit.covariance)
        self._running = window, Follower(window, state)
        self._health.review(window.scene, state, fit.scale_sigma, features.twist is not None)
        self._follow_time_offset(window)
        window.slide()
        if self._health.status == Status.LOST:
            self.reset()
        return state

    def _follow_time_offset(self, window: Window) -> None:
        lag_ns = round(window.values[SHIFT][0] * 1e9) - self._shift_ns
        if abs(lag_ns) > RESTAMP_NS:
            self._shift_ns += min(max(lag_ns, -LARGEST_RESTAMP_NS), LARGEST_RESTAMP_NS)

    def _withhold(self, stamp_ns: int) -> State | None:
        """Under a fault in the set-up, neither estimate nor dead-reckon."""
        held = None if self._last is None or stamp_ns == self._last.stamp_ns else hold(self._last, stamp_ns)
        self.reset(held)
        return held

    def _coast(self, stamp_ns: int) -> State | None:
        last = self._last
        if last is not None and stamp_ns != last.stamp_ns:
            held = replace(last, stamp_ns=stamp_ns, velocity=np.zeros(3), status=Status.LOST)
            self._last = self._motion.coast(last, stamp_ns) or held
        return self._last

    def _summarize(self, window: Window) -> Keyframe:
        view = window.scene.views[-1]
        is_new_view = view.is_worth_keeping or not self._published_views
        # A view that left without its observations is only dead reckoning to the delayed graph, so it is not revised.
        self._published_views = [
            old
            for old in self._published_views
            if old.pose in window.values or (old.is_worth_keeping and old.pose in window.marginalizer.past)
        ] + [view]
        return summarize(
            window, self._published_views, is_new_view, self._resets, self._rebuilds + window.marginalizer.rebuilds
        )
