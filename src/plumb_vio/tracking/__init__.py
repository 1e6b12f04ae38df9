"""Points and lines followed through the images."""
