"""What is known of each point track. A track keeps one *slot*, which is its row in every array."""

from typing import NamedTuple

import numpy as np

from plumb_vio.records import Array
from plumb_vio.tracking.points.affine import AREA, FIT_SIZE, TEMPLATE_ROWS, WARP_SIZE


class Tracks(NamedTuple):
    ids: Array
    warps: Array  # see `affine.py` for warps, templates and fits
    templates: Array
    inverse_hessians: Array
    fits: Array
    parallax_px: Array  # (n, 2) the step that is expected in the image, beyond what the camera's rotation explains
    zooms: Array  # the factor by which the patch is expected to grow in that step
    inverse_depths: Array  # in 1/m, since the last stereo match; NaN if there was none
    keyframe_pixels: Array  # (n, 2) at the last keyframe
    is_established: Array  # it has passed the outlier test


def new_tracks(capacity: int) -> Tracks:
    return Tracks(
        ids=np.zeros(capacity, np.int64),
        warps=np.zeros((capacity, WARP_SIZE)),
        templates=np.zeros((capacity, TEMPLATE_ROWS, AREA), np.float32),
        inverse_hessians=np.zeros((capacity, WARP_SIZE, WARP_SIZE)),
        fits=np.zeros((capacity, FIT_SIZE)),
        parallax_px=np.zeros((capacity, 2)),
        zooms=np.ones(capacity),
        inverse_depths=np.zeros(capacity),
        keyframe_pixels=np.zeros((capacity, 2)),
        is_established=np.zeros(capacity, bool),
    )
