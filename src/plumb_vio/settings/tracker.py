"""Settings of the point tracker and of keyframe selection."""

from pydantic import Field

from plumb_vio.settings.group import Group


class TrackerSettings(Group):
    max_points: int = Field(default=160, ge=20, le=2000)
    """Most corners followed at once."""
    keyframe_interval_s: float = Field(default=0.3, gt=0, le=1.0)
    """Longest time between keyframes. They come sooner when tracks are being lost."""
    keyframe_track_share: float = Field(default=0.7, ge=0, le=1.0)
    """A keyframe comes early when less than this share of the last keyframe's tracks is left."""
    keyframe_motion_deg: float = Field(default=11.46, gt=0, le=90)
    """Without an IMU, a keyframe comes at once when the image has moved by this angle since the last one."""
    pixel_sigma_px: float = Field(default=0.2, ge=0.01, le=10)
    """Least standard deviation of a tracked corner. Raise it for a lens that its calibration fits poorly."""
    outlier_px: float = Field(default=1.0, ge=0.1, le=20)
    """A track is dropped when it misses its epipolar line by this, or by up to three times this if all fit poorly."""
    depth_sigma_m: float = Field(default=0.006, ge=0.0001, le=1.0)
    """Standard deviation of a depth camera at 1 m. It is taken to grow with the square of the distance."""
    min_depth_m: float = Field(default=0.25, ge=0.01, le=100)
    """Distance of the nearest corners that are searched for in the right image."""
    max_angle_deg: float = Field(default=85.0, ge=10, le=88)
    """Corners are tracked up to this angle from the optical axis. Lower it to leave out the dark rim of a fisheye."""
    max_megapixels: float = Field(default=1.1, ge=0.05)
    """A larger image is halved, as often as needed, before it is tracked."""
    adapt_to_load: bool = True
    """On live input, track fewer corners and lines and take fewer keyframes while the computer falls behind."""
    readout_s: float = Field(default=0.0, ge=0, le=0.1)
    """For a rolling shutter, the time from its first row to its last. 0 takes the calibration's."""
    mask: str = ""
    """An image file of the left camera's size that is black where nothing may be tracked, such as on the robot."""
