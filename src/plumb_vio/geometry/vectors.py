"""3-vectors as tuples, which kernels keep in registers."""

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import Array

Vector = tuple[float, float, float]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def blend(s: float, a: Vector, t: float, b: Vector) -> Vector:
    """s a + t b."""
    return s * a[0] + t * b[0], s * a[1] + t * b[1], s * a[2] + t * b[2]


@kernel
def axis(poses: Array, n: int, k: int) -> Vector:
    """Column k of pose n: one of its axes or, for 3, its origin."""
    return poses[n, 0, k], poses[n, 1, k], poses[n, 2, k]


@kernel
def to_world(poses: Array, n: int, v: Vector) -> Vector:
    """A direction given in the axes of pose n."""
    return blend(1.0, blend(v[0], axis(poses, n, 0), v[1], axis(poses, n, 1)), v[2], axis(poses, n, 2))


@kernel
def to_local(poses: Array, n: int, v: Vector) -> Vector:
    return dot(axis(poses, n, 0), v), dot(axis(poses, n, 1), v), dot(axis(poses, n, 2), v)


@kernel
def scaled(s: float, a: Vector) -> Vector:
    return s * a[0], s * a[1], s * a[2]
