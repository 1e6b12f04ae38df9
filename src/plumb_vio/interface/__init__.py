"""The Python interface. Import its names from `plumb_vio`."""
