"""Predicting the camera's rotation between frames, from the gyro or else from the images, and tracking from there."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import exp, log
from plumb_vio.inertial.buffer import RATE, IncrementBuffer
from plumb_vio.inertial.propagation import integrate_gyro
from plumb_vio.records import Array, Frame
from plumb_vio.tracking.points.orb import MatchedMotion, fit_rotation, match_frames
from plumb_vio.tracking.points.tracker import PointTracker
from plumb_vio.tracking.pyramid import Pyramid

MIN_TRACKS = 6  # to fit a rotation to
CONSTANT_RATE_S = 0.2  # for which a rotation is expected to go on
RATE_DECAY = 0.9  # a frame, of a rotation that is no longer seen


class PreparedFrame(NamedTuple):
    frame: Frame
    pyramid: Pyramid


class Flow(NamedTuple):
    """How the image moved from one frame to the next."""

    pixels: Array  # (n, 2, 2) old and new, of the tracks that were found
    rays: Array
    new_R_old: Array
    twist: Array | None = None  # as in `Features`


NO_FLOW = Flow(np.zeros((0, 2, 2)), np.zeros((0, 2, 2)), np.eye(3))


class GyroPredictor:
    """Gyro-aided KLT (Hwangbo, Kim and Kanade, 2009)."""

    longest_gap_ns = 1_000_000_000  # nothing is tracked across a longer one

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self._camera = rig.cameras[0]
        self._increments = increments
        self.refine(rig, np.zeros(3))

    def refine(self, rig: Rig, gyro_bias: Array) -> None:
        self._body_R_camera = rig.body_T_cameras[0][:3, :3]
        self._shift_ns = round(rig.time_shift_s * 1e9)
        self._gyro_bias = gyro_bias

    def is_ready(self, stamp_ns: int) -> bool:
        return self._increments.reaches(stamp_ns + self._shift_ns)

    def track(self, points: PointTracker, old: PreparedFrame, new: PreparedFrame) -> Flow:
        new_R_old = self._rotation(old.frame.stamp_ns + self._shift_ns, new.frame.stamp_ns + self._shift_ns)
        pixels = points.track(old.pyramid, new.pyramid, new_R_old)
        return Flow(pixels, self._camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 2), new_R_old)

    def _rotation(self, old_ns: int, new_ns: int) -> Array:
        if not self._increments.covers(new_ns, self.longest_gap_ns):
            return np.eye(3)
        rows = self._increments.between(old_ns, new_ns)
        rows[:, RATE] -= self._gyro_bias
        old_R_new = integrate_gyro(rows)
        return self._body_R_camera.T @ old_R_new.T @ self._body_R_camera


class ConstantRatePredictor:
    """Expects the camera to turn on as it did. When KLT fails from there, ORB matching finds the rotation."""

    longest_gap_ns = 1_700_000_000

    def __init__(self, rig: Rig, mask: Array) -> None:
        self._camera = rig.cameras[0]
        self._mask = mask
        self._uses_depth = rig.mode == "rgbd"
        self._rate = np.zeros(3)  # rad/s, of new_R_old

    def refine(self, rig: Rig, gyro_bias: Array) -> None:
        """The images' own rotation needs no calibration of an IMU."""

    def is_ready(self, stamp_ns: int) -> bool:
        return True

    def track(self, points: PointTracker, old: PreparedFrame, new: PreparedFrame) -> Flow:
        dt = (new.frame.stamp_ns - old.frame.stamp_ns) * 1e-9
        matched: MatchedMotion | None = None

        def find_rotation() -> Array | None:
            nonlocal matched
            matched = match_frames(self._camera, old.frame, new.frame, self._mask, self._uses_depth)
            return matched.new_R_old if matched else None

        pixels = points.track(old.pyramid, new.pyramid, exp(self._rate * min(dt, CONSTANT_RATE_S)), find_rotation)
        rays = self._camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 2)
        finite = rays[np.isfinite(rays).all(axis=(1, 2))]
        if matched is not None:
            new_R_old = matched.new_R_old
        elif len(finite) >= MIN_TRACKS:
            new_R_old = fit_rotation(finite[:, 0], finite[:, 1])
        else:
            new_R_old = exp(RATE_DECAY * self._rate * dt)
        self._rate = log(new_R_old) / dt
        points.revise_parallax(pixels[:, 0], new_R_old)
        return Flow(pixels, rays, new_R_old, matched.twist if matched else None)
