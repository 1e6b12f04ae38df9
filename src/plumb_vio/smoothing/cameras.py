"""The rig's cameras as the window needs them: where they sit, and how they move when the body does."""

import numpy as np

from plumb_vio.calibration import intrinsics
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert, skews
from plumb_vio.records import Array
from plumb_vio.settings import Settings
from plumb_vio.smoothing.landmarks.correction import Lenses
from plumb_vio.smoothing.variables import ANGULAR, LINEAR


class Cameras:
    """The left camera and the second, which is the right one or stands for a depth image."""

    def __init__(self, rig: Rig) -> None:
        second_T_left = rig.second_T_left
        self.count = 1 if second_T_left is None else 2
        self.left = rig.cameras[0]
        self.left_T_cameras = np.array([np.eye(4), np.eye(4) if second_T_left is None else invert(second_T_left)])
        self.lenses = Lenses(self.left.lens, rig.cameras[-1].lens, self.left.height, rig.is_stereo)

    @property
    def baseline_m(self) -> float:
        return float(np.linalg.norm(self.left_T_cameras[1, :3, 3]))

    def twists(self, body_twists: Array, body_T_left: Array) -> Array:
        """(2 * n, 6) angular and linear velocities of both cameras in their own axes, from (n, 6) of the body."""
        body_T_cameras = body_T_left @ self.left_T_cameras
        rotations = body_T_cameras[:, :3, :3]
        transforms = np.zeros((2, 6, 6))
        transforms[:, ANGULAR, ANGULAR] = rotations
        transforms[:, LINEAR, LINEAR] = rotations
        transforms[:, ANGULAR, LINEAR] = skews(body_T_cameras[:, :3, 3]) @ rotations
        if not self.lenses.is_stereo:  # a depth is measured at the left camera's pixel, and moves with it
            transforms[1] = transforms[0]
        return (body_twists @ np.hstack(tuple(transforms))).reshape(-1, 6)


def stated_intrinsics(rig: Rig, settings: Settings) -> Array:
    """The correction that the calibration itself asks for: its readout time, unless the tracker takes that out."""
    correction = np.zeros(intrinsics.SIZE)
    if rig.has_imu or rig.is_stereo:
        correction[intrinsics.READOUT] = settings.tracker.readout_s or rig.cameras[0].readout_s
    return correction
