"""Initialization: how the first window is made, with an IMU and without."""
