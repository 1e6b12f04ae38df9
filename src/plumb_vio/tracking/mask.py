"""Where in the left image features may lie."""

from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import InputError
from plumb_vio.records import Array
from plumb_vio.tracking.points.affine import SIDE

LINE_ANGLE_DEG = 74.0  # beyond it the scale of rays changes too much along a line
_STEP = 4


def users_mask(camera: Camera, mask_file: str) -> Array | None:
    """255 where the user allows features, and 0 elsewhere."""
    return (_read(mask_file, camera) > 127).astype(np.uint8) * np.uint8(255) if mask_file else None


def usable_pixels(camera: Camera, allowed: Array | None, max_angles_deg: Iterable[float]) -> list[Array]:
    """For each angle from the axis, non-zero where a whole patch lies within it and within what is `allowed`."""
    columns, rows = np.meshgrid(np.arange(0, camera.width, _STEP), np.arange(0, camera.height, _STEP))
    cosines = camera.unproject(np.column_stack((columns.ravel(), rows.ravel())))[:, 2].reshape(rows.shape)
    masks = []
    for angle_deg in max_angles_deg:
        coarse = (cosines > np.cos(np.radians(angle_deg))).astype(np.uint8)
        usable = coarse.repeat(_STEP, axis=0).repeat(_STEP, axis=1)[: camera.height, : camera.width]
        if allowed is not None:
            usable = usable * (allowed == 255)
        masks.append(cv2.erode(np.ascontiguousarray(usable), np.ones((SIDE, SIDE), np.uint8)))
    return masks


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
