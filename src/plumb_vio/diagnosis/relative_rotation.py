"""The camera's rotation between two frames, from the images alone."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import bearings_of
from plumb_vio.geometry.relative_pose import gauss_newton_step, measure
from plumb_vio.geometry.rotations import exp, log
from plumb_vio.records import Array

_MOST_POINTS = 60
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
def _fit(pairs: Array, t: Array, tolerances: Array) -> tuple[float, Array]:
    """Gauss-Newton with a shrinking tolerance. Gives the share of outliers, and new_R_old.

    Points on the rarer side of the camera are outliers too (cheirality), which rules out a plane's second solution.
    """
    new_R_old = exp(np.zeros(3))
    for tolerance in tolerances:
        new_R_old = gauss_newton_step(pairs, new_R_old, t, tolerance, 1e-9 + tolerance * tolerance)
    errors = np.empty(pairs.shape[1])
    parallaxes = np.empty(pairs.shape[1])
    measure(pairs, new_R_old, t, errors, parallaxes)
    variance = tolerances[-1] ** 2
    across = ahead = behind = 0.0
    for n in range(len(errors)):
        weight = variance / (variance + errors[n] ** 2)
        sidedness = weight * parallaxes[n] ** 2 / (4.0 * variance + parallaxes[n] ** 2)
        across += 1.0 - weight
        ahead += sidedness if parallaxes[n] > 0.0 else 0.0
        behind += sidedness if parallaxes[n] < 0.0 else 0.0
    return (across + min(ahead, behind)) / len(errors), new_R_old
