"""Increments from raw IMU samples, and odometry at their rate."""
