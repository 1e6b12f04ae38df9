"""The layout of the two tables that hold landmarks and observations, for Python and for kernels alike.

Keyframes and planes count from 0 in the window. Cameras count two to a keyframe: the left, then the second.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.records import Array

LANDMARK = np.dtype(
    [
        ("id", "i8"),
        ("host", "i8"),  # the keyframe in whose left camera the parameters are given
        ("plane", "i8"),  # -1 for none
        ("is_triangulated", "i8"),  # whether the parameters mean anything yet
        ("rejections", "i8"),  # observations that were outliers
        ("confirmations", "i8"),  # keyframes in a row that saw it where it had been
        ("sigma", "f8"),  # of its inverse depth
        ("params", "f8", 8),
    ]
)
OBSERVATION = np.dtype(
    [
        ("id", "i8"),
        ("keyframe", "i4"),
        ("camera", "i4"),  # 0 for the left, 1 for the second
        ("error", "f8"),  # squared, in standard deviations, when its landmark was last refined
        ("data", "f8", 6),  # its rays are corrected for the intrinsics as they are now estimated
        ("stated", "f8", 6),  # the same as the tracker gave them
        ("on_sensor", "f8", 4),  # its stated rays, but for a depth the left camera's
        ("inverse_depth", "f8"),  # in its camera, roughly: a rolling shutter's skew depends on it
    ]
)
DATA_SIZE = 6

# A point's parameters are its ray in the host and its inverse depth. Its data are a ray and a 2x2 weight, by rows.
X = 0
Y = 1
INVERSE_DEPTH = 2
POINT_WEIGHT = 2
RAY = slice(X, Y + 1)
POINT_PARAMS = slice(X, INVERSE_DEPTH + 1)

# A line's parameters are its Plücker moment and direction, and where along it its two ends were last seen.
# Its data are the rays of both ends, and one weight.
MOMENT = 0
DIRECTION = 3
ENDS = 6
LINE_WEIGHT = 4
END_RAYS = slice(0, LINE_WEIGHT)


class LinearizationPoint(NamedTuple):
    """Where the cameras and planes are, and what is assumed of a landmark's depth."""

    cameras: Array  # (2 * keyframes, 4, 4) world_T_camera
    planes: Array  # (p, 4, 4)
    twists: Array  # (2 * keyframes, 6) each camera's angular and linear velocity, in its own axes
    intrinsics: Array
    inverse_depth: float  # the mean of a point's prior
    inverse_depth_sigma: float
    significance: float = 0.0  # a point within this many sigmas of infinity says nothing of translation

    @property
    def left_cameras(self) -> Array:
        return self.cameras[::2]
