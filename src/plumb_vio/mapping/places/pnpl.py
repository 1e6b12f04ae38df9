"""Perspective-n-Point-and-Line (PnPL, Vakhitov et al. 2016) inside RANSAC with ordered sampling (Chum and Matas 2005).

Every match gives two equations of one form: a landmark's end lies in a plane through the camera. A point lies in the
planes of its image's column and row, and both ends of a line lie in the plane of its image, along which they may slide.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.rotations import Array, exp
from plumb_vio.geometry.vectors import cross, dot

LOSS_SCALE = 2.0  # of the Cauchy loss, in standard deviations
INLIER = 3.0  # standard deviations
MAX_TRIALS = 300
_DRAWS = np.random.RandomState(0).random_sample((MAX_TRIALS, 3))  # this generator's sequence is fixed for ever


def planes_of(rays: Array, is_line: Array) -> Array:
    """The (n, 2, 3) normals for (n, 2, 2) rays, so scaled that normal . (x, y, 1) is a distance in the image."""
    planes = np.zeros((len(rays), 2, 3))
    planes[:, 0, 0] = planes[:, 1, 1] = 1.0
    along = rays[is_line, 1] - rays[is_line, 0]
    across = along[:, ::-1] * [-1.0, 1.0] / np.maximum(np.hypot(*along.T), 1e-9)[:, None]
    planes[is_line, :, :2] = across[:, None]
    planes[:, :, 2] = -(planes[:, :, :2] * rays[:, :1]).sum(axis=2)
    return planes


def ransac(ends: Array, planes: Array, start: Array) -> tuple[Array, int]:
    """The map_T_camera that most matches agree with, and their number. The likeliest matches come first.

    `ends` are (n, 2, 3), and `planes` are divided by their standard deviations. Each trial solves three matches of
    any kind by Newton's method from `start`, a view from which the landmarks looked alike.
    """
    return _ransac(ends, planes, np.ascontiguousarray(start), _DRAWS)


@kernel
def _step(ends: Array, planes: Array, chosen: Array, pose: Array, normal: Array, work: Array) -> float:
    """One Gauss-Newton step of `pose`, in its own axes. Leaves the covariance in `normal`, and returns the step's size.

    It is robust and on errors in the image, but for a minimal set: distances in space converge from further off.
    """
    is_robust = len(chosen) > 3
    for i in range(6):
        work[1, i] = 0.0
        for j in range(6):
            normal[i, j] = 1e-6 if i == j else 0.0
    for n in chosen:
        weight = 1.0 / (1.0 + _squared_error(ends, planes, n, pose) / LOSS_SCALE**2) if is_robust else 1.0
        for k in range(2):
            point = _local(ends, n, k, pose)
            plane = (planes[n, k, 0], planes[n, k, 1], planes[n, k, 2])
            error = dot(plane, point)
            if is_robust:
                near = 1.0 / max(point[2], 1e-3)
                error *= near
                plane = (plane[0] * near, plane[1] * near, (plane[2] - error) * near)
            work[0, 0], work[0, 1], work[0, 2] = cross(point, plane)
            work[0, 3], work[0, 4], work[0, 5] = plane
            for i in range(6):
                work[1, i] += weight * error * work[0, i]
                for j in range(6):
                    normal[i, j] += weight * work[0, i] * work[0, j]
    invert_definite(normal)
    size = 0.0
    for i in range(6):
        work[0, i] = 0.0
        for j in range(6):
            work[0, i] += normal[i, j] * work[1, j]
        size += work[0, i] ** 2
    turn = exp(work[0])
    for i in range(3):
        row = (pose[i, 0], pose[i, 1], pose[i, 2])
        pose[i, 3] += dot(row, (work[0, 3], work[0, 4], work[0, 5]))
        for j in range(3):
            pose[i, j] = dot(row, (turn[0, j], turn[1, j], turn[2, j]))
    return np.sqrt(size)


@kernel
def _local(ends: Array, n: int, k: int, pose: Array) -> tuple[float, float, float]:
    x, y, z = ends[n, k, 0] - pose[0, 3], ends[n, k, 1] - pose[1, 3], ends[n, k, 2] - pose[2, 3]
    return (
        pose[0, 0] * x + pose[1, 0] * y + pose[2, 0] * z,
        pose[0, 1] * x + pose[1, 1] * y + pose[2, 1] * z,
        pose[0, 2] * x + pose[1, 2] * y + pose[2, 2] * z,
    )


@kernel
def _squared_error(ends: Array, planes: Array, n: int, pose: Array) -> float:
    total = 0.0
    for k in range(2):
        point = _local(ends, n, k, pose)
        if not point[2] > 1e-2:
            return 1e12
        total += (dot((planes[n, k, 0], planes[n, k, 1], planes[n, k, 2]), point) / point[2]) ** 2
    return total


@kernel
def refine(ends: Array, planes: Array, start: Array) -> tuple[Array, Array, Array]:
    """The map_T_camera near `start` that fits best; its (6, 6) covariance in its own axes; and which matches agree."""
    pose = start.copy()
    normal = np.empty((6, 6))
    work = np.empty((2, 6))
    chosen = np.arange(len(ends))
    for _ in range(10):
        if not _step(ends, planes, chosen, pose, normal, work) > 1e-4:
            break
    agree = np.empty(len(ends), np.bool_)
    for n in range(len(ends)):
        agree[n] = _squared_error(ends, planes, n, pose) < INLIER**2
    return pose, normal, agree


@kernel
def _ransac(ends: Array, planes: Array, start: Array, draws: Array) -> tuple[Array, int]:
    best = start.copy()
    most = 0
    normal = np.empty((6, 6))
    work = np.empty((2, 6))
    chosen = np.empty(3, np.int64)
    for trial in range(len(draws)):
        pool = min(len(ends), 8 + trial * len(ends) // 150)
        for k in range(3):
            chosen[k] = int(draws[trial, k] * pool)
        if chosen[0] == chosen[1] or chosen[0] == chosen[2] or chosen[1] == chosen[2]:
            continue
        pose = start.copy()
        for _ in range(6):
            if not 1e-2 < _step(ends, planes, chosen, pose, normal, work) < 1e2:
                break
        count = 0
        for n in range(len(ends)):
            count += _squared_error(ends, planes, n, pose) < INLIER**2
        if count > most:
            best = pose
            most = count
        if trial > 20 and trial * (most / len(ends)) ** 3 > 5.0:
            break
    return best, most
