"""Corners: detected on keyframes, tracked by KLT, and matched in the right image."""
