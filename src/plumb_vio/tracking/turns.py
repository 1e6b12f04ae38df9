"""Following the points into the next frame, from where a turn puts them: the gyro's, or the last one seen."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import exp, log, pose
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.propagation import turn
from plumb_vio.records import Array, Frame
from plumb_vio.tracking.points import PointTracks
from plumb_vio.tracking.pyramid import Pyramid
from plumb_vio.tracking.rescue import Rescue, best_turn, rescue

FEWEST_TRACKS = 6  # to tell a turn from
STEADY_S = 0.2  # for which a turn is expected to go on
FADING = 0.9  # a frame, of a turn that is no longer seen


class Sight(NamedTuple):
    frame: Frame
    pyramid: Pyramid


class Moved(NamedTuple):
    pixels: Array  # (n, 2, 2) old and new, of the tracks that were found
    rays: Array
    new_R_old: Array
    twist: Array | None = None  # as in `Features`


class GyroTurns:
    longest_gap_ns = 1_000_000_000  # nothing is followed across a longer one

    def __init__(self, rig: Rig, increments: IncrementBuffer) -> None:
        self._camera, self._body_R_camera = rig.cameras[0], rig.body_T_cameras[0][:3, :3]
        self._increments, self._shift_ns = increments, round(rig.time_shift_s * 1e9)

    def follow(self, points: PointTracks, old: Sight, new: Sight) -> Moved:
        old_ns, new_ns = old.frame.stamp_ns + self._shift_ns, new.frame.stamp_ns + self._shift_ns
        new_R_old = np.eye(3)
        if self._increments.covers(new_ns, self.longest_gap_ns):
            new_R_old = self._body_R_camera.T @ turn(self._increments.between(old_ns, new_ns)).T @ self._body_R_camera
        pixels = points.follow(old.pyramid, new.pyramid, pose(new_R_old, np.zeros(3)))
        rays = self._camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 2)
        return Moved(pixels, rays, new_R_old)


class ImageTurns:
    """Expects the image to move on as it did. When it does not, matching finds out where it went."""

    longest_gap_ns = 1_700_000_000

    def __init__(self, rig: Rig, mask: Array) -> None:
        self._camera, self._mask, self._uses_depth = rig.cameras[0], mask, rig.mode == "rgbd"
        self._rate = np.zeros(3)  # rad/s, of new_R_old

    def follow(self, points: PointTracks, old: Sight, new: Sight) -> Moved:
        dt = (new.frame.stamp_ns - old.frame.stamp_ns) * 1e-9
        rescued: Rescue | None = None

        def match() -> Array | None:
            nonlocal rescued
            rescued = rescue(self._camera, old.frame, new.frame, self._mask, self._uses_depth)
            return pose(rescued.new_R_old, np.zeros(3)) if rescued else None

        pixels = points.follow(old.pyramid, new.pyramid, pose(exp(self._rate * min(dt, STEADY_S)), np.zeros(3)), match)
        rays = self._camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 2)
        whole = rays[np.isfinite(rays).all(axis=(1, 2))]
        if rescued is not None:
            new_R_old = rescued.new_R_old
        elif len(whole) >= FEWEST_TRACKS:
            new_R_old = best_turn(whole[:, 0], whole[:, 1])
        else:
            new_R_old = exp(FADING * self._rate * dt)
        self._rate = log(new_R_old) / dt
        points.expect_again(rays, new_R_old)
        return Moved(pixels, rays, new_R_old, rescued.twist if rescued else None)
