"""The plane residual: how far a point, or the end of a line, lies from the plane that it belongs to.

It is the structural regularity of Rosinol, Sattler, Pollefeys and Carlone, "Incremental visual-inertial 3D mesh
generation with structural regularities", 2019.
"""

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import Vector, axis, blend, scaled, to_local
from plumb_vio.records import Array
from plumb_vio.smoothing.solver.schur import BY_PLANE, LANDMARK_SIZE, RESIDUAL, put

PLANE_SIGMA_M = 0.01  # how flat a wall is
# A landmark stays on its plane only while its observations alone put it there, and precisely enough that a poster
# or a shelf would show. Both limits are in units of the plane's sigma.
MOST_DISTANCE = 2.0
MOST_DISTANCE_SIGMA = 2.0


@kernel
def plane_row(planes: Array, plane: int, position: Vector, pairs: Array, pair: int, row: int) -> Vector:
    """Write the whitened residual of a position and its derivatives by the plane. Returns those by the position."""
    x, y, height = to_local(planes, plane, blend(1.0, position, -1.0, axis(planes, plane, 3)))
    put(pairs, pair, row, BY_PLANE, scaled(1.0 / PLANE_SIGMA_M, (-y, x, -1.0)))
    pairs[pair, row, RESIDUAL] = height / PLANE_SIGMA_M
    return scaled(1.0 / PLANE_SIGMA_M, axis(planes, plane, 2))


def lie_on_their_planes(pairs: Array, free_steps: Array, covariances: Array) -> Array:
    """Which landmarks may stay, given their plane residuals and the steps that their observations alone ask for."""
    jacobians = pairs[:, :, :LANDMARK_SIZE]
    distances = abs(pairs[:, :, RESIDUAL] + (jacobians * free_steps[:, None]).sum(axis=2))
    variances = (jacobians @ covariances * jacobians).sum(axis=2)
    return ((distances < MOST_DISTANCE) & (variances < MOST_DISTANCE_SIGMA**2)).all(axis=1)
