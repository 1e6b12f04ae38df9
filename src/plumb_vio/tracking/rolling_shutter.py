"""Rolling-shutter compensation: each ray is rotated to where it was when the middle row was exposed.

Only the camera's rotation is taken into account, as in Forssén and Ringaby, "Rectifying rolling shutter video from
hand-held devices", 2010.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.geometry.rays import directions_of, rays_of
from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array, Features

RATE_SIGMA_FLOOR = 0.05  # rad/s
RATE_SIGMA_SHARE = 0.05  # of the rate, since translation is taken for rotation
RATE_SIGMA_CHANGE_SHARE = 0.7  # of the rate's last change
UNKNOWN_RATE_SIGMA = 1.0  # rad/s


class GlobalShutter:
    """Needs no compensation."""

    def reset(self) -> None:
        """Nothing is known of the rotation that led to this frame."""

    def add_rotation(self, new_R_old: Array, dt: float) -> None:
        """Take the rotation since the last frame."""

    def compensate(self, features: Features) -> Features:
        return features


class RollingShutter(GlobalShutter):
    """Estimates how fast the camera is turning at each frame from the rotations between frames."""

    def __init__(self, camera: Camera, readout_s: float) -> None:
        self._camera = camera
        self._readout_s = readout_s
        self._period_s = 0.0
        self._rate: Array | None = None
        self._rate_sigma = UNKNOWN_RATE_SIGMA

    def reset(self) -> None:
        self._rate = None
        self._rate_sigma = UNKNOWN_RATE_SIGMA

    def add_rotation(self, new_R_old: Array, dt: float) -> None:
        """Stamps jitter more than the frames do, so `dt` is evened out."""
        periods = round(dt / self._period_s) if self._period_s else 0
        self._period_s = 0.8 * self._period_s + 0.2 * dt / periods if periods else dt
        rate = log(new_R_old) / (max(periods, 1) * self._period_s)
        change = 0.0 if self._rate is None else np.linalg.norm(rate - self._rate)
        self._rate = rate
        self._rate_sigma = float(
            RATE_SIGMA_FLOOR + RATE_SIGMA_SHARE * np.linalg.norm(rate) + RATE_SIGMA_CHANGE_SHARE * change
        )

    def compensate(self, features: Features) -> Features:
        rate = np.zeros(3) if self._rate is None else self._rate
        return compensated(features, self._camera, self._readout_s, rate, self._rate_sigma)


def compensated(features: Features, camera: Camera, readout_s: float, rate: Array, rate_sigma: float) -> Features:
    """`rate` is the rotation vector of new_R_old over a second. The second camera's rays move with the left's."""
    point_shifts, point_delays_s = _shifts(features.point_rays[:, 0], camera, readout_s, rate)
    line_shifts, line_delays_s = _shifts(features.line_rays[:, 0].reshape(-1, 2), camera, readout_s, rate)
    # The errors of the compensation, in each observation's own standard deviations.
    point_errors = rate_sigma * point_delays_s * np.abs(features.point_weights[:, 0]).max(axis=(1, 2))
    line_errors = rate_sigma * np.abs(line_delays_s).reshape(-1, 2).max(axis=1, keepdims=True) * features.line_weights
    point_weights = features.point_weights.copy()
    point_weights[:, 0] /= np.hypot(1.0, point_errors)[:, None, None]
    return replace(
        features,
        point_rays=features.point_rays + point_shifts[:, None],
        point_weights=point_weights,
        line_rays=features.line_rays + line_shifts.reshape(-1, 1, 2, 2),
        line_weights=features.line_weights / np.hypot(1.0, line_errors),
        skew=readout_s * rate,
    )


def _shifts(rays: Array, camera: Camera, readout_s: float, rate: Array) -> tuple[Array, Array]:
    """How far (n, 2) rays move back, and how long after the middle row they were seen."""
    delays_s = (camera.pixels(rays)[:, 1] / camera.height - 0.5) * readout_s
    directions = directions_of(rays)
    directions -= delays_s[:, None] * np.cross(rate, directions)
    return rays_of(directions) - rays, delays_s
