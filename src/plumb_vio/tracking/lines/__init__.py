"""Straight edges: detected on keyframes, followed in between, and fitted to the image in every frame."""
