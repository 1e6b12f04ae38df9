"""Settings of loop closing and of saved maps."""

import math

from pydantic import Field, ValidationInfo, field_validator

from plumb_vio.settings.group import Group


class LoopSettings(Group):
    enabled: bool = True
    """Keep a map of places, close loops in it, and find the way back into it when lost."""
    drift_gate: float = Field(default=1.0, gt=0.0, le=1000.0)
    """A factor on the drift that a loop may correct. At 1 that is 2% of the path with stereo or depth and an IMU.
    Raise it if true loops are refused, and lower it where places look alike."""
    max_tilt_rad: float = Field(default=0.06, gt=0.0, le=3.2)
    """With an IMU, a loop is refused if it disagrees with gravity by more than this."""


class MapSettings(Group):
    load: str = ""
    """A `map.plumb` to localize in. Poses are then in its frame."""
    extend: bool = True
    """Update the loaded map with what this run sees. If false, the run only localizes, and the map stays as it was."""
    initial_pose: str = ""
    """Where the robot starts in the loaded map, such as its dock: `"x y yaw"`, in metres and radians."""
    max_views: int = Field(default=10_000, ge=10)
    """The most keyframes that the map keeps. Beyond that it takes in no new places."""
    save: str = ""
    """A file to write the map to at the end, and on `save_map`. With `--out`, it is also written there."""
    save_every_s: float = Field(default=30.0, ge=0)
    """How often the `loop_closer` node saves a map that has changed, so that a crash loses little. 0 means never."""

    @field_validator("initial_pose", mode="before")
    @classmethod
    def _is_three_numbers(cls, value: object, info: ValidationInfo) -> str:
        words = (
            map(str, value) if isinstance(value, list | tuple) else str(value).strip("[]()").replace(",", " ").split()
        )
        try:
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = [math.nan]
        if len(numbers) not in (0, 3) or not all(map(math.isfinite, numbers)):
            raise ValueError('it must be three numbers, "x y yaw", in metres and radians')
        if numbers and not info.data.get("load"):
            raise ValueError("it needs a map to lie in, so set map.load too")
        return " ".join(map(repr, numbers))
