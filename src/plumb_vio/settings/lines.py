"""Settings of the line tracker."""

from typing import Literal

from pydantic import Field

from plumb_vio.settings.group import Group

DetectorName = Literal["edlines", "fld", "lsd", "opencv_lsd"]


class LineSettings(Group):
    enabled: bool = True
    """Track straight edges and use them in the odometry and the mesh."""
    detector: DetectorName = "edlines"
    """What proposes new lines: OpenCV's EDLines or FLD, LSD through pytlsd, or OpenCV's LSD."""
    max_lines: int = Field(default=40, ge=1, le=500)
    """Most lines followed at once. Where corners are plentiful, half as many are kept."""
