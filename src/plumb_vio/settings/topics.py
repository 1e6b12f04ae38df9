"""Settings that name the input topics."""

from plumb_vio.settings.group import Group


class TopicSettings(Group):
    left: str = ""
    """The left or only camera's image topic, in a bag or live. Empty means that it is found."""

    right: str = ""
    """The right camera's image topic. Empty means that it is found."""

    imu: str = ""
    """The IMU's topic. Empty means that it is found."""
