"""A rolling shutter exposes the rows one after another. Each ray is turned to where it was at the middle row's time."""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array, Features

RATE_DOUBT = 0.05, 0.05, 0.7  # rad/s; a share of the rate, as travel is taken for turning; a share of its last change
UNKNOWN_RATE = 1.0  # rad/s


class RollingShutter:
    """Knows how fast the camera is turning at each frame, from the turns between frames."""

    def __init__(self, camera: Camera, readout_s: float) -> None:
        self._camera, self._readout_s = camera, readout_s
        self._period_s = 0.0
        self._rate: Array | None = None
        self._doubt = UNKNOWN_RATE

    def turned(self, new_R_old: Array, dt: float | None) -> None:
        """Without `dt`, nothing is known of the turn. Stamps jitter more than the frames do, so it is evened out."""
        if dt is None:
            self._rate, self._doubt = None, UNKNOWN_RATE
            return
        periods = round(dt / self._period_s) if self._period_s else 0
        self._period_s = 0.8 * self._period_s + 0.2 * dt / periods if periods else dt
        rate = log(new_R_old) / (max(periods, 1) * self._period_s)
        change = 0.0 if self._rate is None else np.linalg.norm(rate - self._rate)
        self._rate, self._doubt = rate, float(np.dot(RATE_DOUBT, np.array([1.0, np.linalg.norm(rate), change])))

    def undo(self, features: Features) -> Features:
        rate = np.zeros(3) if self._rate is None else self._rate
        return unrolled(features, self._camera, self._readout_s, rate, self._doubt)


def unrolled(features: Features, camera: Camera, readout_s: float, rate: Array, doubt: float) -> Features:
    """`rate` is the rotation vector of new_R_old over a second. The second camera's rays move with the left's."""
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
        skew=readout_s * rate,
    )


def _shifts(rays: Array, camera: Camera, readout_s: float, rate: Array) -> tuple[Array, Array]:
    """How far (n, 2) rays move back, and how long after the middle row they were seen."""
    lags_s = (camera.pixels(rays)[:, 1] / camera.height - 0.5) * readout_s
    directions = np.column_stack((rays, np.ones(len(rays))))
    directions -= lags_s[:, None] * np.cross(rate, directions)
    return directions[:, :2] / directions[:, 2:] - rays, lags_s
