"""Whether one camera's scale is observable yet (Wu, Guo, Georgiou and Roumeliotis, "VINS on wheels", 2017).

At a steady acceleration it is not, but noise in the estimated path looks like small changes of it. Followed, they
would make the scale wander and seem known. So until the IMU has been excited, the scale is held and counts as unknown.
"""

import numpy as np

from plumb_vio.smoothing.factors.imu import ImuModel
from plumb_vio.smoothing.scene import WindowKeyframe
from plumb_vio.smoothing.variables import Motion, Values

EXCITED = 0.06  # m/s^2 by which the acceleration in the body's axes must vary; a steady one looks like a bias
# The camera's own scale drifts, which at speed looks like an acceleration. The real one must be well above that.
SCALE_DRIFT = 0.008  # of the speed, in a second
RECENT_NS = 2_500_000_000  # for which an acceleration counts
HALF_SPAN_NS = 90_000_000  # either side of a keyframe, over which the specific force is averaged
# Relative standard deviations of the scale.
KNOWN = 0.1
UNKNOWN = 0.7


class ScaleObservability:
    def __init__(self, imu: ImuModel | None) -> None:
        """`imu` is None where the scale does not depend on one."""
        self.is_known = imu is None
        self._imu = imu
        self._is_excited = False
        self._least_sigma = 0.0

    @property
    def is_held(self) -> bool:
        return not (self.is_known or self._is_excited)

    def sigma(self, estimated: float) -> float:
        return max(estimated, UNKNOWN) if self.is_held else max(estimated, self._least_sigma)

    def check_excitation(self, keyframes: list[WindowKeyframe], values: Values, is_measured: bool) -> None:
        """`is_measured` if another sensor has just given a distance."""
        self._is_excited = is_measured
        self._least_sigma = 0.0
        if self.is_known or is_measured or self._imu is None:
            return
        *earlier, newest = keyframes
        recent = [keyframe for keyframe in earlier if newest.stamp_ns - keyframe.stamp_ns < RECENT_NS] or earlier[-1:]
        accelerations = []
        for keyframe in recent:
            _, force = self._imu.mean_readings(keyframe.stamp_ns - HALF_SPAN_NS, keyframe.stamp_ns + HALF_SPAN_NS)
            up = values[keyframe.pose][2, :3]
            accelerations.append(force - self._imu.gravity * up)
        excitation = float(np.linalg.norm(np.std(accelerations, axis=0)))
        speed = float(np.linalg.norm(values[newest.motion][Motion.VELOCITY]))
        self._is_excited = excitation > EXCITED
        self._least_sigma = min(SCALE_DRIFT * speed / max(excitation, EXCITED), UNKNOWN)

    def review(self, sigma: float) -> None:
        self.is_known |= sigma < KNOWN
