"""Settings of the IMU preintegrator and the smoother."""

from typing import Literal

from pydantic import Field

from plumb_vio.settings.group import Group


class ImuSettings(Group):
    noise_scale: float = Field(default=1.0, gt=0, le=1000)
    """Factor on the calibration's white-noise densities, on top of the allowance for vibration."""
    gravity: float = Field(default=9.81, ge=9.7, le=9.9)
    """Local gravity in m/s^2: 9.780 at the equator, 9.832 at the poles. The accelerometer's bias takes up an error."""


class SmootherSettings(Group):
    keyframes: int = Field(default=12, ge=6, le=100)
    """Keyframes in the window."""
    delay: int = Field(default=50, ge=0, le=1000)
    """Keyframes for which marginalization can be redone. 0 is plain marginalization."""
    calibrate: bool = True
    """Refine the camera-IMU transform, the time offset, and the IMU's errors of scale and axis while running."""
    calibration_sigma_scale: float = Field(default=1.0, ge=0.01, le=100)
    """Factor on how far a good calibration is taken to be off. Raise it for a rough one, to refine it sooner."""
    drift: float = Field(default=0.005, ge=0, le=0.2)
    """The error of scale and rotation, as a share and in rad, that the covariance allows for beyond the noise."""
    planar: Literal["wheels", "always", "never"] = "wheels"
    """When to hold the height while the rig is on a level floor. `wheels` does once wheel odometry comes."""
    preview: bool = True
    """Live, publish a keyframe's pose before the window is fitted. Off, it is later and as in `odometry.tum`."""
    iterations: int = Field(default=3, ge=1, le=20)
    """Most Gauss-Newton steps for a keyframe."""
    keyframe_parallax_rad: float = Field(default=0.015, gt=0, le=0.5)
    """A keyframe stays in the window if the camera has moved by this angle, as seen from a typical landmark."""
    lost_after_s: float = Field(default=1.7, gt=0, le=60)
    """How long the IMU alone may bridge a gap in vision before tracking counts as lost."""
