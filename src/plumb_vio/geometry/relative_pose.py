"""The relative pose of two views, up to scale, from the bearings of the points that both see.

The residual is each point's angle from its epipolar plane, so it serves any lens. `fit_relative_pose` is locally
optimized RANSAC (Chum, Matas and Kittler, 2003), whose five-point hypotheses are solved by Gauss-Newton from a guess of
the rotation (Helmke et al., 2007). *Pairs* are (2, n, 3) arrays: the old bearings, then the new ones.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import Array, exp, product
from plumb_vio.geometry.vectors import Vector, blend, cross, dot, scaled

OLD, NEW = range(2)
SAMPLE_SIZE = 5
_UNKNOWNS = 6  # a rotation vector, and a change of the translation's direction
_MIN_HYPOTHESES = 12
_MAX_HYPOTHESES = 150
_CONFIDENCE = 0.995
_SOLVED_SHARE = 0.5  # of the samples without an outlier, from which Gauss-Newton finds the true pose


@kernel
def _rotated(r: Array, pairs: Array, n: int) -> Vector:
    x, y, z = pairs[OLD, n, 0], pairs[OLD, n, 1], pairs[OLD, n, 2]
    return (
        r[0, 0] * x + r[0, 1] * y + r[0, 2] * z,
        r[1, 0] * x + r[1, 1] * y + r[1, 2] * z,
        r[2, 0] * x + r[2, 1] * y + r[2, 2] * z,
    )


@kernel
def _epipolar_axes(t: Array, pairs: Array, n: int) -> tuple[Vector, Vector, float]:
    """At a new bearing: the way that translation moves it, its epipolar plane's normal, and what normalized both."""
    bearing = pairs[NEW, n, 0], pairs[NEW, n, 1], pairs[NEW, n, 2]
    along = blend(1.0, (t[0], t[1], t[2]), -dot(bearing, (t[0], t[1], t[2])), bearing)
    scale = 1.0 / np.sqrt(dot(along, along) + 1e-4)
    return scaled(scale, along), scaled(scale, cross(bearing, along)), scale


@kernel
def measure(pairs: Array, new_R_old: Array, t: Array, errors: Array, parallaxes: Array) -> None:
    """Fill in each point's angles across and along its epipolar plane. The second is positive in front of the camera.

    `t` is the unit translation of new_T_old.
    """
    for n in range(pairs.shape[1]):
        rotated = _rotated(new_R_old, pairs, n)
        along, normal, _ = _epipolar_axes(t, pairs, n)
        errors[n] = dot(rotated, normal)
        parallaxes[n] = -dot(rotated, along)


@kernel
def gauss_newton_step(pairs: Array, new_R_old: Array, t: Array, tolerance: float, damping: float) -> Array:
    """One step under Cauchy's loss of scale `tolerance`. Moves `t` in place, and returns the new rotation."""
    system = np.zeros((_UNKNOWNS, _UNKNOWNS + 1))  # the last column is the right-hand side
    for n in range(pairs.shape[1]):
        rotated = _rotated(new_R_old, pairs, n)
        along, normal, scale = _epipolar_axes(t, pairs, n)
        error = dot(rotated, normal)
        row = (*cross(rotated, normal), *scaled(-dot(rotated, along) * scale, normal), -error)
        weight = tolerance * tolerance / (tolerance * tolerance + error * error)
        for i in range(_UNKNOWNS):
            for j in range(_UNKNOWNS + 1):
                system[i, j] += weight * row[i] * row[j]
    step = _solve(system, damping)
    length = np.sqrt((t[0] + step[3]) ** 2 + (t[1] + step[4]) ** 2 + (t[2] + step[5]) ** 2)
    for i in range(3):
        t[i] = (t[i] + step[3 + i]) / length
    return product(exp(step), new_R_old)


