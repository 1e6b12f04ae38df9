"""Where KLT fails and no gyro says where to look: the motion between two frames from ORB matches.

See Rublee, Rabaud, Konolige and Bradski, 2011.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.geometry.rays import bearings_of, directions_of
from plumb_vio.geometry.rotations import exp
from plumb_vio.records import Array, Frame

FEATURES = 600
MAX_HAMMING_BITS = 64
MAX_FLOW_DIFFERENCE_PX = 12.0  # between a match's move and its neighbours'
MIN_MATCHES = 12
RANSAC_PX = 4.0
MAX_TWIST = np.repeat([8.0, 4.0], 3)  # rad/s and m/s; a motion beyond these is a mismatch


@dataclass(frozen=True)
class MatchedMotion:
    new_R_old: Array  # the rotation that moves the image as the matches moved
    twist: Array | None  # where there is depth: angular and linear velocity, in the old camera's axes


def match_frames(camera: Camera, old: Frame, new: Frame, mask: Array, uses_depth: bool) -> MatchedMotion | None:
    before, after = _matches(old.left, new.left, mask)
    then = camera.rays(before)
    now = camera.rays(after)
    usable = np.isfinite(then + now).all(axis=1)
    if usable.sum() < MIN_MATCHES:
        return None
    twist = None
    if uses_depth and old.depth is not None:
        depths = old.depth[tuple(before[usable, ::-1].round().astype(np.intp).T)]
        step = _solve_pnp(then[usable], depths, now[usable], RANSAC_PX / camera.focal_px)
        twist = None if step is None else step / ((new.stamp_ns - old.stamp_ns) * 1e-9)
    is_plausible = twist is not None and (np.abs(twist) < MAX_TWIST).all()
    return MatchedMotion(fit_rotation(then[usable], now[usable]), twist if is_plausible else None)


def fit_rotation(old: Array, new: Array) -> Array:
    """The new_R_old that takes most of these (n, 2) rays nearest to their partners, by reweighted Procrustes."""
    a = bearings_of(old)
    b = bearings_of(new)
    weights = np.ones(len(a))
    for _ in range(2):
        u, _, vt = np.linalg.svd((b.T * weights) @ a)
        new_R_old = u * (1.0, 1.0, np.linalg.det(u @ vt)) @ vt
        errors = ((a @ new_R_old.T - b) ** 2).sum(axis=1)
        weights = 1.0 / (errors + 2.0 * np.sort(errors)[len(a) // 2] + 1e-12)
    return new_R_old


def _matches(old: Array, new: Array, mask: Array) -> tuple[Array, Array]:
    """The pixels of mutual nearest descriptors that are near in bits, and move the way that their neighbours do."""
    orb = cv2.ORB.create(FEATURES, 1.4, 4, edgeThreshold=19, fastThreshold=7)
    (old_points, old_bits), (new_points, new_bits) = (orb.detectAndCompute(image, mask) for image in (old, new))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING, True).match(old_bits, new_bits) if old_points and new_points else ()
    rows = np.array([(pair.queryIdx, pair.trainIdx) for pair in pairs if pair.distance <= MAX_HAMMING_BITS])
    if len(rows) < MIN_MATCHES:
        return np.zeros((0, 2)), np.zeros((0, 2))
    before = np.array(cv2.KeyPoint.convert(old_points))[rows[:, 0]]
    after = np.array(cv2.KeyPoint.convert(new_points))[rows[:, 1]]
    moves = after - before
    neighbours = np.argsort(((before[:, None] - before) ** 2).sum(axis=2), axis=1)[:, 1:9]
    agrees = (np.linalg.norm(moves[neighbours] - moves[:, None], axis=2) < MAX_FLOW_DIFFERENCE_PX).sum(axis=1) >= 3
    return before[agrees], after[agrees]


def _solve_pnp(old: Array, depths: Array, new: Array, tolerance: float) -> Array | None:
    """The rotation vector and translation of old_T_new, by PnP with RANSAC."""
    known = depths > 0.0
    if known.sum() < MIN_MATCHES:
        return None
    points = directions_of(old)[known] * depths[known, None]
    found, rotation, translation, inliers = cv2.solvePnPRansac(
        points, new[known], np.eye(3), np.zeros(4), np.zeros((3, 1)), np.zeros((3, 1)), True, 100, tolerance
    )
    if not found or len(inliers) < max(MIN_MATCHES, 0.4 * len(points)):
        return None
    return np.concatenate((-rotation.ravel(), -exp(-rotation.ravel()) @ translation.ravel()))
