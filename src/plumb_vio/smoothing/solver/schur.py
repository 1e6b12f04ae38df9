"""The Schur complement that eliminates landmarks (Triggs et al., "Bundle adjustment: a modern synthesis", 2000).

It works on linearized residuals, whatever the kind of landmark. They come in *pairs* of rows. A landmark has one
leading pair (its depth prior, or its distance from a plane) and then one for each observation. So the leading pair of
landmark n is number `starts[n] + n`, and the pair of its observation s is number `s + n + 1`.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.intrinsics import SIZE as INTRINSICS_SIZE
from plumb_vio.compiled import kernel
from plumb_vio.geometry.matrices import invert_definite
from plumb_vio.geometry.vectors import Vector
from plumb_vio.records import Array

# The columns of a row. A leading row has its derivatives by the plane where others have those by the camera.
BY_LANDMARK = 0
LANDMARK_SIZE = 4  # a point uses three
BY_CAMERA = BY_ROTATION = BY_PLANE = 4
BY_POSITION = 7
BY_RAY = 10  # the observed one
RESIDUAL = 12
WIDTH = 13
POSE_SIZE = 6
PLANE_SIZE = 3
_GRADIENT = LANDMARK_SIZE  # the last column of a landmark's own normal equations

LOSS_SCALE = 2.0  # of the Cauchy loss, in standard deviations
UNOBSERVABLE = 1e4  # squared error given to an observation that cannot be made, such as from behind


class Rows(NamedTuple):
    pairs: Array  # (landmarks + observations, 2, WIDTH), whitened and weighted by the loss
    errors: Array  # (observations,) squared, in standard deviations


class LandmarkSteps(NamedTuple):
    """Each landmark's Gauss-Newton step while the cameras are held."""

    constrained: Array  # (n, 4) with its plane, if it has one
    free: Array  # (n, 4) from its observations alone
    covariances: Array  # (n, 4, 4) from its observations alone


@kernel
def loss_weight(squared_error: float) -> float:
    """The factor on a residual's row under the Cauchy loss (iteratively reweighted least squares)."""
    return 1.0 / np.sqrt(1.0 + squared_error / LOSS_SCALE**2)


def loss(squared_errors: Array) -> float:
    return 0.5 * LOSS_SCALE**2 * float(np.log1p(squared_errors / LOSS_SCALE**2).sum())


@kernel
def put(pairs: Array, pair: int, row: int, column: int, vector: Vector) -> None:
    """Write three columns of a row."""
    pairs[pair, row, column] = vector[0]
    pairs[pair, row, column + 1] = vector[1]
    pairs[pair, row, column + 2] = vector[2]


