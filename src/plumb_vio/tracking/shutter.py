"""A rolling shutter exposes the rows one after another. Each ray is turned to where it was at the middle row's time."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.records import Array, Features

RATE_DOUBT = 0.05, 0.1  # rad/s, and a share of the rate: it is that of a moment ago, and travel is taken for turning


def unrolled(features: Features, camera: Camera, readout_s: float, rate: Array) -> Features:
    """`rate` is the rotation vector of new_R_old over a second. The second camera's rays move with the left's."""
    doubt = RATE_DOUBT[0] + RATE_DOUBT[1] * np.linalg.norm(rate)
    point_shifts, point_lags_s = _shifts(features.point_rays[:, 0], camera, readout_s, rate)
    line_shifts, line_lags_s = _shifts(features.line_rays[:, 0].reshape(-1, 2), camera, readout_s, rate)
    point_weights = features.point_weights.copy()
    blurs = doubt * point_lags_s * np.abs(point_weights[:, 0]).max(axis=(1, 2))
    point_weights[:, 0] /= np.hypot(1.0, blurs)[:, None, None]
    line_blurs = doubt * np.abs(line_lags_s).reshape(-1, 2).max(axis=1, keepdims=True) * features.line_weights
    return replace(
        features,
        point_rays=features.point_rays + point_shifts[:, None],
        point_weights=point_weights,
        line_rays=features.line_rays + line_shifts.reshape(-1, 1, 2, 2),
        line_weights=features.line_weights / np.hypot(1.0, line_blurs),
    )


def _shifts(rays: Array, camera: Camera, readout_s: float, rate: Array) -> tuple[Array, Array]:
    """How far (n, 2) rays move back, and how long after the middle row they were seen."""
    lags_s = (camera.pixels(rays)[:, 1] / camera.height - 0.5) * readout_s
    directions = np.column_stack((rays, np.ones(len(rays))))
    directions -= lags_s[:, None] * np.cross(rate, directions)
    return directions[:, :2] / directions[:, 2:] - rays, lags_s
