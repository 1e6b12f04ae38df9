"""Place recognition and loop verification: descriptors, their index, matching, and the camera's pose from matches."""