@kernel
def _solve(system: Array, damping: float) -> Array:
    """Gauss-Jordan elimination of damped normal equations."""
    for i in range(_UNKNOWNS):
        system[i, i] += damping
        for k in range(_UNKNOWNS):
            factor = 0.0 if k == i else system[k, i] / system[i, i]
            for j in range(_UNKNOWNS + 1):
                system[k, j] -= factor * system[i, j]
    step = np.empty(_UNKNOWNS)
    for i in range(_UNKNOWNS):
        step[i] = system[i, _UNKNOWNS] / system[i, i]
    return step


@kernel
def _outlier_count(
    pairs: Array, new_R_old: Array, t: Array, tolerance: float, errors: Array, parallaxes: Array
) -> float:
    """MSAC's cost. Points behind the camera are outliers too (cheirality), and `t` is turned to make them fewest."""
    measure(pairs, new_R_old, t, errors, parallaxes)
    forwards = backwards = 0.0
    for n in range(len(errors)):
        across = (errors[n] / tolerance) ** 2
        along = (0.5 * parallaxes[n] / tolerance) ** 2
        forwards += min(across + (along if parallaxes[n] < 0.0 else 0.0), 1.0)
        backwards += min(across + (along if parallaxes[n] > 0.0 else 0.0), 1.0)
    if backwards < forwards:
        for i in range(3):
            t[i] = -t[i]
    return min(forwards, backwards)


@kernel
def _hypothesis(sample: Array, new_R_old: Array, t: Array, tolerance: float) -> Array:
    """The pose that fits a sample. The first guess of `t` lies in the epipolar planes of two of its points."""
    first = cross(_rotated(new_R_old, sample, 0), (sample[NEW, 0, 0], sample[NEW, 0, 1], sample[NEW, 0, 2]))
    second = cross(_rotated(new_R_old, sample, 1), (sample[NEW, 1, 0], sample[NEW, 1, 1], sample[NEW, 1, 2]))
    x, y, z = cross(first, second)
    length = np.sqrt(x * x + y * y + z * z)
    t[0], t[1], t[2] = (x / length, y / length, z / length) if length > 1e-30 else (0.0, 0.0, 1.0)
    for _ in range(4):
        new_R_old = gauss_newton_step(sample, new_R_old, t, 1.0, 0.1 * tolerance * tolerance)
    return new_R_old


@kernel
def fit_relative_pose(pairs: Array, guess: Array, tolerance: float) -> tuple[Array, Array, Array, Array]:
    """The new_R_old and unit translation that most pairs fit within `tolerance`, and what `measure` gives for them.

    `guess` is the rotation to within some degrees. The same input gives the same result.
    """
    count = pairs.shape[1]
    errors = np.empty(count)
    parallaxes = np.empty(count)
    sample = np.empty((2, SAMPLE_SIZE, 3))
    best_R = guess
    best_t = np.zeros(3)
    best_cost = best_raw_cost = np.inf
    seed = 1
    for tried in range(_MAX_HYPOTHESES):
        clean_chance = _SOLVED_SHARE * max(1.0 - best_cost / count, 0.0) ** SAMPLE_SIZE
        if tried >= _MIN_HYPOTHESES and (1.0 - clean_chance) ** tried < 1.0 - _CONFIDENCE:
            break
        for k in range(SAMPLE_SIZE):
            seed = seed * 48271 % 2147483647  # Park and Miller's generator
            for i in range(3):
                sample[OLD, k, i], sample[NEW, k, i] = pairs[OLD, seed % count, i], pairs[NEW, seed % count, i]
        t = np.empty(3)
        new_R_old = _hypothesis(sample, guess, t, tolerance)
        cost = _outlier_count(pairs, new_R_old, t, 2.0 * tolerance, errors, parallaxes)
        if not cost < best_raw_cost:
            continue
        best_raw_cost = cost
        for scale in (1.0, 0.5, 0.3, 0.3):
            new_R_old = gauss_newton_step(pairs, new_R_old, t, scale * tolerance, tolerance * tolerance)
        cost = _outlier_count(pairs, new_R_old, t, tolerance, errors, parallaxes)
        if cost < best_cost:
            best_cost = cost
            best_R = new_R_old
            best_t = t
    measure(pairs, best_R, best_t, errors, parallaxes)
    return best_R, best_t, errors, parallaxes
