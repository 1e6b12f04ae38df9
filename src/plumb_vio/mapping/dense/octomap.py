"""OctoMap's binary format: two bits for each child of each inner node of a pruned octree, depth first."""

import numpy as np

from plumb_vio.mapping.dense.bricks import FREE, OCCUPIED, SIDE, UNKNOWN
from plumb_vio.records import Array

_LEVELS, _BRICK_LEVELS = 16, 3
_INNER = 3
_ALL = 0x0101010101010101  # times a state: eight children that have it

REACH_VOXELS = 1 << (_LEVELS - 1)  # from the origin, along each axis


def tree(bricks: Array, voxels: Array) -> tuple[bytes, int]:
    """The data and the number of nodes, from (n, 3) coordinates of bricks and the (n, 512) states of their voxels."""
    shifted = bricks + REACH_VOXELS // SIDE
    within = np.flatnonzero(((shifted >= 0) & (shifted < 2 * REACH_VOXELS // SIDE)).all(axis=1))
    paths = _paths(shifted[within])
    order = np.argsort(paths)
    in_brick = np.argsort(_paths(np.indices((SIDE,) * 3).reshape(3, -1)[::-1].T))
    paths, states = paths[order], voxels[within[order]].take(in_brick, axis=1)
    places, nodes = [], []
    for level in range(1, _LEVELS + 1):  # upwards, from the voxels' parents
        below = max(_BRICK_LEVELS - level, 0)  # levels between these nodes and their bricks
        if level <= _BRICK_LEVELS:
            children = states.reshape(-1, 8)
        else:
            child, (paths, parent) = paths & 7, np.unique(paths >> 3, return_inverse=True)
            children = np.zeros((len(paths), 8), np.uint8)
            children[parent, child] = states
        states = _pruned(children)
        inner = np.flatnonzero(states == _INNER)
        own_paths = paths[inner >> 3 * below] << 3 * below | inner & (8**below - 1)
        places.append((own_paths << 3 * level) * _LEVELS + _LEVELS - level)  # a node comes before its first child
        nodes.append(children[inner])
    children = np.concatenate(nodes)[np.argsort(np.concatenate(places), kind="stable")].reshape(-1, 4)
    data = children[:, 0] | children[:, 1] << 2 | children[:, 2] << 4 | children[:, 3] << 6
    return data.tobytes(), int(np.count_nonzero(children)) + (len(children) > 0)


def bt_file(bricks: Array, voxels: Array, voxel_m: float) -> bytes:
    data, nodes = tree(bricks, voxels)
    return f"# Octomap OcTree binary file\nid OcTree\nsize {nodes}\nres {voxel_m}\ndata\n".encode() + data


def _paths(coordinates: Array) -> Array:
    """The children to take from the root, three bits a level."""
    paths = np.zeros(len(coordinates), np.int64)
    for bit in range(_LEVELS):
        paths |= (coordinates >> bit & 1) @ [1, 2, 4] << 3 * bit
    return paths


def _pruned(children: Array) -> Array:
    """The states of nodes with (n, 8) children: a leaf where all are alike."""
    together, states = children.view(np.uint64)[:, 0], np.full(len(children), _INNER, np.uint8)
    for state in (UNKNOWN, FREE, OCCUPIED):
        states[together == state * _ALL] = state
    return states