@kernel
def reduce(
    pairs: Array,
    by_intrinsics: Array,
    landmarks: Array,
    observations: Array,
    starts: Array,
    keyframes: int,
    damping: float,
    coplanar: bool,
    system: Array,
) -> None:
    """Add the Schur complement to the upper triangle of `system`: cameras, planes, intrinsics, and the gradient.

    A free landmark follows the cameras to where its residuals are least. With `coplanar`, one on a plane has no
    parameters: it follows to where its first observation meets the plane.
    """
    first_intrinsic = len(system) - 1 - INTRINSICS_SIZE
    normal = np.empty((LANDMARK_SIZE, LANDMARK_SIZE + 1))
    inverse = np.empty((LANDMARK_SIZE, LANDMARK_SIZE))
    mixed = np.empty((LANDMARK_SIZE, len(system)))  # the Hessian between the landmark and what it touches
    gain = np.empty((LANDMARK_SIZE, len(system)))  # how the landmark follows a step of those
    columns = np.empty(len(system), np.uint64)  # where those are in the system
    for n in range(len(landmarks)):
        first = starts[n]
        end = starts[n + 1]
        plane = landmarks[n].plane
        low = POSE_SIZE * observations[first].keyframe
        span = POSE_SIZE * (observations[end - 1].keyframe + 1) - low
        if not landmarks[n].is_triangulated or (span == POSE_SIZE and plane < 0):
            continue
        place = span + (PLANE_SIZE if plane >= 0 else 0)  # of the intrinsics in `mixed`
        count = place + INTRINSICS_SIZE + 1
        is_bound = coplanar and plane >= 0
        for j in range(count):
            columns[j] = low + j if j < span else POSE_SIZE * keyframes + PLANE_SIZE * plane + j - span
            for i in range(LANDMARK_SIZE):
                mixed[i, j] = 0.0
        for j in range(place, count):
            columns[j] = first_intrinsic + j - place
        _clear(normal, damping)
        for s in range(first - 1, end):
            pair = s + n + 1
            _accumulate(pairs, pair, normal)
            if s >= first:
                column = POSE_SIZE * observations[s].keyframe
                _add_block(pairs, pair, POSE_SIZE, np.uint64(column - low), np.uint64(column), mixed, system)
                _add_intrinsics(pairs, pair, by_intrinsics[s], np.uint64(place), np.uint64(column), mixed, system)
            elif plane >= 0:
                _add_block(pairs, pair, PLANE_SIZE, np.uint64(span), columns[span], mixed, system)
            for i in range(LANDMARK_SIZE):
                mixed[i, count - 1] = normal[i, _GRADIENT]
            if s == (first if is_bound else end - 1):
                _solve(normal, inverse, mixed, 0, count, gain)
        _add_product(mixed, gain, columns, span, count, system)
        if is_bound:  # away from the least residuals, the landmark's own terms do not cancel
            for i in range(LANDMARK_SIZE):
                for k in range(LANDMARK_SIZE):
                    for j in range(count):
                        mixed[i, j] += normal[i, k] * gain[k, j]
            _add_product(gain, mixed, columns, span, count, system)


@kernel
def landmark_steps(
    pairs: Array, landmarks: Array, starts: Array, damping: float, coplanar: bool
) -> tuple[Array, Array, Array]:
    """The fields of `LandmarkSteps`."""
    constrained = np.zeros((len(landmarks), LANDMARK_SIZE))
    free = np.zeros((len(landmarks), LANDMARK_SIZE))
    covariances = np.zeros((len(landmarks), LANDMARK_SIZE, LANDMARK_SIZE))
    normal = np.empty((LANDMARK_SIZE, LANDMARK_SIZE + 1))
    inverse = np.empty((LANDMARK_SIZE, LANDMARK_SIZE))
    step = np.empty((LANDMARK_SIZE, 1))
    for n in range(len(landmarks)):
        if not landmarks[n].is_triangulated:
            continue
        leading = starts[n] + n
        is_on_plane = landmarks[n].plane >= 0
        _clear(normal, damping)
        for pair in range(leading + (1 if is_on_plane else 0), starts[n + 1] + n + 1):
            _accumulate(pairs, pair, normal)
        _solve(normal, covariances[n], normal, _GRADIENT, 1, step)
        for i in range(LANDMARK_SIZE):
            free[n, i] = step[i, 0]
        if is_on_plane:
            if coplanar:
                _clear(normal, damping)
                _accumulate(pairs, leading + 1, normal)
            _accumulate(pairs, leading, normal)
            _solve(normal, inverse, normal, _GRADIENT, 1, step)
        for i in range(LANDMARK_SIZE):
            constrained[n, i] = step[i, 0]
    return constrained, free, covariances


@kernel
def _clear(normal: Array, damping: float) -> None:
    for i in range(LANDMARK_SIZE):
        for j in range(LANDMARK_SIZE + 1):
            normal[i, j] = damping if i == j else 0.0


@kernel
def _accumulate(pairs: Array, pair: int, normal: Array) -> None:
    """Add a pair to a landmark's own normal equations."""
    for i in range(LANDMARK_SIZE):
        a = pairs[pair, 0, i]
        b = pairs[pair, 1, i]
        for j in range(LANDMARK_SIZE):
            normal[i, j] += a * pairs[pair, 0, j] + b * pairs[pair, 1, j]
        normal[i, _GRADIENT] += a * pairs[pair, 0, RESIDUAL] + b * pairs[pair, 1, RESIDUAL]


