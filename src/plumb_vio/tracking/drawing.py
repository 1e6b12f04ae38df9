"""The picture of what is being tracked."""

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.records import Array, Features

_POINT = (0, 200, 255)
_STEREO_POINT = (80, 255, 80)
_LINE = (255, 120, 255)


def draw_tracks(image: Array, features: Features, camera: Camera) -> Array:
    """A BGR copy of the left image: points in orange, or green if both cameras saw them, and lines in violet."""
    picture = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    along = np.linspace(0.0, 1.0, 9)[:, None]  # a straight line is curved by the lens
    ends = features.line_rays[:, 0]
    curves = camera.pixels((ends[:, :1] * (1 - along) + ends[:, 1:] * along).reshape(-1, 2))
    cv2.polylines(picture, list(np.rint(curves).astype(np.int32).reshape(-1, len(along), 2)), False, _LINE, 2)
    dots = np.rint(camera.pixels(features.point_rays[:, 0])).astype(np.int32)[:, None].repeat(2, axis=1)
    in_both = np.isfinite(features.point_rays[:, 1, 0])
    for colour, chosen in ((_POINT, ~in_both), (_STEREO_POINT, in_both)):
        cv2.polylines(picture, list(dots[chosen]), False, colour, 5)
    return picture
