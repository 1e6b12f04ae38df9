"""Where flow fails and no gyro says where to look: the motion between two frames from ORB matches."""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.geometry.rotations import exp
from plumb_vio.records import Array, Frame

FEATURES = 600
MOST_BITS = 64
MOST_DETOUR_PX = 12.0  # between a match's move and its neighbours'
FEWEST_MATCHES = 12
RANSAC_PX = 4.0
FASTEST = np.repeat([8.0, 4.0], 3)  # rad/s and m/s; a motion beyond these is a mismatch


@dataclass(frozen=True)
class Rescue:
    new_R_old: Array  # the turn that moves the image as the matches moved
    twist: Array | None  # where there is depth: angular and linear velocity, in the old camera's axes


def rescue(camera: Camera, old: Frame, new: Frame, mask: Array, uses_depth: bool) -> Rescue | None:
    before, after = _matches(old.left, new.left, mask)
    then, now = camera.rays(before), camera.rays(after)
    usable = np.isfinite(then + now).all(axis=1)
    if usable.sum() < FEWEST_MATCHES:
        return None
    twist = None
    if uses_depth and old.depth is not None:
        depths = old.depth[tuple(before[usable, ::-1].round().astype(np.intp).T)]
        step = _located(then[usable], depths, now[usable], RANSAC_PX / camera.focal_px)
        twist = None if step is None else step / ((new.stamp_ns - old.stamp_ns) * 1e-9)
    is_plausible = twist is not None and (np.abs(twist) < FASTEST).all()
    return Rescue(best_turn(then[usable], now[usable]), twist if is_plausible else None)


def best_turn(old: Array, new: Array) -> Array:
    """The new_R_old that takes most of these (n, 2) rays nearest to their partners."""
    a, b = (np.column_stack((rays, np.ones(len(rays)))) for rays in (old, new))
    a, b = a / np.linalg.norm(a, axis=1, keepdims=True), b / np.linalg.norm(b, axis=1, keepdims=True)
    trust = np.ones(len(a))
    for _ in range(2):
        u, _, vt = np.linalg.svd((b.T * trust) @ a)
        new_R_old = u * (1.0, 1.0, np.linalg.det(u @ vt)) @ vt
        errors = ((a @ new_R_old.T - b) ** 2).sum(axis=1)
        trust = 1.0 / (errors + 2.0 * np.sort(errors)[len(a) // 2] + 1e-12)
    return new_R_old


def _matches(old: Array, new: Array, mask: Array) -> tuple[Array, Array]:
    """The pixels of mutual nearest descriptors that are near in bits, and move the way that their neighbours do."""
    orb = cv2.ORB.create(FEATURES, 1.4, 4, edgeThreshold=19, fastThreshold=7)
    (old_points, old_bits), (new_points, new_bits) = (orb.detectAndCompute(image, mask) for image in (old, new))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING, True).match(old_bits, new_bits) if old_points and new_points else ()
    rows = np.array([(pair.queryIdx, pair.trainIdx) for pair in pairs if pair.distance <= MOST_BITS])
    if len(rows) < FEWEST_MATCHES:
        return np.zeros((0, 2)), np.zeros((0, 2))
    before = np.array(cv2.KeyPoint.convert(old_points))[rows[:, 0]]
    after = np.array(cv2.KeyPoint.convert(new_points))[rows[:, 1]]
    moves = after - before
    neighbours = np.argsort(((before[:, None] - before) ** 2).sum(axis=2), axis=1)[:, 1:9]
    agrees = (np.linalg.norm(moves[neighbours] - moves[:, None], axis=2) < MOST_DETOUR_PX).sum(axis=1) >= 3
    return before[agrees], after[agrees]


def _located(old: Array, depths: Array, new: Array, tolerance: float) -> Array | None:
    """The rotation vector and translation of old_T_new, by PnP with RANSAC."""
    known = depths > 0.0
    if known.sum() < FEWEST_MATCHES:
        return None
    points = np.column_stack((old, np.ones(len(old))))[known] * depths[known, None]
    found, turn, shift, inliers = cv2.solvePnPRansac(
        points, new[known], np.eye(3), np.zeros(4), np.zeros((3, 1)), np.zeros((3, 1)), True, 100, tolerance
    )
    if not found or len(inliers) < max(FEWEST_MATCHES, 0.4 * len(points)):
        return None
    return np.concatenate((-turn.ravel(), -exp(-turn.ravel()) @ shift.ravel()))
