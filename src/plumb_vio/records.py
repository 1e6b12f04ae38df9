"""The immutable records that pass between stages.

Conventions, used everywhere:

- `a_T_b` is a 4x4 matrix that maps points of frame b into frame a. The body is the IMU, or without one the left
  camera. The world's z is up; without an IMU it is where the camera's up was at first.
- Stamps are integer nanoseconds.
- *Rays* are undistorted image coordinates: (x, y) stands for the direction (x, y, 1) in the camera.
- Fields are numbers, bools, enums, arrays or None, so that one codec carries any record over a topic.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from plumb_vio.geometry.rotations import Array

# The parts of a state's error, and so the rows and columns of `State.covariance`.
ROTATION = slice(0, 3)
POSITION = slice(3, 6)
VELOCITY = slice(6, 9)
ACCEL_BIAS = slice(9, 12)
GYRO_BIAS = slice(12, 15)
POSE = slice(ROTATION.start, POSITION.stop)
MOTION = slice(VELOCITY.start, GYRO_BIAS.stop)
BIASES = slice(ACCEL_BIAS.start, GYRO_BIAS.stop)
STATE_SIZE = GYRO_BIAS.stop


def _none(*shape: int, dtype: type = np.float64) -> Any:
    return field(default_factory=lambda: np.zeros((0, *shape), dtype))


@dataclass(frozen=True)
class ImuSamples:
    """One or more raw IMU samples, in order of arrival."""

    stamps_ns: Array  # (n,) int64
    gyro: Array  # (n, 3) rad/s
    accel: Array  # (n, 3) m/s^2, specific force


@dataclass(frozen=True)
class WheelSamples:
    """One or more samples of wheel odometry, stamped on the IMU's clock. The base has x ahead and z up."""

    stamps_ns: Array  # (n,) int64
    speeds: Array  # (n,) m/s along the base's x
    yaw_rates: Array  # (n,) rad/s about its z
    body_T_base: Array


@dataclass(frozen=True)
class Frame:
    """The 8-bit grey images of one instant, stamped on the camera's clock."""

    stamp_ns: int
    left: Array
    right: Array | None = None
    labels: Array | None = None  # integers over the left image, at any size: a positive one for each plane
    depth: Array | None = None  # float32 metres along the left camera's axis, at its pixels; 0 where there is none
    colour: Array | None = None  # the left image as BGR, where it has colour and there is depth


@dataclass(frozen=True)
class Increments:
    """The IMU's motion over consecutive intervals, with biases and gravity still in it."""

    start_ns: Array  # (n,) int64
    end_ns: Array  # (n,) int64
    rotation: Array  # (n, 3) rotation vector
    velocity: Array  # (n, 3) change of velocity, in the body frame at the interval's start
    noise: Array  # (n, 2) white-noise densities of gyro and accelerometer over the interval


@dataclass(frozen=True)
class Features:
    """What the tracker saw in one frame. Axis 1 is the camera (left, second); NaN marks no observation.

    The second camera is the right one, or stands for the depth image (`Rig.second_T_left`). Only keyframes have its
    observations, new tracks, and precisely fitted lines.
    """

    stamp_ns: int  # camera clock
    is_keyframe: bool
    point_ids: Array  # (n,) int64, ascending, never reused
    point_rays: Array  # (n, 2, 2)
    point_weights: Array  # (n, 2, 2, 2) matrices that turn a ray's error into standard deviations
    line_ids: Array = _none(dtype=np.int64)  # (m,) ascending
    line_rays: Array = _none(2, 2, 2)  # (m, camera, endpoint, 2); endpoints may slide along the line
    line_weights: Array = _none(2)  # (m, 2) one over the standard deviation of an endpoint's ray across the line
    is_trusted: bool = True  # false while a fault in the set-up would make any estimate meaningless
    twist: Array | None = None  # (6,) the camera's angular and linear velocity, where matching had to find them
    skew: Array | None = None  # (3,) the turn during a rolling shutter's readout, which has been taken out of the rays
    time_shift_s: float | None = None  # as the gyro and the images show it, where that is far from the calibration's
    depth_warp: Array | None = None  # what aligns the depth with the image, if it is not: see `warped_depth`

    @staticmethod
    def empty(stamp_ns: int) -> "Features":
        return Features(stamp_ns, False, np.zeros(0, np.int64), np.zeros((0, 2, 2)), np.zeros((0, 2, 2, 2)))

    @property
    def count(self) -> int:
        return len(self.point_ids) + len(self.line_ids)

    def as_points(self) -> tuple[Array, Array]:
        """The left camera's points and lines alike: ids (-1 - id for a line), and rows of a ray and its 2x2 weight.

        A line is one of its ends, with a weight that counts only the error across it.
        """
        ends = self.line_rays[:, 0]
        across = (ends[:, 1] - ends[:, 0])[:, ::-1] * (-1.0, 1.0)
        across *= self.line_weights[:, :1] / np.linalg.norm(across, axis=1, keepdims=True)
        points = np.concatenate((self.point_rays[:, 0], self.point_weights[:, 0].reshape(-1, 4)), axis=1)
        lines = np.concatenate((ends[:, 0], across, np.zeros_like(across)), axis=1)
        return np.concatenate((self.point_ids, -1 - self.line_ids)), np.concatenate((points, lines))


