"""One file for each kind of factor, and for the source that makes it."""
