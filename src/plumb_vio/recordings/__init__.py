"""Folders and bags, in and out."""

from plumb_vio.recordings.opening import open_recording, read_truth
from plumb_vio.recordings.recording import Recording

__all__ = ["Recording", "open_recording", "read_truth"]
