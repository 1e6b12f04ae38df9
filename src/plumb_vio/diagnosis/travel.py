"""What only measured travel can show: an accelerometer axis that points the wrong way, or depth of the wrong size."""

from itertools import pairwise

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.depth import wrong_unit
from plumb_vio.errors import Fault
from plumb_vio.geometry.rotations import exp, log, pose, skews
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.records import Array, Features

FIRST_S, SECOND_S = 2.1, 2.7  # a fault must show over a stretch of each length
NOISE_M = 0.003
CLEARLY = 2.5
WRONG_SIZE = 1.8  # times too large or too small
MOVING = 0.003  # rad between keyframes
LONGEST_PAUSE_NS = 30_000_000_000

_SIGNS = {"": [1, 1, 1], "x": [-1, 1, 1], "y": [1, -1, 1], "z": [1, 1, -1], "x, y and z": [-1, -1, -1]}
_SIZE = "size"


class TravelCheck:
    """Fits stretches of the path as given, with each accelerometer axis flipped, and resized, until one is clear."""

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self.fault: Fault | None = None
        self._body_T_camera, self._increments = rig.body_T_cameras[0], increments
        self._second_T_left = np.eye(4) if rig.second_T_left is None else rig.second_T_left
        self._uses_depth = rig.mode == "rgbd"
        self._keyframe: Features | None = None
        self._stretch: list[tuple[int, Array]] = []  # stamps on the IMU's clock, and poses of the body
        self._suspect: str | None = None
        self._paused_ns = self._pause_ns = 0

    def inspect(self, keyframe: Features, shift_ns: int) -> None:
        if abs(keyframe.stamp_ns - self._paused_ns) < self._pause_ns or np.isnan(keyframe.point_rays[:, 1]).all():
            return
        before, self._keyframe = self._keyframe, keyframe
        is_near = before is not None and 0 < keyframe.stamp_ns - before.stamp_ns < 500_000_000
        if before is None or not is_near or (old_T_new := self._step(before, keyframe)) is None:
            self._stretch = []
            return
        self._stretch = self._stretch or [(before.stamp_ns + shift_ns, np.eye(4))]
        self._stretch.append((keyframe.stamp_ns + shift_ns, self._stretch[-1][1] @ old_T_new))
        if (self._stretch[-1][0] - self._stretch[0][0]) * 1e-9 > (SECOND_S if self._suspect else FIRST_S):
            self._judge(keyframe.stamp_ns)

    def _judge(self, stamp_ns: int) -> None:
        path, pushes = _unexplained(self._stretch, self._increments)
        misfits = {name: _size(path - pushes @ signs) for name, signs in _SIGNS.items()}
        pushed = pushes.sum(axis=1)
        factor = float(path @ pushed / (pushed @ pushed + 1e-12))
        if self._uses_depth and factor > 0.0 and max(factor, 1.0 / factor) > WRONG_SIZE:
            misfit = _size(path / factor - pushed)
            misfits |= {_SIZE: misfit} if CLEARLY * misfit < _size(pushed) else {}
        best, second = sorted(misfits, key=misfits.__getitem__)[:2]
        is_wrong = CLEARLY * misfits[best] < misfits[""]
        if is_wrong and self._suspect is None:
            self._suspect = best
            return
        if is_wrong and best == self._suspect == _SIZE:
            self.fault = wrong_unit(f"{factor:.2g} times what fits the accelerometer")
        elif is_wrong and best == self._suspect:
            self.fault = Fault(
                "imu_axes",
                f"the accelerometer's {best} points against the travel in the images ({misfits[''] * 100:.0f} cm off, "
                f"{misfits[best] * 100:.1f} cm if negated); negate it in the driver, so that it reads +9.8 upwards",
            )
        elif best == "" and 2.0 * misfits[best] < misfits[second]:
            self.fault, self._pause_ns = None, 20 * LONGEST_PAUSE_NS
        elif self._suspect is None:
            self._pause_ns = min(max(4 * self._pause_ns, 100_000_000), LONGEST_PAUSE_NS)
        self._stretch, self._suspect, self._paused_ns = [], None, stamp_ns

    def _step(self, old: Features, new: Features) -> Array | None:
        """old_T_new of the body from the old keyframe's placed points; None without them, or before it moves."""
        _, then, now = np.intersect1d(old.point_ids, new.point_ids, assume_unique=True, return_indices=True)
        rays = np.concatenate((old.point_rays[then], new.point_rays[now, :1]), axis=1)
        rays = rays[np.isfinite(rays).all(axis=(1, 2))]
        rays = rays[:: len(rays) // 60 + 1]
        if len(rays) < 12 or (not self._stretch and np.abs(rays[:, 2] - rays[:, 0]).mean() < MOVING):
            return None
        points = np.column_stack((rays[:, 0], np.ones(len(rays))))
        far, t = points @ self._second_T_left[:3, :3].T, self._second_T_left[:3, 3]
        along = t[:2] - rays[:, 1] * t[2]
        inverse_depths = ((rays[:, 1] * far[:, 2:] - far[:, :2]) * along).sum(axis=1) / (along**2).sum(axis=1)
        new_T_old = _resect(np.column_stack((points, inverse_depths)), rays[:, 2])
        return None if new_T_old is None else self._body_T_camera @ np.linalg.inv(self._body_T_camera @ new_T_old)


def _resect(points: Array, rays: Array) -> Array | None:
    """The transform that takes (n, 4) homogeneous points to these rays, by robust Gauss-Newton."""
    transform, jacobian = np.eye(4), np.zeros((len(rays), 2, 6))
    for tolerance in (0.3, 0.03, 0.006, 0.002):
        moved = points @ transform.T
        x, y, _, nearness = moved.T / moved[:, 2]
        errors = rays - np.column_stack((x, y))
        jacobian[:, 0, [0, 1, 2, 3, 5]] = np.column_stack((-x * y, 1.0 + x * x, -y, nearness, -x * nearness))
        jacobian[:, 1, [0, 1, 2, 4, 5]] = np.column_stack((-1.0 - y * y, x * y, x, nearness, -y * nearness))
        weights = 1.0 / (1.0 + (errors**2).sum(axis=1) / tolerance**2)
        weighted = (jacobian * weights[:, None, None]).reshape(-1, 6).T
        step = np.linalg.solve(weighted @ jacobian.reshape(-1, 6) + 1e-9 * np.eye(6), weighted @ errors.ravel())
        transform = pose(exp(step), step[3:]) @ transform
    return transform if weights.mean() > 0.5 else None


def _size(errors: Array) -> float:
    """Of the errors of some positions, axis after axis."""
    return float(np.hypot(np.sqrt(3.0 * np.mean(errors**2)), NOISE_M))


def _unexplained(stretch: list[tuple[int, Array]], increments: IncrementBuffer) -> tuple[Array, Array]:
    """What no start, gravity or bias explains of the (3n,) path, and of each axis's (3n, 3) integrated force."""
    stamps_ns, poses = (np.array(column) for column in zip(*stretch, strict=True))
    times, rows = (stamps_ns - stamps_ns[0]) * 1e-9, increments.between(stamps_ns[0], stamps_ns[-1])
    if not len(rows) or rows[:, 0].max() > 0.1 or rows[:, 8].max() > 1.0:  # a gap, or clipping
        return np.zeros(3), np.zeros((3, 3))
    dt, ends = rows[:, 0], np.cumsum(rows[:, 0])
    steps = np.clip(np.searchsorted(times, ends - 0.5 * dt) - 1, 0, len(times) - 2)
    turns = np.array([log(old[:3, :3].T @ new[:3, :3]) for old, new in pairwise(poses)])
    turned = skews(turns[steps] * ((ends - 0.5 * dt - times[steps]) / np.diff(times)[steps])[:, None])
    attitudes = poses[steps, :3, :3] @ (np.eye(3) + turned + 0.5 * turned @ turned)
    pushes = np.concatenate((attitudes * rows[:, None, 4:7], attitudes), axis=2)  # of each axis, and of its bias
    levers = np.maximum(times[:, None] - (ends - 0.5 * dt), 0.0) * dt
    travels = (levers @ pushes.reshape(-1, 18)).reshape(-1, 6)
    free = np.column_stack((np.kron(np.vander(times, 3), np.eye(3)), travels[:, 3:]))
    both = np.column_stack((poses[:, :3, 3].ravel(), travels[:, :3]))
    both -= free @ np.linalg.lstsq(free, both, rcond=None)[0]
    return both[:, 0], both[:, 1:]
