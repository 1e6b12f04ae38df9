"""Settings that name the input topics."""

from pydantic import Field

from plumb_vio.settings.group import Group


class TopicSettings(Group):
    namespace: str = ""
    """Where there are several robots: find the sensors only under this namespace, such as `/rover/camera`."""

    left: str = ""
    """The left or only camera's image topic, in a bag or live. Empty means that it is found."""

    right: str = ""
    """The right camera's image topic. Empty means that it is found."""

    depth: str = ""
    """The topic of depth images that are aligned with the left camera's. Empty means that it is found."""

    depth_unit_m: float = Field(default=0.0, ge=0, le=1000)
    """Metres to a unit of depth, in a folder too. 0 means 1 for floats, 0.001 for integers, and 0.0002 for TUM's."""

    imu: str = ""
    """The IMU's topic. Empty means that it is found."""

    wheel: str = ""
    """A nav_msgs/Odometry topic of wheel odometry, whose twist is used. Empty means none."""
