"""Settings of loop closing and of saved maps."""

from pydantic import Field

from plumb_vio.settings.group import Group


class LoopSettings(Group):
    enabled: bool = True
    """Keep a map of places, close loops in it, and find the way back into it when lost."""


class MapSettings(Group):
    load: str = ""
    """A `map.plumb` to localize in. Poses are then in its frame."""
    extend: bool = True
    """Add what this run sees to the loaded map. If false, the map is saved as it was loaded."""
    save: str = ""
    """A file to write the map to at the end, and on `save_map`. With `--out`, it is also written there."""
    save_every_s: float = Field(default=30.0, ge=0)
    """How often the `loop_closer` node saves a map that has changed, so that a crash loses little. 0 means never."""
