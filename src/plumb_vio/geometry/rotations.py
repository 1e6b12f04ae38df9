"""Compiled rotation and pose arithmetic for the hot path. For quaternions, use SciPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from plumb_vio.compiled import kernel

Array = NDArray[Any]


@kernel
def product(a: Array, b: Array) -> Array:
    """`a @ b` for small matrices of any layout, without the cost of calling BLAS."""
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@kernel
def rotate(rotation: Array, vector: Array) -> Array:
    """The upper left 3x3 block of a matrix times a vector."""
    out = np.empty(3)
    for i in range(3):
        out[i] = rotation[i, 0] * vector[0] + rotation[i, 1] * vector[1] + rotation[i, 2] * vector[2]
    return out


@kernel
def skew(vector: Array) -> Array:
    out = np.zeros((3, 3))
    out[2, 1], out[0, 2], out[1, 0] = vector[0], vector[1], vector[2]
    out[1, 2], out[2, 0], out[0, 1] = -vector[0], -vector[1], -vector[2]
    return out


@kernel
def exp(vector: Array) -> Array:
    """The rotation matrix of a rotation vector."""
    angle = max(np.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2), 1e-30)
    sine, versine = np.sin(angle) / angle, 2.0 * (np.sin(angle / 2) / angle) ** 2
    out = skew(vector)
    for i in range(3):
        for j in range(3):
            out[i, j] = sine * out[i, j] + versine * vector[i] * vector[j]
        out[i, i] += np.cos(angle)
    return out


@kernel
def log(r: Array) -> Array:
    """The rotation vector of the upper left 3x3 block of a matrix."""
    out = np.empty(3)
    out[0], out[1], out[2] = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]
    sine = 0.5 * np.sqrt(out[0] ** 2 + out[1] ** 2 + out[2] ** 2)
    cosine = 0.5 * (r[0, 0] + r[1, 1] + r[2, 2] - 1.0)
    angle = np.arctan2(sine, cosine)
    scale = 0.5 * angle / sine if sine > 1e-12 else 0.5
    if cosine < -0.9:  # near a half turn the axis is better read from the symmetric part
        k = 0 if r[0, 0] > max(r[1, 1], r[2, 2]) else 1 if r[1, 1] > r[2, 2] else 2
        scale = (angle if out[k] >= 0 else -angle) / np.sqrt((r[k, k] - cosine) * (1.0 - cosine))
        for i in range(3):
            out[i] = 0.5 * (r[i, k] + r[k, i]) - (cosine if i == k else 0.0)
    for i in range(3):
        out[i] *= scale
    return out


@kernel
def invert(a_T_b: Array) -> Array:
    b_T_a = np.zeros((4, 4))
    for i in range(3):
        for j in range(3):
            b_T_a[i, j] = a_T_b[j, i]
            b_T_a[i, 3] -= a_T_b[j, i] * a_T_b[j, 3]
    b_T_a[3, 3] = 1.0
    return b_T_a


def pose(rotation: Array, translation: Array) -> Array:
    out = np.eye(4)
    out[:3, :3], out[:3, 3] = rotation, translation
    return out


def skews(vectors: Array) -> Array:
    """(n, 3, 3) cross-product matrices."""
    return (vectors @ _GENERATORS).reshape(-1, 3, 3)


_GENERATORS = np.array([[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0.0]])


@kernel
def logs(rotations: Array) -> Array:
    out = np.empty((len(rotations), 3))
    for n in range(len(rotations)):
        out[n, 0], out[n, 1], out[n, 2] = log(rotations[n])
    return out


@kernel
def steps(twists: Array) -> Array:
    """(n, 4, 4) poses from (n, 6) rotation vectors and translations."""
    out = np.zeros((len(twists), 4, 4))
    for n in range(len(twists)):
        rotation = exp(twists[n])
        for i in range(3):
            for j in range(3):
                out[n, i, j] = rotation[i, j]
            out[n, i, 3] = twists[n, 3 + i]
        out[n, 3, 3] = 1.0
    return out


@kernel
def differences(origins: Array, poses: Array) -> Array:
    """The (n, 6) twists for which `origins @ steps(twists)` gives the poses."""
    out = np.empty((len(poses), 6))
    for n in range(len(poses)):
        relative = product(invert(origins[n]), poses[n])
        out[n, 0], out[n, 1], out[n, 2] = log(relative)
        out[n, 3], out[n, 4], out[n, 5] = relative[0, 3], relative[1, 3], relative[2, 3]
    return out
