"""The zero-velocity update (ZUPT), decided by the disparity of the tracks as in OpenVINS (Geneva et al., 2020).

To one camera, a passer-by before a far wall looks like its own motion. But if it is about at rest and a good part of
its image stands still, so does it.
The sigma grows with the image's motion, so that slow creep is not taken for rest.
"""

import numpy as np

from plumb_vio.records import Array
from plumb_vio.smoothing.factors.priors import VectorPrior
from plumb_vio.smoothing.factors.source import Interval
from plumb_vio.smoothing.solver.linear import Factor
from plumb_vio.smoothing.variables import SIZES, Key, Kind, Motion

ABOUT_AT_REST = 0.1  # m/s
SPEED_SHARE = 0.2  # the sigma, over the speed that would explain all the image's motion; much of that is turning
# Angles by which the image moves between keyframes, in rad.
LEAST_VISIBLE = 1e-4
MOST_WHILE_STILL = 1.5e-3


class ZeroVelocityUpdate:
    def factors(self, interval: Interval) -> list[Factor]:
        key = interval.newest.motion
        if not np.linalg.norm(interval.values[key][Motion.VELOCITY]) < ABOUT_AT_REST:
            return []
        angle = max(interval.scene.image_motion(), LEAST_VISIBLE)
        if angle >= MOST_WHILE_STILL:
            return []
        duration_s = (interval.newest.stamp_ns - interval.previous.stamp_ns) * 1e-9
        speed = angle / interval.scene.inverse_depth / duration_s
        return [velocity_prior(key, np.zeros(SIZES[Kind.MOTION]), SPEED_SHARE * speed)]


def velocity_prior(key: Key, motion: Array, sigma: float) -> VectorPrior:
    """A prior on the velocity in a motion variable, which leaves the biases free."""
    sigmas = np.full(len(motion), np.inf)
    sigmas[Motion.VELOCITY] = sigma
    return VectorPrior((key,), motion, sigmas)
