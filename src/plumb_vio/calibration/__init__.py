"""Camera models, the rig, and its files."""
