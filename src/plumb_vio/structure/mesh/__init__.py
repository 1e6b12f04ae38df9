"""The triangle mesh over the landmarks, kept in one layer."""
