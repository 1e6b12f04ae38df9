"""How wrong the odometry could be. The smoother's own covariance is too hopeful for a gate, so this is a rule of thumb.

A *drift bound* is the most by which an angle, a position and the logarithm of a scale could be off. It adds up along
a path.
"""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import log
from plumb_vio.records import Array

USUAL_DEPTH_M = 3.0
BLIND_TRACKS = 8  # with fewer in common, two keyframes are joined by little more than a guess
# With fewer landmarks in view than this, a step's bound grows with the square of the shortfall. The pose graph then
# bends that stretch, not the well tracked ones, and the drift gate lets the loop across it in.
WELL_TRACKED = 60.0
MAX_WEAKNESS = 8.0
MAX_WEAKNESS_WITH_IMU = 1.5

# Rows: angle, position, scale. Columns: for each metre, radian and second, and for each second without tracks.
_INERTIAL = np.array([[0.001, 0.003, 0.0005, 0.01], [0.02, 0.005, 0.002, 0.5], [0.0, 0.0, 0.0, 0.0]])
_VISUAL = np.array([[0.01, 0.03, 0.0005, 1.0], [0.04, 0.05, 0.002, 2.0], [0.05, 0.1, 0.001, 1.0]])
_ONE_CAMERA = np.array([[1.0], [3.0], [1.0]])
_WITH_TRACKS = slice(0, 3)
_MIN_SIGMAS = np.array([1e-4, 1.5e-4, 1e-3])  # the position's is a share of the depth


def drift_bound_of_step(
    rig: Rig, motion: Array, seconds: float, shared_tracks: int, landmarks: float, depth: float
) -> Array:
    """Of the odometry's `motion` from one keyframe to the next. Where scale is unknown, the depth stands for it.

    `landmarks` counts those with a depth that the later keyframe sees, a line as half of one.
    """
    metre = 1.0 if rig.is_metric else depth / USUAL_DEPTH_M
    rates = (_INERTIAL if rig.has_imu else _VISUAL) * (_ONE_CAMERA if rig.mode == "mono" else 1.0)
    weakness = np.clip(WELL_TRACKED / max(landmarks, 1.0), 1.0, MAX_WEAKNESS_WITH_IMU if rig.has_imu else MAX_WEAKNESS)
    rates[:, _WITH_TRACKS] *= weakness**2
    amounts = np.linalg.norm(motion[:3, 3]) / metre, np.linalg.norm(log(motion)), seconds
    return rates @ [*amounts, seconds * (shared_tracks < BLIND_TRACKS)] * [1.0, metre, 1.0]


def sigmas_of(drift_bound: Array, depth: float) -> Array:
    return 0.5 * drift_bound + _MIN_SIGMAS * [1.0, depth, 1.0]
