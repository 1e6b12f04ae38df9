"""What outlasts the window: places, loops, saved maps, surfels and occupancy."""
