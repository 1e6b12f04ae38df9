"""Names the likeliest fault in a set-up, from what the tracker sees."""
