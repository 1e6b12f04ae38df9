"""From a detector's rough segments to fitted lines."""

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.records import Array
from plumb_vio.tracking.lines import association
from plumb_vio.tracking.lines.detectors import Detector
from plumb_vio.tracking.lines.fitting import MIN_LENGTH_PX, LineImage, extend, fit
from plumb_vio.tracking.lines.search import measure_profiles
from plumb_vio.tracking.lines.table import PROFILE_REACH, new_lines

_POINTS = 16  # edge points a line while it grows
_STRIPE_OFFSET_PX = 2.0  # from a thin stripe's edge, as detected at half size, to its middle


def detect_lines(images: LineImage, camera: Camera, detect: Detector, tracked: Array, most: int) -> Array:
    """The longest segments that are not yet tracked, grown along their edges and fitted, the best first."""
    pixels = 2.0 * detect(images.half)
    lengths = np.linalg.norm(pixels[:, 1] - pixels[:, 0], axis=1)
    count = min(most + 3 * len(tracked), int(np.count_nonzero(lengths > MIN_LENGTH_PX)))
    pixels = pixels[np.argsort(-lengths, kind="stable")[:count]]
    lines = new_lines(camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 2))
    measure_profiles(images, lines)
    _classify(lines, 1.0 / camera.focal_px)
    lines = lines.compress(~association.lie_on(lines["ends"].copy(), tracked, 2.5, -12.0))[:most]
    for _ in range(2):
        lines = lines.compress(fit(images, lines, _POINTS))
        extend(images, lines)
        lines = lines.compress(association.merge(lines))
    lines = lines.compress(fit(images, lines, 2 * _POINTS))
    return lines.take(np.argsort(lines["sigma_px"] / lines["length_px"], kind="stable"))


def _classify(lines: Array, ray_per_px: float) -> None:
    """Order each edge's ends by its polarity, and move the edges of thin stripes to their middles."""
    ends = lines["ends"]
    profiles = lines["profile"]
    darkens = profiles[:, PROFILE_REACH + 1] < profiles[:, PROFILE_REACH - 1]
    ends[darkens] = ends[darkens, ::-1]
    profiles[darkens] = profiles[darkens, ::-1]
    lines["stripe"] = np.where(_falls_back(profiles), 1, np.where(_falls_back(-profiles[:, ::-1]), -1, 0))
    along = ends[:, 1] - ends[:, 0]
    normals = along[:, ::-1] * [-1.0, 1.0] / np.linalg.norm(along, axis=1, keepdims=True)
    ends += (_STRIPE_OFFSET_PX * ray_per_px * lines["stripe"][:, None] * normals)[:, None]
    backwards = (lines["stripe"] != 0) & (along.sum(axis=1) < 0.0)  # so that a stripe found again runs the same way
    ends[backwards] = ends[backwards, ::-1]


def _falls_back(profiles: Array) -> Array:
    """Which profiles, having risen at their middle, return to their former level within five pixels or so."""
    above = profiles[:, PROFILE_REACH:] - profiles[:, PROFILE_REACH - 2, None]
    return (above[:, 3] < 0.45 * above[:, 1]) & (np.abs(above[:, 4]) < 0.3 * above[:, 1])
