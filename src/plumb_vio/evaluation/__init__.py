"""Errors against the truth, and the report."""
