"""Voxel blocks of 8 x 8 x 8, found by a key as in voxel hashing (Niessner et al. 2013).

A set of a block's voxels is eight *layers* from the bottom up: 64-bit words whose bit 8 y + x is that voxel.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

SIDE = 8

_BITS = 21
_MIDDLE = 1 << (_BITS - 1)


@kernel
def key_of(x: int, y: int, z: int) -> int:
    """One integer for the block at these integer coordinates."""
    return (z + _MIDDLE) << 2 * _BITS | (y + _MIDDLE) << _BITS | (x + _MIDDLE)


def keys_of(coordinates: Array) -> Array:
    """`key_of` for (..., 3) coordinates."""
    return ((coordinates + _MIDDLE) << _BITS * np.arange(3)).sum(axis=-1)


def coordinates_of(keys: Array) -> Array:
    """The (n, 3) x, y and z of blocks."""
    return (keys[:, None] >> _BITS * np.arange(3) & (1 << _BITS) - 1) - _MIDDLE


def packed(is_in: Array) -> Array:
    """(..., k) layers from (..., 64 k) truth values."""
    return np.packbits(is_in, axis=-1, bitorder="little").view("<u8")


def unpacked(layers: Array) -> Array:
    return np.unpackbits(layers.view(np.uint8), axis=-1, bitorder="little")
