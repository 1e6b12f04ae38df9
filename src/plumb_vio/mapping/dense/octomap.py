"""The binary format of OctoMap (Hornung et al. 2013).

It has two bits for each child of each inner node of a pruned octree, depth first.
One bit says free and the other occupied; both say that the child is an inner node, and neither that it is unknown.
Here a node is two bytes, with its children's first bits and their second.
"""

import numpy as np

from plumb_vio.mapping.dense.blocks import SIDE
from plumb_vio.records import Array

_LEVELS = 16
_BLOCK_LEVELS = 3
_REACH = (1 << _LEVELS - 1) // SIDE  # blocks from the origin along each axis; what is further does not fit


def tree(blocks: Array, free: Array, occupied: Array) -> tuple[bytes, int]:
    """The data and the number of nodes, from the (n, 3) coordinates of blocks and their layers."""
    rows = np.flatnonzero(((blocks >= -_REACH) & (blocks < _REACH)).all(axis=1))
    paths, order = np.unique(_paths(blocks[rows] + _REACH), return_index=True)
    nodes = np.stack([_lowest_nodes(layers[rows[order]]) for layers in (free, occupied)])
    places = []
    written = []
    for level in range(1, _LEVELS + 1):  # upwards
        is_inner = (nodes[0] | nodes[1] != 0) & ((nodes[0] ^ nodes[1] != 255) | (nodes.min(axis=0) != 0))
        inner = np.flatnonzero(is_inner)
        below = 3 * max(_BLOCK_LEVELS - level, 0)
        own_paths = paths[inner >> below] << below | inner & (1 << below) - 1
        places.append((own_paths << 3 * level) * _LEVELS + _LEVELS - level)  # a node comes before its first child
        written.append(nodes[:, inner])
        bits = is_inner | (nodes != 0)
        if level >= _BLOCK_LEVELS:  # from here on, not all children are listed
            child = paths & 7
            (paths, parent) = np.unique(paths >> 3, return_inverse=True)
            listed = bits
            bits = np.zeros((2, 8 * len(paths)), np.bool_)
            bits[:, 8 * parent + child] = listed
        nodes = np.packbits(bits, axis=1, bitorder="little")
    firsts, seconds = np.hstack(written)[:, np.argsort(np.concatenate(places), kind="stable")]
    children = np.arange(256)[:, None] >> np.arange(8) & 1
    spread = (children @ 4 ** np.arange(8)).astype("<u2")
    count = int(children.sum(axis=1)[firsts | seconds].sum()) + (len(firsts) > 0)
    return (spread[firsts] | spread[seconds] << 1).tobytes(), count


def bt_file(blocks: Array, free: Array, occupied: Array, voxel_m: float) -> bytes:
    data, nodes = tree(blocks, free, occupied)
    return f"# Octomap OcTree binary file\nid OcTree\nsize {nodes}\nres {voxel_m}\ndata\n".encode() + data


def _paths(coordinates: Array) -> Array:
    """The children to take from the root, three bits a level."""
    paths = np.zeros(len(coordinates), np.int64)
    for bit in range(_LEVELS):
        paths |= (coordinates >> bit & 1) @ [1, 2, 4] << 3 * bit
    return paths


def _lowest_nodes(layers: Array) -> Array:
    """A byte for every 2 x 2 x 2 voxels, depth first."""
    rows = layers.view(np.uint8).reshape(-1, 4, 2, 4, 2)
    nodes = np.zeros((len(layers), 4, 4, 4), np.uint8)
    for x, y, z in np.ndindex(4, 2, 2):
        nodes[..., x] |= (rows[:, :, z, :, y] >> 2 * x & 3) << 2 * y + 4 * z
    return nodes.reshape(-1, 64)[:, np.argsort(_paths(np.indices((4, 4, 4)).reshape(3, -1)[::-1].T))].ravel()
