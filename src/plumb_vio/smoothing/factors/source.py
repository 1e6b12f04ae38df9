"""Sources of factors. Each sensor is one, and the window asks them all at every keyframe."""

from dataclasses import dataclass
from typing import Protocol

from plumb_vio.records import Array, Features, State
from plumb_vio.smoothing.scene import Scene, WindowKeyframe
from plumb_vio.smoothing.solver.linear import Factor
from plumb_vio.smoothing.variables import Values


@dataclass
class Notes:
    """What the sources say of their factors in one interval."""

    has_scale: bool = False  # a distance was measured in metres
    is_bridged: bool = False  # the motion is known even if the cameras are blind


@dataclass(frozen=True)
class Interval:
    """The time from one keyframe to the next, which has just entered the window."""

    previous: WindowKeyframe
    newest: WindowKeyframe
    guess: State  # of the newest keyframe, with the covariance of its pose relative to the previous one
    was_jolted: bool  # the cameras saw a motion that the IMU missed
    values: Values
    scene: Scene
    is_scale_known: bool
    has_gauge: bool  # the world is fixed; until then the initializer may shift and turn it
    notes: Notes


class FactorSource(Protocol):
    def factors(self, interval: Interval) -> list[Factor]:
        """What this source has measured in the interval."""


class MotionModel(FactorSource, Protocol):
    """The source that also carries the state from one image to the next."""

    is_measured: bool  # by an IMU, which also tells the tilt; otherwise the motion is only assumed

    def reaches(self, stamp_ns: int) -> bool:
        """Whether all that is needed to predict up to this stamp has arrived."""

    def covers(self, stamp_ns: int) -> bool:
        """Whether a prediction to this stamp would mean anything."""

    def predict(self, state: State, stamp_ns: int, features: Features) -> State:
        """The state at a later frame, before its features are fitted."""

    def corrected(self, state: State, change: Array) -> State:
        """The state after a Kalman update has changed its error state, apart from the pose."""

    def coast(self, state: State, stamp_ns: int) -> State | None:
        """The state at a later frame while tracking is lost. None if nothing is known of that time."""

    def update_twists(self, scene: Scene, values: Values) -> None:
        """Tell each recent keyframe how fast it moved at its exposure."""

    def review(self, factors: list[Factor], scene: Scene, has_gauge: bool) -> None:
        """Learn from the window's factors and scene after a solve."""
