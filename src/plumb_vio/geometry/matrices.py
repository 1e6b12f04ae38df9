"""Small dense matrices inside kernels."""

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import Array


@kernel
def invert_definite(matrix: Array) -> None:
    """Gauss-Jordan in place, for a positive definite matrix."""
    for k in range(len(matrix)):
        pivot = 1.0 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
