"""The user's factors: any GTSAM factor on the body's pose at given stamps, such as a `GPSFactor`.

A stamp need not be a keyframe's. The pose then is the keyframe's before it, times the motion since that the frame pose
filter found. The factor takes part in solving and marginalization like any other.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import gtsam
import numpy as np

from plumb_vio.errors import FaultLog, InputError
from plumb_vio.geometry.rotations import invert, steps
from plumb_vio.records import Array, State
from plumb_vio.smoothing.solver.linear import Quadratic
from plumb_vio.smoothing.variables import Key, Values, adjoint, twist_of
from plumb_vio.smoothing.window import Window

MakeFactor = Callable[..., gtsam.NonlinearFactor]  # takes one GTSAM key for each stamp

MOST_FRAMES = 2000  # whose poses are remembered
MOST_WAITING = 1000  # factors; the oldest are given up
FURTHEST_FROM_FRAME_NS = 250_000_000

_TOO_LATE = (
    "no pose was being tracked then or it is too long ago; add factors sooner, with stamps on the IMU's clock, or "
    "raise smoother.delay"
)
_ONE_KEYFRAME = "no keyframe lies between its stamps; join measurements of motion until each spans about half a second"
_TOO_MANY = f"{MOST_WAITING} others are waiting for their images; add factors as the images come"


@dataclass(frozen=True)
class UserFactor:
    """A GTSAM factor whose key n stands for the pose `keys[n]` times `keyframe_T_bodies[n]`."""

    keys: tuple[Key, ...]
    keyframe_T_bodies: tuple[Array, ...]
    factor: gtsam.NonlinearFactor

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        jacobian, _ = _linearized(self.factor, self._poses(first_estimates))
        _, residual = _linearized(self.factor, self._poses(values))
        adjoints = [adjoint(invert(offset)) for offset in self.keyframe_T_bodies]
        blocks = np.hsplit(jacobian, len(adjoints))
        jacobian = np.hstack([block @ each for block, each in zip(blocks, adjoints, strict=True)])
        term = Quadratic.of_rows(self.keys, jacobian, residual)
        return replace(term, cost=self.factor.error(_values_of(self._poses(values))))  # with its loss

    def _poses(self, values: Values) -> list[Array]:
        return [values[key] @ offset for key, offset in zip(self.keys, self.keyframe_T_bodies, strict=True)]


class _Frame(NamedTuple):
    state: State
    keyframe: Key  # the newest at the time
    world_T_keyframe: Array  # as it was estimated then


class UserFactors:
    """Holds the user's factors until the window has reached their stamps."""

    def __init__(self, faults: FaultLog) -> None:
        self._faults = faults
        self._waiting: deque[tuple[Sequence[int], gtsam.NonlinearFactor]] = deque(maxlen=MOST_WAITING)
        self._frames: deque[_Frame] = deque(maxlen=MOST_FRAMES)

    def add(self, stamps_ns: Sequence[int], make_factor: MakeFactor) -> None:
        if len(self._waiting) == MOST_WAITING:
            self._say_unused(self._waiting[0][0], _TOO_MANY)
        self._waiting.append((stamps_ns, _checked(make_factor(*range(len(stamps_ns))), len(stamps_ns))))

    def remember(self, state: State, window: Window) -> None:
        """Take a frame's state, which is not before the window's newest keyframe."""
        if self._frames and self._frames[-1].state.stamp_ns == state.stamp_ns:
            self._frames.pop()
        key = window.scene.keyframes[-1].pose
        self._frames.append(_Frame(state, key, window.values[key]))

    def forget_frames(self) -> None:
        """Their window has been given up."""
        self._frames.clear()

    def forget_factors(self) -> None:
        """The clock has jumped, so their stamps would mean other poses."""
        self._waiting.clear()

    def attach(self, window: Window) -> None:
        """Hand the window all that it can take now."""
        newest_ns = window.scene.keyframes[-1].stamp_ns
        # Beginning a rebuild again for each late factor could keep it from ever ending.
        may_rebuild = not window.marginalizer.is_rebuilding
        for _ in range(len(self._waiting)):
            stamps_ns, factor = self._waiting.popleft()
            if max(stamps_ns) > newest_ns or not self._try_to_attach(stamps_ns, factor, window, may_rebuild):
                self._waiting.append((stamps_ns, factor))

    def _try_to_attach(
        self, stamps_ns: Sequence[int], factor: gtsam.NonlinearFactor, window: Window, may_rebuild: bool
    ) -> bool:
        """False if it must wait."""
        marginalizer = window.marginalizer
        found = [pair for pair in map(self._locate, stamps_ns) if pair is not None]
        keys = tuple(key for key, _ in found)
        user_factor = UserFactor(keys, tuple(offset for _, offset in found), factor)
        if len(found) < len(stamps_ns) or not all(key in window.values or key in marginalizer.past for key in keys):
            self._say_unused(stamps_ns, _TOO_LATE)
        elif len(keys) > 1 and len(set(keys)) == 1:
            self._say_unused(stamps_ns, _ONE_KEYFRAME)
        elif all(key in window.values for key in keys):
            window.factors.append(user_factor)
        elif may_rebuild:
            marginalizer.add_late(user_factor, window.values)
        else:
            return False
        return True

    def _say_unused(self, stamps_ns: Sequence[int], why: str) -> None:
        now_ns = self._frames[-1].state.stamp_ns if self._frames else 0
        self._faults.report(
            now_ns, "factor_unused", f"a factor at {min(stamps_ns) * 1e-9:.3f} s was not used, because {why}"
        )

    def _locate(self, stamp_ns: int) -> tuple[Key, Array] | None:
        """The keyframe that the pose at this stamp hangs on, and keyframe_T_body."""
        after = bisect_left(self._frames, stamp_ns, key=lambda frame: frame.state.stamp_ns)
        neighbours = [self._frames[index] for index in (after - 1, after) if 0 <= index < len(self._frames)]
        nearest = min(neighbours, key=lambda frame: abs(frame.state.stamp_ns - stamp_ns), default=None)
        if nearest is None or abs(nearest.state.stamp_ns - stamp_ns) > FURTHEST_FROM_FRAME_NS:
            return None
        since = steps(twist_of(nearest.state)[None] * (stamp_ns - nearest.state.stamp_ns) * 1e-9)[0]
        return nearest.keyframe, invert(nearest.world_T_keyframe) @ nearest.state.world_T_body @ since


