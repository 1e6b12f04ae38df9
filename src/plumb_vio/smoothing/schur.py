"""Eliminating landmarks of any kind from their linearized rows.

Rows come in *pairs*. A landmark has one leading pair (its prior, or its tie to a plane) and then one for each
observation. A row holds its derivatives by the landmark (4) and by one camera or plane (6), and its residual.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.records import Array

WIDTH, BLOCK, RESIDUAL = 11, 4, 10
LOSS_SCALE = 2.0  # of the Cauchy loss, in standard deviations
UNSEEN = 1e4  # squared error given to an observation that cannot be made, such as from behind


class Rows(NamedTuple):
    pairs: Array  # (landmarks + observations, 2, WIDTH), whitened and weighted by the loss
    errors: Array  # (observations,) squared, in standard deviations


@kernel
def loss_weight(squared_error: float) -> float:
    return 1.0 / np.sqrt(1.0 + squared_error / LOSS_SCALE**2)


def loss(squared_errors: Array) -> float:
    return 0.5 * LOSS_SCALE**2 * float(np.log1p(squared_errors / LOSS_SCALE**2).sum())


@kernel
def _accumulate(pairs: Array, pair: int, normal: Array) -> None:
    """Add a pair to a landmark's own normal equations, (4, 5) with the gradient last."""
    for i in range(4):
        a, b = pairs[pair, 0, i], pairs[pair, 1, i]
        for j in range(4):
            normal[i, j] += a * pairs[pair, 0, j] + b * pairs[pair, 1, j]
        normal[i, 4] += a * pairs[pair, 0, RESIDUAL] + b * pairs[pair, 1, RESIDUAL]


@kernel
def _clear(normal: Array, damping: float) -> None:
    for i in range(4):
        for j in range(5):
            normal[i, j] = damping if i == j else 0.0


@kernel
def _solve(normal: Array, inverse: Array, right: Array, first: int, count: int, out: Array) -> None:
    """out = -normal^-1 right, for `count` columns of `right` from `first` on. Leaves the inverse."""
    for i in range(4):
        for j in range(4):
            inverse[i, j] = normal[i, j]
    invert_definite(inverse)
    for i in range(4):
        a, b, c, d = inverse[i, 0], inverse[i, 1], inverse[i, 2], inverse[i, 3]
        for j in range(count):
            k = np.uint64(first + j)
            out[i, j] = -(a * right[0, k] + b * right[1, k] + c * right[2, k] + d * right[3, k])


@kernel
def _add_product(left: Array, right: Array, index: Array, span: int, count: int, system: Array) -> None:
    """system += left' right on and above the diagonal. The first `span` of the `count` columns are consecutive."""
    for i in range(count):
        a, b, c, d, row = left[0, i], left[1, i], left[2, i], left[3, i], system[index[i]]
        for j in range(np.uint64(i), np.uint64(span)):
            row[index[0] + j] += a * right[0, j] + b * right[1, j] + c * right[2, j] + d * right[3, j]
        for k in range(max(i, span), count):
            row[index[k]] += a * right[0, k] + b * right[1, k] + c * right[2, k] + d * right[3, k]


@kernel
def reduce(
    pairs: Array, marks: Array, sights: Array, starts: Array, views: int, damping: float, coplanar: bool, system: Array
) -> None:
    """Add the Schur complement to the upper triangle of `system`: cameras, planes, and the gradient as last column.

    A free landmark follows the cameras to where its residuals are least. With `coplanar`, one on a plane has no
    parameters: it follows to where its first observation meets the plane.
    """
    last = len(system) - 1
    normal, inverse = np.empty((4, 5)), np.empty((4, 4))
    mixed, follow, index = np.empty((4, last + 1)), np.empty((4, last + 1)), np.empty(last + 1, np.uint64)
    for mark in range(len(marks)):
        first, end, plane = starts[mark], starts[mark + 1], marks[mark].plane
        low = 6 * sights[first]["view"]
        span = 6 * sights[end - 1]["view"] + 6 - low
        if not marks[mark].placed or (span == 6 and plane < 0):
            continue
        count, bound = span + (4 if plane >= 0 else 1), coplanar and plane >= 0
        for j in range(count):
            index[j] = low + j if j < span else 6 * views + 3 * plane + j - span
            mixed[0, j] = mixed[1, j] = mixed[2, j] = mixed[3, j] = 0.0
        index[count - 1] = last
        _clear(normal, damping)
        for sight in range(first - 1, end):
            pair = sight + mark + 1
            _accumulate(pairs, pair, normal)
            if sight >= first:
                column = 6 * sights[sight]["view"]
                _add_block(pairs, pair, 6, np.uint64(column - low), np.uint64(column), mixed, system)
            elif plane >= 0:
                _add_block(pairs, pair, 3, np.uint64(span), index[span], mixed, system)
            for i in range(4):
                mixed[i, count - 1] = normal[i, 4]
            if sight == (first if bound else end - 1):
                _solve(normal, inverse, mixed, 0, count, follow)
        _add_product(mixed, follow, index, span, count, system)
        if bound:  # away from the least residuals, the landmark's own terms do not cancel
            for i in range(4):
                for k in range(4):
                    for j in range(count):
                        mixed[i, j] += normal[i, k] * follow[k, j]
            _add_product(follow, mixed, index, span, count, system)


@kernel
def _add_block(
    pairs: Array, pair: int, width: int, place: np.uint64, column: np.uint64, mixed: Array, system: Array
) -> None:
    for i in range(width):
        a, b, k = pairs[pair, 0, BLOCK + i], pairs[pair, 1, BLOCK + i], np.uint64(i)
        for j in range(4):
            mixed[j, place + k] += a * pairs[pair, 0, j] + b * pairs[pair, 1, j]
        for j in range(width):
            system[column + k, column + np.uint64(j)] += a * pairs[pair, 0, BLOCK + j] + b * pairs[pair, 1, BLOCK + j]
        system[column + k, system.shape[1] - 1] += a * pairs[pair, 0, RESIDUAL] + b * pairs[pair, 1, RESIDUAL]


@kernel
def landmark_steps(pairs: Array, marks: Array, starts: Array, damping: float, coplanar: bool) -> tuple[Array, Array]:
    """With the cameras held: each landmark's step (n, 2, 4), as it is and as if off any plane; and its covariance
    (n, 4, 4) off any plane."""
    steps, covariances = np.zeros((len(marks), 2, 4)), np.zeros((len(marks), 4, 4))
    normal, inverse, step = np.empty((4, 5)), np.empty((4, 4)), np.empty((4, 1))
    for mark in range(len(marks)):
        if not marks[mark].placed:
            continue
        lead, tied = starts[mark] + mark, marks[mark].plane >= 0
        _clear(normal, damping)
        for pair in range(lead + (1 if tied else 0), starts[mark + 1] + mark + 1):
            _accumulate(pairs, pair, normal)
        _solve(normal, covariances[mark], normal, 4, 1, step)
        for i in range(4):
            steps[mark, 0, i] = steps[mark, 1, i] = step[i, 0]
        if tied:
            if coplanar:
                _clear(normal, damping)
                _accumulate(pairs, lead + 1, normal)
            _accumulate(pairs, lead, normal)
            _solve(normal, inverse, normal, 4, 1, step)
            for i in range(4):
                steps[mark, 0, i] = step[i, 0]
    return steps, covariances
