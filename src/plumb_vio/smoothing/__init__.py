"""The sliding-window smoother: its factors, start and marginalization."""
