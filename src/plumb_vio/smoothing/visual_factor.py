"""What landmarks say about cameras and planes, once the landmarks themselves are eliminated.

It is kept as a quadratic in the cameras' poses *relative to the first one*, and with one camera also relative to
the path's size. So wherever it is linearized it says nothing of position, heading, tilt or scale, and since it
speaks of cameras and not of the body it stays true when the calibration changes. That is what lets the delayed
graph redo a marginalization without the observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plumb_vio.geometry.planes import FREEDOMS, plane_differences
from plumb_vio.geometry.rotations import invert, logs, skews, steps
from plumb_vio.records import Array
from plumb_vio.smoothing.linear import Quadratic
from plumb_vio.smoothing.variables import CALIBRATION, EXTRINSIC, SHIFT, Key, Values

SCALE_SIGMA = 0.7  # of the logarithm of a scene's depth


@dataclass(frozen=True)
class Mounts:
    """How keyframes' left cameras follow from the variables."""

    poses: tuple[Key, ...]
    shifts_s: Array  # (n,) the time offset with which each state's stamp was chosen
    twists: Array  # (n, 6) the body's angular and linear velocity then, in its own axes

    def cameras(self, values: Values) -> Array:
        """(n, 4, 4) world_T_camera at the moments of exposure."""
        late = steps(self.twists * (values[SHIFT] - self.shifts_s)[:, None])
        return np.array([values[key] for key in self.poses]) @ late @ values[EXTRINSIC]

    def first(self, count: int) -> "Mounts":
        return Mounts(self.poses[:count], self.shifts_s[:count], self.twists[:count])


@dataclass(frozen=True)
class VisualFactor:
    mounts: Mounts
    planes: tuple[Key, ...]
    frames: Array  # (n + p, 4, 4) the cameras and then the planes, where the landmarks were linearized
    hessian: Array  # for steps of each camera about and along the world's axes, and of each plane
    gradient: Array
    cost: float
    scale_free: bool
    usual_scale: float | None = None  # a weak prior on the factor by which the scene should grow

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        return self.mounts.poses + self.planes + CALIBRATION

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        frames, _ = self._aligned(values)
        n, scale = len(self.mounts.poses), self._scale(frames)
        frames[:, :3, 3] = frames[0, :3, 3] + (frames[:, :3, 3] - frames[0, :3, 3]) / scale
        turns = logs(frames[:n, :3, :3] @ self.frames[:n, :3, :3].transpose(0, 2, 1))
        moves = np.concatenate((turns, (frames - self.frames)[:n, :3, 3]), axis=1)
        step = np.concatenate((moves.ravel(), plane_differences(self.frames[n:], frames[n:]).ravel()))
        here = Quadratic((), self.hessian, self.gradient, self.cost).moved(step)
        jacobian, growth = self._jacobian(frozen, scale)
        hessian, gradient, cost = jacobian.T @ (self.hessian @ jacobian), here.gradient @ jacobian, here.cost
        if self.scale_free and self.usual_scale is not None:
            row, residual = growth / SCALE_SIGMA, np.log(scale / self.usual_scale) / SCALE_SIGMA
            hessian, gradient, cost = hessian + np.outer(row, row), gradient + residual * row, cost + residual**2 / 2
        return Quadratic(self.keys, hessian, gradient, cost)

    def _aligned(self, values: Values) -> tuple[Array, Array]:
        """The frames, all moved so that the first camera is where it was linearized; and that move."""
        frames = np.array([*self.mounts.cameras(values), *(values[key] for key in self.planes)])
        move = self.frames[0] @ invert(frames[0])
        return move @ frames, move

    def _spans(self, frames: Array) -> Array:
        return frames[: len(self.mounts.poses), :3, 3] - frames[0, :3, 3]

    def _scale(self, frames: Array) -> float:
        if not self.scale_free:
            return 1.0
        was = self._spans(self.frames)
        return max(float(np.vdot(self._spans(frames), was) / np.vdot(was, was)), 1e-3)

    def _jacobian(self, values: Values, scale: float) -> tuple[Array, Array]:
        """The derivatives, by the variables, of the quadratic's step and of the logarithm of the scale."""
        frames, move = self._aligned(values)
        n, p = len(self.mounts.poses), len(self.planes)
        bodies = move @ np.array([values[key] for key in self.mounts.poses])
        # First, each frame's own motion about and along the world's axes.
        rows = np.zeros((n + p, 6, 6 * n + 3 * p + 7))
        body = _in_world(bodies)
        body[:, 3:, :3] = skews(bodies[:, :3, 3] - frames[:n, :3, 3]) @ bodies[:, :3, :3]
        own = _in_world(frames)
        cameras, planes = np.arange(n)[:, None], np.arange(p)[:, None]
        rows[cameras, :, 6 * cameras + np.arange(6)] = body.transpose(0, 2, 1)
        rows[n + planes, :, 6 * n + 3 * planes + np.arange(3)] = own[n:, :, FREEDOMS].transpose(0, 2, 1)
        rows[:n, :, -7:-1] = own[:n]
        rows[:n, :, -1:] = body @ self.mounts.twists[:, :, None]
        # Then relative to the first camera, and to the path's size.
        offsets, reference = frames[:, :3, 3] - frames[0, :3, 3], rows[0].copy()
        rows -= reference
        rows[:, 3:] += skews(offsets) @ reference[:3]
        growth = np.zeros(rows.shape[2])
        if self.scale_free:
            was = self._spans(self.frames)
            growth = np.tensordot(was, rows[:n, 3:], 2) / np.vdot(was, offsets[:n])
            rows[:, 3:] = (rows[:, 3:] - offsets[:, :, None] * growth) / scale
        tilts = -skews(frames[n:, :3, 2]) @ rows[n:, :3]
        lever = offsets[n:] / scale - (self.frames[n:, :3, 3] - self.frames[0, :3, 3])
        along = np.stack((-self.frames[n:, :3, 1], self.frames[n:, :3, 0], lever), axis=1) @ tilts
        along[:, 2:] += frames[n:, None, :3, 2] @ rows[n:, 3:]
        return np.concatenate((rows[:n].reshape(6 * n, -1), along.reshape(3 * p, rows.shape[2]))), growth


def _in_world(poses: Array) -> Array:
    """(n, 6, 6) matrices that turn a step in a pose's own axes into one in the world's."""
    out = np.zeros((len(poses), 6, 6))
    out[:, :3, :3] = out[:, 3:, 3:] = poses[:, :3, :3]
    return out