class Status(IntEnum):
    STARTING = 0  # no pose yet
    TRACKING = 1
    WEAK_SCALE = 2  # tracking, but distances are poorly known
    COASTING = 3  # a short gap in vision, bridged by the IMU
    LOST = 4  # a long gap; the estimator starts again when it can see


@dataclass(frozen=True)
class State:
    """The body's state at one instant of the IMU's clock."""

    stamp_ns: int
    world_T_body: Array
    velocity: Array  # (3,) in the world
    accel_bias: Array
    gyro_bias: Array
    angular_velocity: Array  # (3,) in the body, bias removed
    covariance: Array  # (15, 15): rotation, position, velocity (all about or along world axes), accel bias, gyro bias
    status: Status = Status.TRACKING
    # (2, 3, 3) for accelerometer and gyro: a reading r stands for r + imu_axes @ r - bias
    imu_axes: Array = field(default_factory=lambda: np.zeros((2, 3, 3)))


@dataclass(frozen=True)
class Keyframe:
    """The smoother's window after a keyframe: the newest camera, the landmarks, and revised poses."""

    stamp_ns: int  # equals the stamp of this frame's State
    world_T_camera: Array  # the left camera at exposure
    is_new_view: bool  # false while the camera has not moved from the last such keyframe
    point_ids: Array  # (n,) track ids of the window's points that have a depth, ascending
    points: Array  # (n, 3) in the world
    point_sigmas_m: Array  # (n,) uncertainty along the viewing ray
    point_rays: Array  # (n, 2) in this keyframe's left camera, NaN if not seen in it
    revised_stamps_ns: Array  # (k,) recent keyframes, this one included
    revised_world_T_body: Array  # (k, 4, 4) their latest estimates
    body_T_camera: Array  # the left camera's transform, as refined
    time_shift_s: float  # t_imu = t_camera + shift, as refined
    resets: int = 0  # times that the estimator has started again
    prior_rebuilds: int = 0
    line_ids: Array = _none(dtype=np.int64)  # (m,) ascending
    lines: Array = _none(2, 3)  # (m, endpoint, 3) in the world, as last seen
    line_sigmas_m: Array = _none()
    line_rays: Array = _none(2, 2)  # (m, endpoint, 2), NaN if not seen in this keyframe
    plane_ids: Array = _none(dtype=np.int64)  # (p,) the planes that the smoother estimates
    planes: Array = _none(4)  # (p, 4) unit normal and offset, normal . p = offset
    unfitted_world_T_body: Array | None = None  # where the frames before it led; None where a window began
    intrinsics: Array = _none()  # their correction as refined (`calibration/intrinsics.py`); its rays have it already
    twist: Array = field(default_factory=lambda: np.zeros(6))  # the body's angular and linear velocity, in its axes


@dataclass(frozen=True)
class Planes:
    """The planes known after one keyframe, and which of that keyframe's landmarks lie on them."""

    stamp_ns: int  # of that keyframe
    ids: Array  # (p,) int64; a plane that is merged into another disappears
    planes: Array  # (p, 4) unit normal and offset
    centres: Array  # (p, 3)
    areas_m2: Array  # (p,)
    point_members: Array  # (n, 2) int64: point id, plane id
    line_members: Array  # (m, 2) int64: line id, plane id


@dataclass(frozen=True)
class Correction:
    """How the smoother's world lies in the map. The smoother drifts, so that differs along its path.

    Whatever the smoother estimated at some time belongs in the map at `at(that time) @ it`. Where scale drifts too
    (one camera, no IMU), the rotation blocks carry a factor.
    """

    stamps_ns: Array = _none(dtype=np.int64)  # (k,) of keyframes, ascending
    map_T_world: Array = _none(4, 4)  # (k, 4, 4)
    loops: int = 0  # closed so far
    is_located: bool = False  # a map was loaded, and the rig is now known to be in the frame of its mesh and dense map
    is_mapping: bool = True  # false while only localizing: the maps then take in nothing new

    def at(self, stamps_ns: Array) -> Array:
        """(n, 4, 4) map_T_world of the keyframes at or before these stamps, and of the first before it."""
        if len(self.stamps_ns) == 0:
            return np.tile(np.eye(4), (len(stamps_ns), 1, 1))
        return self.map_T_world[np.maximum(np.searchsorted(self.stamps_ns, stamps_ns, "right") - 1, 0)]
