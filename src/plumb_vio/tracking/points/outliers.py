"""Outlier rejection between keyframes, by RANSAC on the fundamental matrix (Fischler and Bolles, 1981)."""

import cv2
import numpy as np

from plumb_vio.records import Array

RANSAC_PX = 1.0
ROLLING_SHUTTER_RANSAC_PX = 3.0
_MIN_TRACKS = 30  # fewer can be fitted by a wrong model as well as by the right one


def inliers(then: Array, now: Array, focal_px: float, tolerance_px: float) -> Array:
    """Which of these (n, 2) rays share one epipolar geometry."""
    everyone = np.ones(len(now), bool)
    if len(now) < _MIN_TRACKS:
        return everyone
    try:
        model, fit = cv2.findFundamentalMat(then * focal_px, now * focal_px, cv2.USAC_FAST, tolerance_px, 0.99, 50)
    except cv2.error:  # it fails an assertion of its own on some degenerate views
        return everyone
    return everyone if model is None else fit.ravel() > 0