@kernel
def _add_block(
    pairs: Array, pair: int, width: int, place: np.uint64, column: np.uint64, mixed: Array, system: Array
) -> None:
    """Add a pair's terms in one camera or plane, which begins at `place` in `mixed` and at `column` in `system`."""
    for i in range(width):
        a = pairs[pair, 0, BY_CAMERA + i]
        b = pairs[pair, 1, BY_CAMERA + i]
        k = np.uint64(i)
        for j in range(LANDMARK_SIZE):
            mixed[j, place + k] += a * pairs[pair, 0, j] + b * pairs[pair, 1, j]
        for j in range(width):
            product = a * pairs[pair, 0, BY_CAMERA + j] + b * pairs[pair, 1, BY_CAMERA + j]
            system[column + k, column + np.uint64(j)] += product
        system[column + k, system.shape[1] - 1] += a * pairs[pair, 0, RESIDUAL] + b * pairs[pair, 1, RESIDUAL]


@kernel
def _add_intrinsics(
    pairs: Array, pair: int, rows: Array, place: np.uint64, camera: np.uint64, mixed: Array, system: Array
) -> None:
    """Add an observation's terms in the intrinsics, which begin at `place` in `mixed`. `rows` are its derivatives."""
    first = np.uint64(len(system) - 1 - INTRINSICS_SIZE)
    for i in range(LANDMARK_SIZE):
        for j in range(INTRINSICS_SIZE):
            mixed[i, place + np.uint64(j)] += pairs[pair, 0, i] * rows[0, j] + pairs[pair, 1, i] * rows[1, j]
    for i in range(POSE_SIZE):
        a = pairs[pair, 0, BY_CAMERA + i]
        b = pairs[pair, 1, BY_CAMERA + i]
        for j in range(INTRINSICS_SIZE):
            system[camera + np.uint64(i), first + np.uint64(j)] += a * rows[0, j] + b * rows[1, j]
    for i in range(INTRINSICS_SIZE):
        a = rows[0, i]
        b = rows[1, i]
        row = first + np.uint64(i)
        for j in range(i, INTRINSICS_SIZE):
            system[row, first + np.uint64(j)] += a * rows[0, j] + b * rows[1, j]
        system[row, system.shape[1] - 1] += a * pairs[pair, 0, RESIDUAL] + b * pairs[pair, 1, RESIDUAL]


@kernel
def _solve(normal: Array, inverse: Array, right: Array, first: int, count: int, out: Array) -> None:
    """out = -normal^-1 right, for `count` columns of `right` from `first` on. It also fills `inverse`."""
    for i in range(LANDMARK_SIZE):
        for j in range(LANDMARK_SIZE):
            inverse[i, j] = normal[i, j]
    invert_definite(inverse)
    for i in range(LANDMARK_SIZE):
        a, b, c, d = inverse[i, 0], inverse[i, 1], inverse[i, 2], inverse[i, 3]
        for j in range(count):
            k = np.uint64(first + j)
            out[i, j] = -(a * right[0, k] + b * right[1, k] + c * right[2, k] + d * right[3, k])


@kernel
def _add_product(left: Array, right: Array, columns: Array, span: int, count: int, system: Array) -> None:
    """system += left' right on and above the diagonal. The first `span` of the `count` columns are consecutive."""
    for i in range(count):
        a, b, c, d = left[0, i], left[1, i], left[2, i], left[3, i]
        row = system[columns[i]]
        for j in range(np.uint64(i), np.uint64(span)):
            row[columns[0] + j] += a * right[0, j] + b * right[1, j] + c * right[2, j] + d * right[3, j]
        for k in range(np.uint64(max(i, span)), np.uint64(count)):
            row[columns[k]] += a * right[0, k] + b * right[1, k] + c * right[2, k] + d * right[3, k]
