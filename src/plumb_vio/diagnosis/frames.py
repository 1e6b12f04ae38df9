"""What the checks see of a frame, and plain KLT matching that trusts neither the gyro nor the calibration."""

from dataclasses import dataclass

import cv2
import numpy as np

from plumb_vio.records import Array, Features, Frame

_CORNERS = 70
_ROUND_TRIP_PX = 0.5


@dataclass(frozen=True)
class TrackedFrame:
    frame: Frame
    features: Features

    @property
    def stamp_ns(self) -> int:
        return self.frame.stamp_ns


def common_rays(previous: TrackedFrame, current: TrackedFrame) -> tuple[Array, Array]:
    """The (n, 2) left rays, then and now, of the corners that were tracked from the one frame to the other."""
    old = previous.features
    new = current.features
    _, then, now = np.intersect1d(old.point_ids, new.point_ids, assume_unique=True, return_indices=True)
    return old.point_rays[then, 0], new.point_rays[now, 0]


def are_identical(first: Array, second: Array) -> bool:
    """Whether these are one textured image twice. Two exposures always differ by their noise."""
    return (
        first.shape == second.shape and np.array_equal(some := first[::48, ::16], second[::48, ::16]) and some.std() > 2
    )


def matches(first: Array, second: Array) -> tuple[Array, Array]:
    """The (n, 2) pixels of the same corners in both images, by OpenCV's KLT at half size."""
    if first.shape != second.shape:
        return np.zeros((0, 2)), np.zeros((0, 2))
    first = cv2.pyrDown(first)
    second = cv2.pyrDown(second)
    corners = cv2.goodFeaturesToTrack(cv2.pyrDown(first), _CORNERS, 0.01, 7.0)
    if corners is None:
        return np.zeros((0, 2)), np.zeros((0, 2))
    corners = 2.0 * corners.reshape(-1, 2)
    second = cv2.convertScaleAbs(second, alpha=cv2.mean(first)[0] / max(cv2.mean(second)[0], 1.0))
    there, found = _klt(first, second, corners)
    back, returned = _klt(second, first, there)
    good = found & returned & (np.linalg.norm(back - corners, axis=1) < _ROUND_TRIP_PX)
    return 2.0 * corners[good], 2.0 * there[good]


def _klt(source: Array, target: Array, pixels: Array) -> tuple[Array, Array]:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(source, target, pixels, pixels.copy(), winSize=(13, 13), maxLevel=3)
    return moved, found.ravel() > 0
