"""The files of a run, the same from `run`, `replay` and `live`."""
