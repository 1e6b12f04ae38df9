"""Points and directions under 4x4 transforms, whose rotation blocks may carry a scale."""

import numpy as np

from plumb_vio.geometry.rotations import Array


def moved(transforms: Array, points: Array) -> Array:
    """(..., 3) points after one (4, 4) transform, or one each."""
    return np.einsum("...ij,...j->...i", transforms[..., :3, :3], points) + transforms[..., :3, 3]


def scale_of(transforms: Array) -> Array:
    return np.linalg.norm(transforms[..., :3, 0], axis=-1)


def with_scale(poses: Array, scales: Array | float) -> Array:
    """Similarities that scale first and then move."""
    out = poses.copy()
    out[..., :3, :3] *= np.asarray(scales)[..., None, None]
    return out


def split_scale(similarities: Array) -> tuple[Array, Array]:
    """Their poses, rid of rounding errors, and their scales."""
    poses = similarities.copy()
    scales = scale_of(similarities)
    turns = poses[..., :3, :3] / scales[..., None, None]
    poses[..., :3, :3] = 1.5 * turns - 0.5 * turns @ turns.swapaxes(-1, -2) @ turns
    return poses, scales


def turned(transforms: Array, directions: Array) -> Array:
    """As `moved`, for unit vectors."""
    return np.einsum("...ij,...j->...i", transforms[..., :3, :3], directions) / scale_of(transforms)[..., None]
