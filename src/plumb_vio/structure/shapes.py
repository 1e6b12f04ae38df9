"""What the mesh detector hands out for drawing and saving."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array

NO_PLANE = -1


@dataclass(frozen=True)
class Mesh:
    vertices: Array  # (v, 3) in the world
    triangles: Array  # (t, 3) indices, counter-clockwise from the side that was seen
    plane_ids: Array  # (t,) NO_PLANE for none


@dataclass(frozen=True)
class Landmarks:
    points: Array  # (n, 3)
    lines: Array  # (m, endpoint, 3)


def plane_colours(ids: Array) -> Array:
    """One (n, 3) 8-bit RGB colour an id, the same in every run; grey for NO_PLANE."""
    ids = np.asarray(ids).reshape(-1, 1)
    hues = 0.6 + 0.381966 * ids  # steps of the golden angle keep any few ids far apart
    colours = 160.0 + 85.0 * np.cos(2.0 * np.pi * (hues - np.arange(3) / 3.0))
    return np.where(ids == NO_PLANE, 170.0, colours).astype(np.uint8)
