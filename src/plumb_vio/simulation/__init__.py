"""Scenes, motions and sensors, with their truth."""
