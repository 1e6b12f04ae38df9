"""Folders and bags, in and out. The readers load when they are asked for, since the nodes need only parts of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from plumb_vio.recordings.opening import open_recording, read_truth
    from plumb_vio.recordings.recording import Recording

__all__ = ["Recording", "open_recording", "read_truth"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'recording' if name == 'Recording' else 'opening'}"), name)
