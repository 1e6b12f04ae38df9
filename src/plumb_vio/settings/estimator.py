"""Settings of the point tracker and the smoother."""

from pydantic import Field

from plumb_vio.settings.group import Group


class TrackerSettings(Group):
    max_points: int = Field(200, ge=20, le=2000)
    """Most corners followed at once."""


class SmootherSettings(Group):
    delay: int = Field(50, ge=0, le=1000)
    """Keyframes for which marginalization can be redone. 0 is plain marginalization."""
