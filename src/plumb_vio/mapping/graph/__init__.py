"""Optimization of the whole map: the pose graph and the final bundle adjustment."""
