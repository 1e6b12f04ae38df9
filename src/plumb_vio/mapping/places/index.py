"""An incremental index of binary descriptors, for place recognition without a trained vocabulary.

It is a hierarchical clustering tree (Muja and Lowe 2012) whose leaves split when they are full, as in iBoW-LCD
(Garcia-Fidalgo and Ortiz 2018). A query is a beam search.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.mapping.places.descriptors import BITS, WORDS, distance
from plumb_vio.records import Array

BRANCHES = 8
LEAF = 96  # most descriptors in a leaf
BEAM = 6  # a query follows this many branches at each level, so its cost grows with the logarithm of the size
NEIGHBOURS = 4

_CHILD, _SLOT, _COUNT = range(
    3
)  # a node's first child (0 for a leaf); a leaf's place among the descriptors, and how many


class DescriptorTree:
    def __init__(self) -> None:
        self._nodes = np.zeros((1, 3), np.int64)
        self._centres = np.zeros((1, WORDS), np.uint64)
        self._descriptors = np.zeros((LEAF, WORDS), np.uint64)
        self._owners = np.zeros(LEAF, np.int32)
        self._node_count = self._leaf_count = 1

    def add(self, descriptors: Array, owners: Array) -> None:
        descriptors = np.ascontiguousarray(descriptors)
        owners = owners.astype(np.int32)
        done = 0
        while done < len(descriptors):
            done, full = _insert(self._nodes, self._centres, self._descriptors, self._owners, descriptors, owners, done)
            if full >= 0:
                self._split(full)

    def nearest(self, descriptors: Array) -> tuple[Array, Array, int]:
        """The (n, NEIGHBOURS) owners of the closest descriptors, -1 for none; their distances; comparisons made."""
        return _search(self._nodes, self._centres, self._descriptors, self._owners, np.ascontiguousarray(descriptors))

    def renumber(self, owners: Array) -> None:
        """Give each owner the number at its place in this array."""
        self._owners[:] = owners.take(self._owners, mode="clip")  # unused places hold any number

    def _split(self, node: int) -> None:
        first = self._node_count
        start = self._nodes[node, _SLOT]
        descriptors = self._descriptors[start : start + LEAF].copy()
        owners = self._owners[start : start + LEAF].copy()
        starts = np.append(start, LEAF * (self._leaf_count + np.arange(BRANCHES - 1)))
        self._node_count += BRANCHES
        self._leaf_count += BRANCHES - 1
        self._nodes, self._centres = (_at_least(rows, self._node_count) for rows in (self._nodes, self._centres))
        self._descriptors, self._owners = (
            _at_least(rows, LEAF * self._leaf_count) for rows in (self._descriptors, self._owners)
        )
        self._centres[first : first + BRANCHES], groups = _clusters(descriptors)
        self._nodes[node, _CHILD] = first
        for group, start in enumerate(starts):
            members = np.flatnonzero(groups == group)[: LEAF // 2]  # more than that are all alike, and tell nothing
            self._nodes[first + group] = 0, start, len(members)
            self._descriptors[start : start + len(members)] = descriptors[members]
            self._owners[start : start + len(members)] = owners[members]


def _at_least(rows: Array, count: int) -> Array:
    return (
        rows
        if count <= len(rows)
        else np.concatenate((rows, np.zeros((count // 2 + LEAF * BRANCHES, *rows.shape[1:]), rows.dtype)))
    )


def _clusters(descriptors: Array) -> tuple[Array, Array]:
    """Centres by majority vote, and each descriptor's nearest one."""
    signs = 2.0 * np.unpackbits(descriptors.view(np.uint8), axis=1).astype(np.float32) - 1.0
    centres = signs[:: LEAF // BRANCHES]
    for _ in range(2):
        members = (signs @ centres.T).argmax(axis=1) == np.arange(BRANCHES)[:, None]
        centres = np.sign(members @ signs + 0.5 * centres)
    return np.packbits(centres > 0, axis=1).view(np.uint64), (signs @ centres.T).argmax(axis=1)


@kernel
def _insert(
    nodes: Array, centres: Array, descriptors: Array, owners: Array, new: Array, new_owners: Array, first: int
) -> tuple[int, int]:
    """Add descriptors from `first` on until a leaf is full. Returns how many are done, and that leaf or -1."""
    for n in range(first, len(new)):
        node = 0
        while nodes[node, _CHILD] > 0:
            first_child = nodes[node, _CHILD]
            least = BITS + 1
            for child in range(first_child, first_child + BRANCHES):
                bits = distance(new, n, centres, child)
                if bits < least:
                    node = child
                    least = bits
        at = nodes[node, _SLOT] + nodes[node, _COUNT]
        for word in range(WORDS):
            descriptors[at, word] = new[n, word]
        owners[at] = new_owners[n]
        nodes[node, _COUNT] += 1
        if nodes[node, _COUNT] == LEAF:
            return n + 1, node
    return len(new), -1


@kernel
def _rank(best: Array, entry: int) -> None:
    """Put an entry among the least ones, which ascend. It is less than the last."""
    at = len(best) - 1
    while at > 0 and best[at - 1] > entry:
        best[at] = best[at - 1]
        at -= 1
    best[at] = entry


@kernel
def _search(nodes: Array, centres: Array, descriptors: Array, owners: Array, wanted: Array) -> tuple[Array, Array, int]:
    """Entries hold a distance in their upper half and a number in their lower, so that they sort by distance."""
    found = np.empty((len(wanted), NEIGHBOURS), np.int64)
    distances = np.empty((len(wanted), NEIGHBOURS), np.int64)
    beam = np.empty(BEAM, np.int64)
    ahead = np.empty(BEAM, np.int64)
    best = np.empty(NEIGHBOURS, np.int64)
    nothing = (BITS + 1) << 32
    comparisons = 0
    for n in range(len(wanted)):
        for k in range(BEAM):
            beam[k] = nothing if k else 0
        for k in range(NEIGHBOURS):
            best[k] = nothing
        while beam[0] < nothing:
            for k in range(BEAM):
                ahead[k] = nothing
            for k in range(BEAM):
                if beam[k] == nothing:
                    break
                node = beam[k] & 0xFFFFFFFF
                first_child = nodes[node, _CHILD]
                start = nodes[node, _SLOT]
                if first_child > 0:
                    comparisons += BRANCHES
                    for child in range(first_child, first_child + BRANCHES):
                        entry = distance(wanted, n, centres, child) << 32 | child
                        if entry < ahead[-1]:
                            _rank(ahead, entry)
                else:
                    comparisons += nodes[node, _COUNT]
                    for at in range(start, start + nodes[node, _COUNT]):
                        entry = distance(wanted, n, descriptors, at) << 32 | at
                        if entry < best[-1]:
                            _rank(best, entry)
            beam, ahead = ahead, beam
        for k in range(NEIGHBOURS):
            found[n, k] = owners[best[k] & 0xFFFFFFFF] if best[k] < nothing else -1
            distances[n, k] = best[k] >> 32
    return found, distances, comparisons
