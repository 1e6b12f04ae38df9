"""The visual factor: what landmarks say about cameras and planes, once the landmarks themselves are eliminated.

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
from plumb_vio.smoothing.solver.linear import Quadratic
from plumb_vio.smoothing.solver.schur import PLANE_SIZE, POSE_SIZE
from plumb_vio.smoothing.variables import (
    ANGULAR,
    CAMERA_CALIBRATION,
    EXTRINSIC,
    INTRINSICS,
    LINEAR,
    TIME_OFFSET,
    Key,
    Values,
    blocks,
    size,
)

SCALE_SIGMA = 1.5  # of the logarithm of a scene's depth
LEAST_SCALE = 1e-3


@dataclass(frozen=True)
class Exposures:
    """How the keyframes' left cameras follow from the variables.

    A state's stamp was chosen with the time offset of its day. The camera is moved from there along the body's twist
    (Li and Mourikis, "Online temporal calibration for camera-IMU systems", 2014).
    """

    poses: tuple[Key, ...]
    jitters: tuple[Key | None, ...]
    time_offsets_s: Array  # (n,) with which each state's stamp was chosen
    twists: Array  # (n, 6) the body's angular and linear velocity then, in its own axes

    @cached_property
    def jittered(self) -> list[int]:
        """The keyframes that have a variable for their jitter."""
        return [index for index, key in enumerate(self.jitters) if key]

    def cameras(self, values: Values) -> Array:
        """(n, 4, 4) world_T_camera at the moments of exposure."""
        late_s = values[TIME_OFFSET] - self.time_offsets_s
        if self.jittered:
            late_s[self.jittered] += np.concatenate([values[key] for key in self.jitters if key])
        since_stamps = steps(self.twists * late_s[:, None])
        return np.array([values[key] for key in self.poses]) @ since_stamps @ values[EXTRINSIC]

    def first(self, count: int) -> "Exposures":
        return Exposures(self.poses[:count], self.jitters[:count], self.time_offsets_s[:count], self.twists[:count])


@dataclass(frozen=True)
class VisualFactor:
    exposures: Exposures
    planes: tuple[Key, ...]
    frames: Array  # (n + p, 4, 4) the cameras and then the planes, where the landmarks were linearized
    intrinsics: Array  # there too
    hessian: Array  # for steps of each camera about and along the world's axes, of each plane, and of the intrinsics
    gradient: Array
    cost: float
    is_scale_free: bool
    usual_scale: float | None = None  # a weak prior on the factor by which the scene should grow

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        jitters = tuple(key for key in self.exposures.jitters if key)
        return self.exposures.poses + self.planes + jitters + CAMERA_CALIBRATION + (INTRINSICS,)

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        n = len(self.exposures.poses)
        frames, _ = self._aligned(values)
        scale = self._scale(frames)
        frames[:, :3, 3] = frames[0, :3, 3] + (frames[:, :3, 3] - frames[0, :3, 3]) / scale
        turns = logs(frames[:n, :3, :3] @ self.frames[:n, :3, :3].transpose(0, 2, 1))
        camera_steps = np.concatenate((turns, (frames - self.frames)[:n, :3, 3]), axis=1)
        plane_steps = plane_differences(self.frames[n:], frames[n:])
        step = np.concatenate((camera_steps.ravel(), plane_steps.ravel(), values[INTRINSICS] - self.intrinsics))
        here = Quadratic((), self.hessian, self.gradient, self.cost).moved(step)

        jacobian, log_scale_jacobian = self._jacobians(first_estimates, scale)
        hessian = jacobian.T @ (self.hessian @ jacobian)
        gradient = here.gradient @ jacobian
        cost = here.cost
        if self.is_scale_free and self.usual_scale is not None:
            row = log_scale_jacobian / SCALE_SIGMA
            residual = np.log(scale / self.usual_scale) / SCALE_SIGMA
            hessian += np.outer(row, row)
            gradient += residual * row
            cost += residual**2 / 2
        return Quadratic(self.keys, hessian, gradient, cost)

    def _aligned(self, values: Values) -> tuple[Array, Array]:
        """The frames, all moved so that the first camera is where it was linearized; and that move."""
        frames = np.array([*self.exposures.cameras(values), *(values[key] for key in self.planes)])
        move = self.frames[0] @ invert(frames[0])
        return move @ frames, move

    def _baselines(self, frames: Array) -> Array:
        """From the first camera to each."""
        return frames[: len(self.exposures.poses), :3, 3] - frames[0, :3, 3]

    def _scale(self, frames: Array) -> float:
        """By how much the path has grown since the landmarks were linearized."""
        if not self.is_scale_free:
            return 1.0
        before = self._baselines(self.frames)
        return max(float(np.vdot(self._baselines(frames), before) / np.vdot(before, before)), LEAST_SCALE)

    def _jacobians(self, values: Values, scale: float) -> tuple[Array, Array]:
        """The derivatives, by the variables, of the quadratic's step and of the logarithm of the scale."""
        n = len(self.exposures.poses)
        frames, move = self._aligned(values)
        rows = self._absolute_jacobians(values, frames, move)

        # Relative to the first camera, and to the path's size.
        offsets = frames[:, :3, 3] - frames[0, :3, 3]
        reference = rows[0].copy()
        rows -= reference
        rows[:, LINEAR] += skews(offsets) @ reference[ANGULAR]
        log_scale = np.zeros(rows.shape[2])
        if self.is_scale_free:
            before = self._baselines(self.frames)
            log_scale = np.tensordot(before, rows[:n, LINEAR], 2) / np.vdot(before, offsets[:n])
            rows[:, LINEAR] = (rows[:, LINEAR] - offsets[:, :, None] * log_scale) / scale

        # A plane keeps three of its frame's six freedoms.
        normals = -skews(frames[n:, :3, 2]) @ rows[n:, ANGULAR]
        lever = offsets[n:] / scale - (self.frames[n:, :3, 3] - self.frames[0, :3, 3])
        planes = np.stack((-self.frames[n:, :3, 1], self.frames[n:, :3, 0], lever), axis=1) @ normals
        planes[:, 2:] += frames[n:, None, :3, 2] @ rows[n:, LINEAR]
        width = rows.shape[2]
        count = len(self.intrinsics)
        jacobian = np.zeros((len(self.gradient), width + count))
        jacobian[:-count, :width] = np.concatenate((rows[:n].reshape(-1, width), planes.reshape(-1, width)))
        jacobian[-count:, width:] = np.eye(count)
        return jacobian, np.append(log_scale, np.zeros(count))

    def _absolute_jacobians(self, values: Values, frames: Array, move: Array) -> Array:
        """(n + p, 6, variables): the derivatives of each frame's own motion about and along the world's axes."""
        n = len(self.exposures.poses)
        p = len(self.planes)
        bodies = move @ np.array([values[key] for key in self.exposures.poses])
        by_body = _in_world(bodies)
        by_body[:, LINEAR, ANGULAR] = skews(bodies[:, :3, 3] - frames[:n, :3, 3]) @ bodies[:, :3, :3]
        by_own_step = _in_world(frames)

        jittered = self.exposures.jittered
        first_jitter = POSE_SIZE * n + PLANE_SIZE * p
        rows = np.zeros((n + p, POSE_SIZE, first_jitter + len(jittered) + _CALIBRATION_SIZE))
        cameras = np.arange(n)[:, None]
        rows[cameras, :, POSE_SIZE * cameras + np.arange(POSE_SIZE)] = by_body.transpose(0, 2, 1)
        planes = np.arange(p)[:, None]
        plane_columns = POSE_SIZE * n + PLANE_SIZE * planes + np.arange(PLANE_SIZE)
        rows[n + planes, :, plane_columns] = by_own_step[n:, :, FREEDOMS].transpose(0, 2, 1)
        by_calibration = rows[:n, :, -_CALIBRATION_SIZE:]
        by_calibration[:, :, _CALIBRATION_BLOCKS[EXTRINSIC]] = by_own_step[:n]
        by_time = by_body @ self.exposures.twists[:, :, None]
        by_calibration[:, :, _CALIBRATION_BLOCKS[TIME_OFFSET]] = by_time
        if jittered:
            rows[jittered, :, first_jitter + np.arange(len(jittered))] = by_time[jittered, :, 0]
        return rows


_CALIBRATION_SIZE = size(CAMERA_CALIBRATION)
_CALIBRATION_BLOCKS = blocks(CAMERA_CALIBRATION)


def _in_world(poses: Array) -> Array:
    """(n, 6, 6) matrices that turn a step in a pose's own axes into one in the world's."""
    out = np.zeros((len(poses), POSE_SIZE, POSE_SIZE))
    out[:, ANGULAR, ANGULAR] = poses[:, :3, :3]
    out[:, LINEAR, LINEAR] = poses[:, :3, :3]
    return out
