"""The camera's rotation between two frames, from the images alone."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import bearings_of
from plumb_vio.geometry.rotations import exp, log, product
from plumb_vio.records import Array

_MOST_POINTS = 60
_UNKNOWNS = 6
_HEADINGS = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0.7, 0.7, 0], [0.7, -0.7, 0]])
_TOLERANCES = np.array([100.0, 30.0, 10.0, 4.0, 2.0, 1.0, 1.0, 1.0])  # of each iteration, in units of the last


def rotation_between(old: Array, new: Array, tolerance: float) -> Array | None:
    """The rotation vector of old_R_new from (n, 2) rays of the same points, or None if most fit no one motion.

    Translation looks much like rotation, so its direction is fitted too, from several starts.
    """
    bearings = bearings_of(np.stack((old, new)))
    bearings = bearings[:, np.isfinite(bearings).all(axis=(0, 2))]
    bearings = bearings[:, :: bearings.shape[1] // _MOST_POINTS + 1]
    bearings = np.ascontiguousarray(bearings)
    if bearings.shape[1] < 12:
        return None
    fits = [_fit(bearings, heading.copy(), tolerance * _TOLERANCES) for heading in _HEADINGS]
    outlier_share, new_R_old = min(fits, key=lambda fit: fit[0])
    return -log(new_R_old) if outlier_share < 0.35 else None


@kernel
def _fit(bearings: Array, t: Array, tolerances: Array) -> tuple[float, Array]:
    """Robust Gauss-Newton on each point's distance from its epipolar plane. Gives the share of outliers, and new_R_old.

    Points on the rarer side of the camera are outliers too (cheirality), which rules out a plane's second solution.
    The unknowns are a rotation vector and a change of the direction `t`. A row's last entry is its right-hand side.
    """
    step = np.zeros(_UNKNOWNS)
    row = np.zeros(_UNKNOWNS + 1)
    r = exp(step)
    outlier_share = 1.0
    for tolerance in tolerances:
        system = np.zeros((_UNKNOWNS, _UNKNOWNS + 1))
        across = ahead = behind = 0.0
        for n in range(bearings.shape[1]):
            ax, ay, az = bearings[0, n, 0], bearings[0, n, 1], bearings[0, n, 2]
            bx, by, bz = bearings[1, n, 0], bearings[1, n, 1], bearings[1, n, 2]
            cx = r[0, 0] * ax + r[0, 1] * ay + r[0, 2] * az
            cy = r[1, 0] * ax + r[1, 1] * ay + r[1, 2] * az
            cz = r[2, 0] * ax + r[2, 1] * ay + r[2, 2] * az
            along = bx * t[0] + by * t[1] + bz * t[2]
            ex, ey, ez = t[0] - along * bx, t[1] - along * by, t[2] - along * bz  # the way that translation moves it
            scale = 1.0 / np.sqrt(ex * ex + ey * ey + ez * ez + 1e-4)
            nx, ny, nz = (by * ez - bz * ey) * scale, (bz * ex - bx * ez) * scale, (bx * ey - by * ex) * scale
            error = cx * nx + cy * ny + cz * nz
            parallax = (cx * ex + cy * ey + cz * ez) * scale
            row[0], row[1], row[2] = cy * nz - cz * ny, cz * nx - cx * nz, cx * ny - cy * nx
            row[_UNKNOWNS] = -error
            row[3] = -parallax * scale * nx
            row[4] = -parallax * scale * ny
            row[5] = -parallax * scale * nz
            weight = tolerance * tolerance / (tolerance * tolerance + error * error)
            wrong_side = weight * parallax * parallax / (4.0 * tolerance * tolerance + parallax * parallax)
            across += 1.0 - weight
            ahead += wrong_side if parallax > 0.0 else 0.0
            behind += wrong_side if parallax < 0.0 else 0.0
            for i in range(_UNKNOWNS):
                for j in range(_UNKNOWNS + 1):
                    system[i, j] += weight * row[i] * row[j]
        outlier_share = (across + min(ahead, behind)) / bearings.shape[1]
        _solve(system, 1e-9 + tolerance * tolerance, step)
        r = product(exp(step), r)
        length = np.sqrt((t[0] + step[3]) ** 2 + (t[1] + step[4]) ** 2 + (t[2] + step[5]) ** 2)
        for i in range(3):
            t[i] = (t[i] + step[3 + i]) / length
    return outlier_share, r


@kernel
def _solve(system: Array, damping: float, out: Array) -> None:
    """Gauss-Jordan elimination of damped normal equations, whose last column is the right-hand side."""
    for i in range(_UNKNOWNS):
        system[i, i] += damping
        for k in range(_UNKNOWNS):
            factor = 0.0 if k == i else system[k, i] / system[i, i]
            for j in range(_UNKNOWNS + 1):
                system[k, j] -= factor * system[i, j]
    for i in range(_UNKNOWNS):
        out[i] = system[i, _UNKNOWNS] / system[i, i]
