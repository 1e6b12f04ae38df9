"""Depth images of any usual encoding, as metres at the left camera's pixels. Free of ROS, like the other images."""

import struct
from typing import Any

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import Fault, InputError
from plumb_vio.recordings.images import decoded, unpacked
from plumb_vio.recordings.topics import ALIGNING
from plumb_vio.records import Array

MILLIMETRE_M = 0.001
TUM_UNIT_M = 1 / 5000

_ENCODINGS = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4", "64fc1": "f8"}
_TRANSPORT_HEADER = struct.Struct("<iff")  # of compressedDepth: a format, and how inverse depth was quantized
_BEYOND_M = 1e9  # some drivers mark a miss with the largest float
_ASPECT_TOLERANCE = 0.02  # the RealSense's decimation filter pads its rows


def depth_of(message: Any, camera: Camera, origin: object, unit_m: float = 0.0) -> Array:
    """From an Image message, or a CompressedImage of the compressedDepth transport."""
    if hasattr(message, "format"):
        return to_depth(_from_compressed(message, origin), camera, origin, unit_m)
    if message.encoding.lower() not in _ENCODINGS:
        raise _no_depth(origin, f"the encoding {message.encoding[:40]!r}")
    try:
        image = unpacked(message, _ENCODINGS[message.encoding.lower()], 1)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from error
    return to_depth(image[:, :, 0], camera, origin, unit_m)


def to_depth(image: Array, camera: Camera, origin: object, unit_m: float = 0.0) -> Array:
    """Without a unit, integers are millimetres and floats are metres. What is no distance becomes 0."""
    if image.ndim != 2 or (image.dtype != np.uint16 and image.dtype.kind != "f"):
        raise _no_depth(origin, f"{image.dtype} pixels" if image.ndim == 2 else "colours")
    height, width = image.shape
    if abs(width * camera.height / (height * camera.width) - 1.0) > _ASPECT_TOLERANCE:
        raise InputError(
            f"[depth_unaligned] {origin} is {width}x{height}, so it is not aligned with the camera's "
            f"{camera.width}x{camera.height} images. Have the driver align it; {ALIGNING}."
        )
    if (width, height) != (camera.width, camera.height):
        shrunk = height / camera.height
        to_source = np.array([[shrunk, 0.0, shrunk / 2 - 0.5], [0.0, shrunk, shrunk / 2 - 0.5]])
        size = (camera.width, camera.height)
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        image = cv2.warpAffine(image, to_source, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    if image.dtype == np.uint16:
        return image * np.float32(unit_m or MILLIMETRE_M)
    with np.errstate(all="ignore"):
        depth = image.astype(np.float32) * np.float32(unit_m or 1.0)
        return np.where((depth > 0.0) & (depth < _BEYOND_M), depth, np.float32(0.0))


def plausible_unit(units: Array, stated_m: float, origin: object) -> tuple[float, Fault | None]:
    """Checks the unit of 16-bit depths against the range that depth cameras have: from about 0.4 m to about 10 m.

    TUM's unit and millimetres are often mixed up, and without an IMU nothing else would show the factor of five.
    """
    units = units[(units > 0) & (units < 2**16 - 1)]
    if not len(units):
        return stated_m, None
    near_m, usual_m, far_m = np.percentile(units, (5, 50, 95)) * stated_m
    found = f"in {origin} most depths would be from {near_m:.2f} to {far_m:.2f} m"
    if stated_m == TUM_UNIT_M and (usual_m < 0.4 or (near_m < 0.35 and far_m < 1.5)):
        message = f"{found} in TUM's unit, which is too near, so they were read as millimetres"
        return MILLIMETRE_M, Fault(
            "depth_unit_assumed", f"{message}; set topics.depth_unit_m to 0.001 or 0.0002 to settle it"
        )
    if stated_m == TUM_UNIT_M and far_m < 2.0 and near_m < 0.45:
        message = f"{found} in TUM's unit; if they are millimetres, set topics.depth_unit_m=0.001, or else 0.0002"
        return stated_m, Fault("depth_unit_assumed", message)
    if stated_m == MILLIMETRE_M and near_m > 2.5 and usual_m > 6.0 and far_m > 10.0:
        message = f"{found} as millimetres; if they are in TUM's unit, set topics.depth_unit_m=0.0002, or else 0.001"
        return stated_m, Fault("depth_unit_assumed", message)
    return stated_m, None


def millimetres(depth: Array) -> Array:
    """In 16 bits, as drivers give it: 0 for what is too far for that."""
    units = np.rint(depth / MILLIMETRE_M)
    return np.where((units > 0) & (units < 2**16), units, 0).astype(np.uint16)


def _from_compressed(message: Any, origin: object) -> Array:
    data = bytes(message.data)
    form = message.format.lower()
    if "compresseddepth" not in form:
        return decoded(data, origin)
    if "rvl" in form:
        raise InputError(f"{origin} is compressed with RVL, which is not supported. Use the transport's png format.")
    image = decoded(data[_TRANSPORT_HEADER.size :], origin)
    if not form.startswith("32fc1"):
        return image
    _, factor, offset = _TRANSPORT_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(image > 0, factor / (image - offset), 0.0)


def _no_depth(origin: object, found: str) -> InputError:
    return InputError(
        f"{origin} has {found}, which is no depth. Give 16-bit millimetres (16UC1) or 32-bit float metres (32FC1)."
    )
