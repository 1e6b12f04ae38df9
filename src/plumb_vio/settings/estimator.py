"""Settings of the IMU preintegrator, the point tracker and the smoother."""

from pydantic import Field

from plumb_vio.settings.group import Group


class ImuSettings(Group):
    noise_scale: float = Field(default=1.0, gt=0, le=1000)
    """Factor on the calibration's white-noise densities, on top of the allowance for vibration."""


class TrackerSettings(Group):
    max_points: int = Field(default=160, ge=20, le=2000)
    """Most corners followed at once."""
    keyframe_interval_s: float = Field(default=0.3, gt=0, le=1.0)
    """Longest time between keyframes. They come sooner when tracks are being lost."""
    readout_s: float = Field(default=0.0, ge=0, le=0.1)
    """For one camera with a rolling shutter, the time from its first row to its last. 0 takes the calibration's."""
    mask: str = ""
    """An image file of the left camera's size that is black where nothing may be tracked, such as on the robot."""


class SmootherSettings(Group):
    keyframes: int = Field(default=16, ge=6, le=100)
    """Keyframes in the window."""
    delay: int = Field(default=50, ge=0, le=1000)
    """Keyframes for which marginalization can be redone. 0 is plain marginalization."""
    calibrate: bool = True
    """Refine the camera-IMU transform, the time offset, and the IMU's errors of scale and axis while running."""
