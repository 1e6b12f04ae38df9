"""Planes: their detection in the mesh, their fit, and the landmarks that lie on them."""
