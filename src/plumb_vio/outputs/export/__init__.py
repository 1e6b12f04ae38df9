"""A finished run, as the files that other tools read. `formats.py` lists them."""
