"""The third stage: a state for every frame, from features and increments.

While there is no window, an initializer tries to make one and the last pose coasts. Then each frame goes through the
frame pose filter, and each keyframe also into the window. `status.py` has the state machine.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.order import FrameOrder
from plumb_vio.records import Array, Features, Increments, Keyframe, Planes, State, Status, WheelSamples
from plumb_vio.settings import Settings
from plumb_vio.smoothing.cameras import stated_intrinsics
from plumb_vio.smoothing.coasting import hold, inherited_covariance, pose_only
from plumb_vio.smoothing.drift import Drift
from plumb_vio.smoothing.factors.imu import ImuModel
from plumb_vio.smoothing.factors.priors import GAUGE_SIGMA
from plumb_vio.smoothing.factors.user import MakeFactor, UserFactors
from plumb_vio.smoothing.frame_filter import FramePoseFilter
from plumb_vio.smoothing.health import Health
from plumb_vio.smoothing.initialization.inertial import InertialInitializer
from plumb_vio.smoothing.initialization.visual import UNKNOWN_MOTION_SIGMAS, VisualInitializer
from plumb_vio.smoothing.scene import USUAL_INVERSE_DEPTH
from plumb_vio.smoothing.sensors import sensors_of
from plumb_vio.smoothing.solver.linear import SolveError
from plumb_vio.smoothing.status import Event, StateMachine
from plumb_vio.smoothing.summary import Summarizer
from plumb_vio.smoothing.variables import CALIBRATION, INTRINSICS, TIME_OFFSET, Values
from plumb_vio.smoothing.window import Window

RESTAMP_NS = 2_000_000  # states follow the estimated time offset when it is further than this from the one in use
MEASURED_OFFSET_ERROR_S = 0.025
LARGEST_RESTAMP_BACK_NS = 10_000_000  # at once, so that stamps keep their order
LARGEST_RESTAMP_AHEAD_NS = 50_000_000


@dataclass(frozen=True)
class _Track:
    """What exists only while the smoother has a window."""

    window: Window
    filter: FramePoseFilter  # since the newest keyframe


class Smoother:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self.live_state: State | None = None  # of the last frame, as a robot gets it; see `preview`
        self._rig = rig = rig.with_gravity(settings.imu.gravity)
        self._settings = settings
        self._increments = IncrementBuffer()
        self._order = FrameOrder(self._increments)
        self._time_offset_ns = round(rig.time_shift_s * 1e9)
        self._sensors = sensors_of(rig, settings, self._increments, self.faults)
        self._motion = self._sensors.motion
        self._machine = StateMachine()
        self._health = Health(rig, settings, self.faults)
        self._summarizer = Summarizer()
        self._drift = Drift(settings.smoother.drift, rig)
        self._unfitted: Array | None = None  # the newest keyframe's pose by the frame pose filter
        self._user_factors = UserFactors(self.faults)
        self._track: _Track | None = None
        self._stated_intrinsics = stated_intrinsics(rig, settings)
        self._calibration: Values = {}  # as earlier windows have refined it
        self._measured_offset_s: float | None = None
        self._origin: Array | None = None
        self._last: State | None = None  # as published
        self._restart: State | None = None  # the belief on which the present window was founded
        self._planes: Planes | None = None  # not yet used
        self._inverse_depth = USUAL_INVERSE_DEPTH  # by which one camera alone keeps its scale over a restart
        self._initializer = self._new_initializer()

    def add_increments(self, increments: Increments) -> None:
        breaks = self._increments.breaks
        self._increments.add(increments)
        if self._increments.breaks != breaks:
            self._user_factors.forget_factors()
            self.reset(self._last)

    def add_wheels(self, samples: WheelSamples) -> None:
        if self._sensors.wheels:
            self._sensors.wheels.add(samples)
        elif len(samples.stamps_ns):
            message = "one camera without an IMU cannot use wheel odometry; add the IMU, the second camera or depth"
            self.faults.report(int(samples.stamps_ns[0]), "wheels", message)

    def add_planes(self, planes: Planes) -> None:
        self._planes = planes

    def add_factor(self, stamps_ns: Sequence[int], make_factor: MakeFactor) -> None:
        """Add a GTSAM factor on the body's poses at these stamps of the IMU's clock."""
        self._user_factors.add(stamps_ns, make_factor)

    def set_origin(self, world_T_body: Array) -> None:
        """Give the first pose this position and heading, and without an IMU this tilt too."""
        self._origin = world_T_body

    def ready(self, stamp_ns: int) -> bool:
        return self._motion.reaches(stamp_ns + self._time_offset_ns)

    def update(self, features: Features) -> tuple[State | None, Keyframe | None]:
        """The frame's state, once there is one, and after a keyframe what the window holds."""
        self.live_state = None
        state, keyframe = self._update(features)
        if self.live_state is None or state is None or state.status == Status.LOST:
            self.live_state = state
        return state, keyframe

    def preview(self, features: Features) -> State | None:
        """The state of the next frame before it is fitted as a keyframe. It changes nothing.

        A fit takes about a frame's time. So with `smoother.preview`, a robot gets a keyframe's state from the frame
        pose filter, and the fit shows from the next frame on. After `update`, `live_state` is that state too.
        """
        stamp_ns = features.stamp_ns + self._time_offset_ns
        if not self._settings.smoother.preview or self._track is None or stamp_ns <= self._track.filter.stamp_ns:
            return None
        return self._published(copy(self._track.filter).update(stamp_ns, features))

    def reset(self, near: State | None = None, keep_calibration: bool = True) -> None:
        """Start again, at the position and heading of `near` or else of the last state."""
        if self._track is not None:
            window = self._track.window
            if keep_calibration:
                self._calibration = {key: window.values[key] for key in CALIBRATION}
            self._inverse_depth = window.scene.inverse_depth
            self._summarizer.close(window)
        self._track = None
        self._measured_offset_s = None
        self._user_factors.forget_frames()
        self._last = near or self._last
        self._initializer = self._new_initializer()
        self._machine.handle(Event.FAILED_WITHOUT_POSE if self._last is None else Event.LOST_TRACK)

    def _update(self, features: Features) -> tuple[State | None, Keyframe | None]:
        self._take_measured_time_offset(features)
        stamp_ns = features.stamp_ns + self._time_offset_ns
        if not features.is_trusted:
            return self._withhold(stamp_ns), None
        if not self._order.accepts(stamp_ns):
            return None, None
        if self._sensors.jitter:
            self._sensors.jitter.add_stamp(features.stamp_ns, features.is_keyframe)
        try:
            state = self._estimate(stamp_ns, features)
        except (SolveError, np.linalg.LinAlgError) as error:
            self.faults.report(stamp_ns, "solver", f"the estimate failed ({error}); starting again from the last pose")
            self.reset(self._last and pose_only(self._last), keep_calibration=False)
            state = None
        if state is None or self._track is None:
            return self._coast(stamp_ns), None
        self._user_factors.remember(state, self._track.window)
        self._last = self._published(state)
        if features.count == 0 and not self._motion.is_measured:
            self._last = replace(self._last, status=Status.COASTING)
        return self._last, self._summarizer.summarize(
            self._track.window, self._unfitted
        ) if features.is_keyframe else None

    def _estimate(self, stamp_ns: int, features: Features) -> State | None:
        has_gone_back = self._track is not None and stamp_ns <= self._track.filter.stamp_ns
        if has_gone_back or not self._motion.covers(stamp_ns):
            self.reset()
            return None
        if self._track is None:
            return self._initialize(stamp_ns, features)
        state = self._follow(self._track, stamp_ns, features)
        if self._machine.status == Status.LOST and not self._motion.is_measured:
            self._last = self._published(state)
            return self._initialize(stamp_ns, features)  # this very frame can begin the next window
        return state

    def _initialize(self, stamp_ns: int, features: Features) -> State | None:
        belief = self._coast(stamp_ns)
        window = self._initializer.add(stamp_ns, features, belief.world_T_body if belief else self._origin)
        if window is None:
            self._health.waiting(stamp_ns, self._machine.status, features.count)
            return None
        window.has_gauge = True
        self._restart = belief
        self._unfitted = None
        self._health.initialized(stamp_ns, self._machine.status)
        self._machine.handle(Event.INITIALIZED)
        if len(window.scene.keyframes) > 1:
            return self._fit(window, features)
        if belief is not None:  # nothing has been tracked from this keyframe yet
            self._machine.handle(Event.SAW_NOTHING)
        state = window.newest_state(np.diag(UNKNOWN_MOTION_SIGMAS**2 + GAUGE_SIGMA**2))
        self._track = _Track(window, FramePoseFilter(window, state))
        return state

    def _follow(self, track: _Track, stamp_ns: int, features: Features) -> State:
        window = track.window
        follows_a_keyframe = track.filter.stamp_ns == window.scene.keyframes[-1].stamp_ns
        state = track.filter.update(stamp_ns, features)
        if not features.is_keyframe or follows_a_keyframe:  # keyframes have enough to do, unless all frames are
            window.marginalizer.advance_rebuild(window.values)
        if not features.is_keyframe:
            return state
        if self._settings.smoother.preview:
            self.live_state = self._published(state)
        self._unfitted = state.world_T_body
        planes = self._planes
        self._planes = None
        window.add(track.filter.guess, features, planes)
        self._user_factors.remember(state, window)
        self._user_factors.attach(window)
        return self._fit(window, features)

    def _fit(self, window: Window, features: Features) -> State:
        fit = window.optimize(self._settings.smoother.iterations)
        window.review()
        state = window.newest_state(fit.covariance)
        self._track = _Track(window, FramePoseFilter(window, state))
        self._machine.handle(
            self._health.review(window.scene, state, fit.scale_sigma, features, window.notes.is_bridged)
        )
        self._drift.advance(state.world_T_body, fit.scale_sigma if self._sensors.scale_source else 0.0)
        self._health.review_intrinsics(state.stamp_ns, window.values[INTRINSICS] - self._stated_intrinsics)
        self._follow_time_offset(window)
        window.slide()
        if self._machine.status == Status.LOST:
            self.reset()
        return state

    def _take_measured_time_offset(self, features: Features) -> None:
        """The fit finds a large offset only near the true one. The tracker's diagnosis finds it from anywhere."""
        measured_s = features.time_shift_s
        if measured_s is None or not self._settings.smoother.calibrate or measured_s == self._measured_offset_s:
            return
        self._measured_offset_s = measured_s
        if abs(measured_s - self._time_offset_ns * 1e-9) < MEASURED_OFFSET_ERROR_S:
            return
        if self._track is not None:
            self._track.window.calibration.expect_time_offset(measured_s)
            return
        self._calibration = self._calibration | {TIME_OFFSET: np.array([measured_s])}
        self._initializer = self._new_initializer()
        if self._last is None:  # no stamp has gone out that the next must follow
            self._time_offset_ns = round(measured_s * 1e9)
            self._order = FrameOrder(self._increments)

    def _follow_time_offset(self, window: Window) -> None:
        lag_ns = round(window.values[TIME_OFFSET][0] * 1e9) - self._time_offset_ns
        if abs(lag_ns) > RESTAMP_NS:
            self._time_offset_ns += min(max(lag_ns, -LARGEST_RESTAMP_BACK_NS), LARGEST_RESTAMP_AHEAD_NS)

    def _withhold(self, stamp_ns: int) -> State | None:
        """Under a fault in the set-up, neither estimate nor dead-reckon."""
        held = None if self._last is None or stamp_ns == self._last.stamp_ns else hold(self._last, stamp_ns)
        self.reset(held)
        return held

    def _coast(self, stamp_ns: int) -> State | None:
        last = self._last
        if last is not None and stamp_ns != last.stamp_ns:
            self._last = self._motion.coast(last, stamp_ns) or _unmeasured(last, stamp_ns)
        return self._last

    def _published(self, state: State) -> State:
        covariance = state.covariance + self._drift.covariance(state)
        if self._restart is not None:
            covariance = covariance + inherited_covariance(self._restart, state, self._motion.is_measured)
        return replace(state, covariance=covariance, status=self._machine.status)

    def _new_window(self) -> Window:
        return Window(self._rig, self._settings, self._sensors, self._calibration)

    def _new_initializer(self) -> InertialInitializer | VisualInitializer:
        if isinstance(self._motion, ImuModel):
            return InertialInitializer(self._new_window, self._rig, self._motion, self._last)
        return VisualInitializer(self._new_window, self._rig, self._inverse_depth)


def _unmeasured(last: State, stamp_ns: int) -> State:
    """The state after a time that the IMU did not measure. Its biases are still good to start again with."""
    held = hold(last, stamp_ns)
    return replace(held, accel_bias=last.accel_bias, gyro_bias=last.gyro_bias, imu_axes=last.imu_axes)
