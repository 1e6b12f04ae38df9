"""The points, lines and planes of the window, and their observations."""
