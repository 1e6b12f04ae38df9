"""The sensors and where they sit."""

from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

GRAVITY = 9.81  # m/s^2; the accelerometer's bias takes up the local difference
DEPTH_BASELINE = np.array([1.2, 1.6])  # m, in the image's plane: where the camera that stands for a depth image sits


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time densities, in SI units per square root of a hertz."""

    gyro_density: float
    accel_density: float
    gyro_walk: float
    accel_walk: float
    rate_hz: float = 200.0
    gravity: float = GRAVITY  # where the IMU is


@dataclass(frozen=True)
class Rig:
    cameras: tuple[Camera, ...]  # left, and right if there is one
    body_T_cameras: tuple[Array, ...]
    imu: ImuNoise  # means nothing without an IMU
    time_shift_s: float = 0.0  # t_imu = t_camera + shift
    has_imu: bool = True  # without one, the body is the left camera
    has_depth: bool = False  # frames carry depth. Beside a stereo pair, only the dense map uses it

    @property
    def is_stereo(self) -> bool:
        return len(self.cameras) > 1

    @property
    def mode(self) -> str:
        """What gives the odometry its depths, as `--cameras` names it."""
        return "stereo" if self.is_stereo else "rgbd" if self.has_depth else "mono"

    @property
    def is_metric(self) -> bool:
        """One camera alone knows distances only up to a common factor."""
        return self.has_imu or self.mode != "mono"

    @property
    def right_T_left(self) -> Array:
        """The identity if there is one camera."""
        return np.linalg.inv(self.body_T_cameras[-1]) @ self.body_T_cameras[0]

    @property
    def second_T_left(self) -> Array | None:
        """Of the camera whose observations are second in `Features`: the right one, or depth's stand-in."""
        if self.mode == "rgbd":
            return pose(np.eye(3), np.append(-DEPTH_BASELINE, 0.0))
        return self.right_T_left if self.is_stereo else None

    def mono(self) -> "Rig":
        return replace(self, cameras=self.cameras[:1], body_T_cameras=self.body_T_cameras[:1], has_depth=False)

    def rgbd(self) -> "Rig":
        return replace(self.mono(), has_depth=True)

    def with_gravity(self, gravity: float) -> "Rig":
        return replace(self, imu=replace(self.imu, gravity=gravity))

    def without_imu(self) -> "Rig":
        others = self.refined(np.eye(4), 0.0).body_T_cameras[1:]
        return replace(self, body_T_cameras=(np.eye(4), *others), time_shift_s=0.0, has_imu=False)

    def refined(self, body_T_left: Array, time_shift_s: float) -> "Rig":
        """This rig with its cameras moved as one piece, so that the left is at `body_T_left`."""
        move = body_T_left @ np.linalg.inv(self.body_T_cameras[0])
        return replace(self, body_T_cameras=tuple(move @ t for t in self.body_T_cameras), time_shift_s=time_shift_s)
