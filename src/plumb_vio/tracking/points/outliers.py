"""Outlier rejection between keyframes: sequential RANSAC on the epipolar constraint.

Images alone cannot tell the static world from a large thing that moves rigidly through it. So the majority does not
simply win. Where the rest share a second motion, and are many or have been inliers before, they stay too, and the
smoother decides with the IMU and the depths.
"""

import numpy as np

from plumb_vio.geometry.relative_pose import fit_relative_pose
from plumb_vio.records import Array

MIN_TRACKS = 20  # fewer can be fitted by a wrong model as well as by the right one
MIN_SECOND_GROUP = 12
LARGE_SHARE = 0.11  # of all tracks. A second group this large stays although it is new, as the world is behind a board
MAX_WIDENING = 3.0  # of the tolerance, where a rolling shutter or a poor lens model makes all tracks fit badly
_MEDIANS = 5.0  # the tolerance is at least this many median errors
_BEHIND = 3.0  # tolerances of parallax against the translation


def inliers(pairs: Array, new_R_old: Array, tolerance: float, is_established: Array) -> Array:
    """Which tracks to keep. `pairs` are their bearings at both keyframes, and `new_R_old` a guess of the rotation.

    A track `is_established` if it has passed this test before.
    """
    if pairs.shape[1] < MIN_TRACKS:
        return np.ones(pairs.shape[1], bool)
    keep = _largest_group(pairs, new_R_old, tolerance, MAX_WIDENING)
    rest = np.flatnonzero(~keep)
    if len(rest) >= MIN_SECOND_GROUP:
        second = rest[_largest_group(pairs.take(rest, axis=1), new_R_old, tolerance, 1.0)]
        is_rigid = len(second) >= max(MIN_SECOND_GROUP, 0.7 * len(rest))
        is_as_old = is_rigid and is_established[second].mean() >= 0.5 * is_established[keep].mean()
        keep[second] = is_as_old or len(second) >= max(MIN_SECOND_GROUP, LARGE_SHARE * len(keep))
    return keep


def _largest_group(pairs: Array, new_R_old: Array, tolerance: float, max_widening: float) -> Array:
    _, _, errors, parallaxes = fit_relative_pose(pairs, new_R_old, tolerance)
    errors = np.abs(errors)
    near = np.sort(errors[errors < max_widening * tolerance])
    if len(near):
        tolerance = min(max(tolerance, _MEDIANS * near[len(near) // 2]), max_widening * tolerance)
    return (errors < tolerance) & (parallaxes > -_BEHIND * tolerance)
