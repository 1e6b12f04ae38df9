"""The dense map: surfels and occupancy from depth images."""
