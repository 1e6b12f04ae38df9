"""What only measured translation can show: an accelerometer axis that is flipped, or depth of the wrong size."""

from itertools import pairwise

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import kernel
from plumb_vio.diagnosis.depth import wrong_unit
from plumb_vio.errors import Fault
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.rays import directions_of
from plumb_vio.geometry.rotations import invert, log, product, skews, steps
from plumb_vio.inertial.buffer import ACCEL_DENSITY, DURATION, FORCE, IncrementBuffer
from plumb_vio.records import Array, Features

FIRST_S = 2.1  # a fault must show over a stretch of this length, and then over a second one
SECOND_S = 2.7
NOISE_M = 0.003
MIN_RATIO = 2.5
WRONG_SIZE = 1.8  # times too large or too small
MOVING = 0.003  # rad between keyframes
LONGEST_PAUSE_NS = 30_000_000_000

_SIGNS = {"": [1, 1, 1], "x": [-1, 1, 1], "y": [1, -1, 1], "z": [1, 1, -1], "x, y and z": [-1, -1, -1]}
_SIZE = "size"
_OLD_LEFT, _OLD_SECOND, _NEW_LEFT = range(3)  # the rays of a point that two keyframes share


class AccelerometerCheck:
    """Fits stretches of the path as given, with each accelerometer axis flipped, and resized, until one is clear."""

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self.fault: Fault | None = None
        self._body_T_camera = rig.body_T_cameras[0]
        self._increments = increments
        self._second_T_left = np.eye(4) if rig.second_T_left is None else rig.second_T_left
        self._uses_depth = rig.mode == "rgbd"
        self._keyframe: Features | None = None
        self._path: list[tuple[int, Array]] = []  # stamps on the IMU's clock, and poses of the body
        self._hypothesis: str | None = None
        self._paused_ns = self._pause_ns = 0

    def inspect(self, keyframe: Features, shift_ns: int) -> None:
        if abs(keyframe.stamp_ns - self._paused_ns) < self._pause_ns or np.isnan(keyframe.point_rays[:, 1]).all():
            return
        previous = self._keyframe
        self._keyframe = keyframe
        is_near = previous is not None and 0 < keyframe.stamp_ns - previous.stamp_ns < 500_000_000
        if previous is None or not is_near or (old_T_new := self._step(previous, keyframe)) is None:
            self._path = []
            return
        self._path = self._path or [(previous.stamp_ns + shift_ns, np.eye(4))]
        self._path.append((keyframe.stamp_ns + shift_ns, self._path[-1][1] @ old_T_new))
        if (self._path[-1][0] - self._path[0][0]) * 1e-9 > (SECOND_S if self._hypothesis else FIRST_S):
            self._decide(keyframe.stamp_ns)

    def _decide(self, stamp_ns: int) -> None:
        path, displacements = _unexplained(self._path, self._increments)
        residuals = {name: _rms(path - displacements @ signs) for name, signs in _SIGNS.items()}
        displacement = displacements.sum(axis=1)
        factor = float(path @ displacement / (displacement @ displacement + 1e-12))
        if self._uses_depth and factor > 0.0 and max(factor, 1.0 / factor) > WRONG_SIZE:
            residual = _rms(path / factor - displacement)
            residuals |= {_SIZE: residual} if MIN_RATIO * residual < _rms(displacement) else {}
        best, second = sorted(residuals, key=residuals.__getitem__)[:2]
        is_wrong = MIN_RATIO * residuals[best] < residuals[""]
        if is_wrong and self._hypothesis is None:
            self._hypothesis = best
            return
        if is_wrong and best == self._hypothesis == _SIZE:
            self.fault = wrong_unit(f"{factor:.2g} times what fits the accelerometer")
        elif is_wrong and best == self._hypothesis:
            self.fault = Fault(
                "imu_axes",
                f"the accelerometer's {best} points against the travel in the images ({residuals[''] * 100:.0f} cm "
                f"off, {residuals[best] * 100:.1f} cm if negated); negate it in the driver, so that it reads "
                "+9.8 upwards",
            )
        elif best == "" and 2.0 * residuals[best] < residuals[second]:
            self.fault = None
            self._pause_ns = 20 * LONGEST_PAUSE_NS
        elif self._hypothesis is None:
            self._pause_ns = min(max(4 * self._pause_ns, 100_000_000), LONGEST_PAUSE_NS)
        self._path = []
        self._hypothesis = None
        self._paused_ns = stamp_ns

    def _step(self, old: Features, new: Features) -> Array | None:
        """old_T_new of the body from the old keyframe's triangulated points; None without them, or before it moves."""
        _, then, now = np.intersect1d(old.point_ids, new.point_ids, assume_unique=True, return_indices=True)
        rays = np.concatenate((old.point_rays[then], new.point_rays[now, :1]), axis=1)
        rays = rays[np.isfinite(rays).all(axis=(1, 2))]
        rays = rays[:: len(rays) // 60 + 1]
        if len(rays) < 12 or (not self._path and np.abs(rays[:, _NEW_LEFT] - rays[:, _OLD_LEFT]).mean() < MOVING):
            return None
        points = directions_of(rays[:, _OLD_LEFT])
        far = points @ self._second_T_left[:3, :3].T
        t = self._second_T_left[:3, 3]
        along = t[:2] - rays[:, _OLD_SECOND] * t[2]
        inverse_depths = ((rays[:, _OLD_SECOND] * far[:, 2:] - far[:, :2]) * along).sum(axis=1) / (along**2).sum(axis=1)
        new_T_old, inlier_share = solve_pnp(np.column_stack((points, inverse_depths)), rays[:, _NEW_LEFT].copy())
        return self._body_T_camera @ invert(self._body_T_camera @ new_T_old) if inlier_share > 0.5 else None


@kernel
def solve_pnp(points: Array, rays: Array) -> tuple[Array, float]:
    """The transform that takes (n, 4) homogeneous points to these rays, and the inliers' share."""
    transform = steps(np.zeros((1, 6)))[0]
    inliers = 0.0
    for tolerance in (0.3, 0.03, 0.006, 0.002):
        moved = product(points, transform.T)
        hessian = np.zeros((6, 6))
        gradient = np.zeros((1, 6))
        inliers = 0.0
        for n in range(len(rays)):
            x, y = moved[n, 0] / moved[n, 2], moved[n, 1] / moved[n, 2]
            inverse_depth = moved[n, 3] / moved[n, 2]
            error_x, error_y = rays[n, 0] - x, rays[n, 1] - y
            by_x = -x * y, 1.0 + x * x, -y, inverse_depth, 0.0, -x * inverse_depth
            by_y = -1.0 - y * y, x * y, x, 0.0, inverse_depth, -y * inverse_depth
            weight = 1.0 / (1.0 + (error_x**2 + error_y**2) / tolerance**2)
            inliers += weight
            for i in range(6):
                gradient[0, i] += weight * (by_x[i] * error_x + by_y[i] * error_y)
                for j in range(6):
                    hessian[i, j] += weight * (by_x[i] * by_x[j] + by_y[i] * by_y[j])
        for i in range(6):
            hessian[i, i] += 1e-9
        invert_definite(hessian)
        transform = product(steps(product(gradient, hessian))[0], transform)
    return transform, inliers / len(rays)


def _rms(errors: Array) -> float:
    """Of the errors of some positions, axis after axis."""
    return float(np.hypot(np.sqrt(3.0 * np.mean(errors**2)), NOISE_M))


def _unexplained(poses_by_stamp: list[tuple[int, Array]], increments: IncrementBuffer) -> tuple[Array, Array]:
    """What no start, gravity or bias explains of the (3n,) path, and of each axis's (3n, 3) integrated force."""
    stamps_ns, poses = (np.array(column) for column in zip(*poses_by_stamp, strict=True))
    times = (stamps_ns - stamps_ns[0]) * 1e-9
    rows = increments.between(stamps_ns[0], stamps_ns[-1])
    if not len(rows) or rows[:, DURATION].max() > 0.1 or rows[:, ACCEL_DENSITY].max() > 1.0:  # a gap, or clipping
        return np.zeros(3), np.zeros((3, 3))
    dt = rows[:, DURATION]
    ends = np.cumsum(rows[:, DURATION])
    intervals = np.clip(np.searchsorted(times, ends - 0.5 * dt) - 1, 0, len(times) - 2)
    rotations = np.array([log(old[:3, :3].T @ new[:3, :3]) for old, new in pairwise(poses)])
    turned = skews(rotations[intervals] * ((ends - 0.5 * dt - times[intervals]) / np.diff(times)[intervals])[:, None])
    attitudes = poses[intervals, :3, :3] @ (np.eye(3) + turned + 0.5 * turned @ turned)
    # What each axis adds to the acceleration, and what its bias does.
    accelerations = np.concatenate((attitudes * rows[:, None, FORCE], attitudes), axis=2)
    levers = np.maximum(times[:, None] - (ends - 0.5 * dt), 0.0) * dt
    integrals = (levers @ accelerations.reshape(-1, 18)).reshape(-1, 6)
    free = np.column_stack((np.kron(np.vander(times, 3), np.eye(3)), integrals[:, 3:]))
    both = np.column_stack((poses[:, :3, 3].ravel(), integrals[:, :3]))
    both -= free @ np.linalg.lstsq(free, both, rcond=None)[0]
    return both[:, 0], both[:, 1:]