def _values_of(poses: list[Array]) -> gtsam.Values:
    values = gtsam.Values()
    for key, pose in enumerate(poses):
        values.insert(key, gtsam.Pose3(pose))
    return values


def _linearized(factor: gtsam.NonlinearFactor, poses: list[Array]) -> tuple[Array, Array]:
    """The whitened Jacobian, with its blocks in the order of the poses, and the whitened residual."""
    linear = factor.linearize(_values_of(poses))
    jacobian, target = linear.jacobian()
    order = np.argsort(list(linear.keys()))
    return jacobian.reshape(len(jacobian), len(poses), -1)[:, order].reshape(jacobian.shape), -target


def _checked(factor: object, count: int) -> gtsam.NonlinearFactor:
    if not isinstance(factor, gtsam.NonlinearFactor):
        raise InputError(f"make_factor returned a {type(factor).__name__}. Return a GTSAM factor, such as a GPSFactor.")
    if sorted(factor.keys()) != list(range(count)):
        raise InputError("The factor has other keys than make_factor was given. Use each of those once, and no other.")
    if hasattr(factor, "noiseModel") and isinstance(factor.noiseModel(), gtsam.noiseModel.Constrained):
        raise InputError("The factor has a sigma of zero, which the smoother cannot hold. Give it a small one instead.")
    try:
        parts = _linearized(factor, [steps(np.full((1, 6), 0.1 * (key + 1)))[0] for key in range(count)])
    except (RuntimeError, ValueError) as error:
        raise InputError(f"The factor does not work on a Pose3 ({error}). Use a factor on 3D poses only.") from error
    if not all(np.isfinite(part).all() for part in parts):
        raise InputError("The factor's measurement or noise is not finite. Leave out fixes that hold NaN.")
    return factor
