"""Rotations, poses, lines and planes."""
