"""Whether one camera's scale has been observed yet.

At a steady velocity it cannot be, but noise in the estimated path looks like small accelerations. Followed, they
would make the scale wander and seem known. So until the IMU has felt real ones, it is held and counts as unknown.
"""

import numpy as np

from plumb_vio.calibration.rig import GRAVITY
from plumb_vio.records import Array

EXCITED = 0.06  # m/s^2 by which the acceleration in the body's axes must vary; a steady one looks like a bias
KNOWN = 0.1  # relative standard deviation
UNKNOWN = 0.7


class ScaleWatch:
    def __init__(self, is_known: bool) -> None:
        self.is_known = is_known
        self._is_excited = False

    @property
    def holds(self) -> bool:
        return not (self.is_known or self._is_excited)

    def sigma(self, estimated: float) -> float:
        return max(estimated, UNKNOWN) if self.holds else estimated

    def feel(self, forces: Array, poses: Array) -> None:
        """Take the specific forces at some recent poses."""
        self._is_excited = bool(np.linalg.norm(np.std(forces - GRAVITY * poses[:, 2, :3], axis=0)) > EXCITED)

    def review(self, sigma: float) -> None:
        self.is_known |= sigma < KNOWN
