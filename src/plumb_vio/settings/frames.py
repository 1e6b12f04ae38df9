"""Settings that name the ROS frames."""

from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from plumb_vio.settings.group import Group


class FrameSettings(Group):
    base: str = Field("base_link", min_length=1)
    """The robot's frame, for which odometry is given. `/tf_static` must link it to the IMU's frame."""

    odom: str = Field("odom", min_length=1)
    """The frame of both odometry topics. It drifts, but never jumps."""

    map: str = "map"
    """The frame of the path, landmarks and mesh. Empty puts them in `frames.odom`, and leaves `map` to another node."""

    publish_tf: bool = True
    """Whether `/tf` gets map to odom and odom to base. If false, it gets neither."""

    publish_odom_tf: bool = True
    """Switch it off when another node, such as robot_localization, sends odom to base. We then send map to odom."""

    planar: bool = False
    """Whether `/tf` keeps the base at z = 0 with no roll or pitch, in `odom` and in `map`. The topics stay 3D."""

    origin: Literal["base", "imu"] = "base"
    """Where the nodes' `odom` and a new `map` begin. With `imu`, or where TF gives no base, they begin at the IMU."""

    @field_validator("odom", "map")
    @classmethod
    def _is_distinct(cls, name: str, info: ValidationInfo) -> str:
        if name in info.data.values():
            raise ValueError("each frame needs a name of its own")
        return name

    @property
    def world(self) -> str:
        return self.map or self.odom
