"""Where in the left image features may lie."""

from pathlib import Path

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import InputError
from plumb_vio.records import Array
from plumb_vio.tracking.points.affine import SIDE

_WIDEST_RAY = 3.5  # tangent of 74 degrees; beyond it a fisheye's rays are too stretched to be of use
_STEP = 4


def usable_pixels(camera: Camera, mask_file: str) -> Array:
    """Non-zero where the lens model holds and a whole patch stays clear of the user's mask."""
    columns, rows = np.meshgrid(np.arange(0, camera.width, _STEP), np.arange(0, camera.height, _STEP))
    rays = camera.rays(np.column_stack((columns.ravel(), rows.ravel())))
    coarse = (np.hypot(rays[:, 0], rays[:, 1]) < _WIDEST_RAY).reshape(rows.shape).astype(np.uint8)
    usable = coarse.repeat(_STEP, axis=0).repeat(_STEP, axis=1)[: camera.height, : camera.width]
    if mask_file:
        usable = usable * (_read(mask_file, camera) > 127)
    return cv2.erode(np.ascontiguousarray(usable), np.ones((SIDE, SIDE), np.uint8))


def _read(mask_file: str, camera: Camera) -> Array:
    try:
        data = np.fromfile(Path(mask_file).expanduser(), np.uint8)
    except OSError as error:
        raise InputError(f"{mask_file}: {error.strerror}; set tracker.mask to an image file") from error
    mask = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE) if len(data) else None
    if mask is None:
        raise InputError(f"{mask_file}: not an image; save the mask as a black and white PNG")
    if mask.shape != (camera.height, camera.width):
        raise InputError(
            f"{mask_file}: the mask is {mask.shape[1]}x{mask.shape[0]} but the left camera is "
            f"{camera.width}x{camera.height}; draw it on one of that camera's images"
        )
    return mask * 255 if mask.max() == 1 else mask
