"""Space is cut into voxels, which are stored in bricks of 8 x 8 x 8, indexed [z, y, x]."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

SIDE = 8
UNKNOWN, FREE, OCCUPIED = 0, 1, 2  # as OctoMap's files have them

_BITS = 21
_MIDDLE = 1 << (_BITS - 1)


@kernel
def key_of(x: int, y: int, z: int) -> int:
    """One integer for the brick at these integer coordinates."""
    return (z + _MIDDLE) << 2 * _BITS | (y + _MIDDLE) << _BITS | (x + _MIDDLE)


def coordinates_of(keys: Array) -> Array:
    """The (n, 3) x, y and z of bricks."""
    return (keys[:, None] >> _BITS * np.arange(3) & (1 << _BITS) - 1) - _MIDDLE
