"""The table of lines that the kernels work on, one row a line."""

import numpy as np

from plumb_vio.records import Array

PROFILE_REACH = 4  # half-size pixels on each side of the edge
DESCRIPTOR_BYTES = 32
NO_ID = -1

LINE = np.dtype(
    [
        ("id", np.int64),  # NAMELESS until the tracker gives it one
        # Two rays, ordered so that the image brightens along the normal (-dy, dx): the order is the edge's polarity.
        ("ends", np.float64, (2, 2)),
        ("stripe", np.int64),  # 0 for an edge; 1 or -1 for the middle of a bright or dark stripe, which has no polarity
        ("length_px", np.float64),
        ("ray_per_px", np.float64),  # across the line, at its middle
        ("contrast", np.float64),  # grey levels
        ("blur_px", np.float64),  # the edge's spread, as a standard deviation
        ("sigma_px", np.float64),  # of an endpoint, across the line
        (
            "parallax",
            np.float64,
            (2,),
        ),  # each end's last move across the line beyond the camera's rotation; NaN if unknown
        ("inverse_depth", np.float64),  # at the last stereo match, in 1/m; NaN if there was none
        ("missed", np.int64),  # frames since it was last found
        ("profile", np.float64, (2 * PROFILE_REACH + 1,)),  # mean brightness across the line
        ("keyframe_profile", np.float64, (2 * PROFILE_REACH + 1,)),
        ("descriptor", np.uint8, (DESCRIPTOR_BYTES,)),
    ],
    align=True,
)


def new_lines(ends: Array) -> Array:
    """Rows for (n, 2, 2) segments of which nothing else is known."""
    lines = np.zeros(len(ends), LINE)
    lines["ends"] = ends
    lines["id"] = NO_ID
    lines["blur_px"] = 1.5
    lines["parallax"] = lines["inverse_depth"] = np.nan
    return lines


def joined(first: Array, second: Array) -> Array:
    """`np.concatenate`, without its slow search for a common record type."""
    lines = np.empty(len(first) + len(second), LINE)
    lines[: len(first)] = first
    lines[len(first) :] = second
    return lines
