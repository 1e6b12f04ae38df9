"""The scene as the landmarks show it: a mesh in one layer, and its planes."""
