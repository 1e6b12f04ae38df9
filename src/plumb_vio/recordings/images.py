"""Images of any usual encoding, as 8-bit grey or colour. Free of ROS, so that bags and nodes share it."""

import struct
from typing import Any

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import MAX_IMAGE_SIDE_PX
from plumb_vio.errors import InputError
from plumb_vio.records import Array

MAX_IMAGE_BYTES = 2**28
_FEWEST_GREY_LEVELS = 48  # that dropping bits must leave
_BAND_FOLLOWS = 0.05  # of the way to each image's own band

# Bytes a channel, channels, and OpenCV's conversion to BGR or grey. OpenCV names a Bayer pattern by its second row.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2BGR,
    "bggr": cv2.COLOR_BayerRG2BGR,
    "gbrg": cv2.COLOR_BayerGR2BGR,
    "grbg": cv2.COLOR_BayerGB2BGR,
}
_LAYOUTS: dict[str, tuple[int, int | None]] = {
    "mono": (1, None),
    "bgr": (3, None),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "bgra": (4, None),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    **{f"bayer_{pattern}": (1, code) for pattern, code in _BAYER.items()},
}
_ENCODINGS = {
    **{f"{name}{8 * size}": (size, *layout) for name, layout in _LAYOUTS.items() for size in (1, 2)},
    **{
        f"{8 * size}uc{_LAYOUTS[name][0]}": (size, *_LAYOUTS[name])
        for name in ("mono", "bgr", "bgra")
        for size in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
}


class EightBits:
    """Brings one camera's images to 8 bits. It remembers how, so that their brightness does not jump.

    Sensors of 10 to 14 bits leave the top bits empty, so those are dropped. A thermal camera's counts fill a narrow
    band far from zero, so that band is stretched, and follows the scene slowly. A few stuck pixels count for neither.
    """

    def __init__(self) -> None:
        self._shift = 0
        self._band: Array | None = None  # the counts that become 0 and 255

    def grey(self, image: Array) -> Array:
        """From 8 or 16 bits, and from 1, 3 or 4 channels in OpenCV's order."""
        if image.ndim == 3:
            image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.shape[2] > 2 else image[:, :, 0]
        if image.dtype == np.uint16:
            self._adapt(image)
        return self._converted(image)

    def colour(self, image: Array) -> Array | None:
        """As BGR, unless it is grey. Call `grey` first."""
        return self._converted(image[:, :, :3]) if image.ndim == 3 and image.shape[2] > 2 else None

    def _adapt(self, image: Array) -> None:
        step = max(min(image.shape) // 128, 1)
        counts = np.sort(image[::step, ::step], axis=None)
        low, high, brightest = counts[(np.array([0.005, 0.995, 0.999]) * len(counts)).astype(int)].tolist()
        self._shift = max(self._shift, next(shift for shift in (0, 2, 4, 6, 8) if brightest >> shift < 256))
        is_narrow = self._shift > 0 and low > high / 2 and 0 < high - low < _FEWEST_GREY_LEVELS << self._shift
        if self._band is None and not is_narrow:
            return
        half = max(0.55 * (high - low), 127.5)  # no count is split into several grey levels
        band = 0.5 * (low + high) + np.array([-half, half])
        if self._band is None or np.abs(band - self._band).max() > half:  # as after the camera's own recalibration
            self._band = band
        self._band += _BAND_FOLLOWS * (band - self._band)

    def _converted(self, image: Array) -> Array:
        if image.dtype == np.uint16 and self._band is not None:
            low, high = self._band.tolist()
            image = ((image.astype(np.float32) - low) * (255.0 / (high - low)) + 0.5).clip(0, 255).astype(np.uint8)
        elif image.dtype == np.uint16:
            image = np.minimum(image >> self._shift, 255).astype(np.uint8)
        if image.dtype != np.uint8:
            raise InputError(f"An image has {image.dtype} pixels. Use 8 or 16 bits, unsigned.")
        return np.require(image, requirements=["C", "W"])  # anything else would make every kernel compile twice


def to_grey(image: Array) -> Array:
    """For one image. A stream of them needs an `EightBits`."""
    return EightBits().grey(image)


def image_of(message: Any) -> Array:
    """The pixels of an Image or CompressedImage message, for `EightBits`."""
    if hasattr(message, "format"):
        return decoded(message.data, "A compressed image")
    encoding = message.encoding
    width = message.width
    height = message.height
    if encoding.lower() not in _ENCODINGS:
        raise InputError(f"The image encoding {encoding[:40]!r} is not supported. Use mono8, mono16, bgr8 or rgb8.")
    size, channels, conversion = _ENCODINGS[encoding.lower()]
    image = unpacked(message, f"u{size}", channels)
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error as error:
        raise InputError(f"A {encoding} image cannot be {width}x{height}. Check its driver.") from error


def unpacked(message: Any, kind: str, channels: int) -> Array:
    """An Image message's (height, width, channels) numbers of this NumPy kind, in this machine's byte order."""
    height = message.height
    width = message.width
    dtype = np.dtype((">" if message.is_bigendian else "<") + kind)
    buffer = np.frombuffer(message.data, np.uint8)
    row_bytes = width * channels * dtype.itemsize
    step = message.step or row_bytes
    if min(width, height) < 2 or step < row_bytes or len(buffer) < step * height:
        raise InputError(f"A {width}x{height} image has {len(buffer)} bytes in rows of {step}. Check its driver.")
    rows = np.ascontiguousarray(buffer[: step * height].reshape(height, step)[:, :row_bytes])
    return rows.view(dtype).astype(dtype.newbyteorder("="), copy=False).reshape(height, width, channels)


def labels_from_png(data: Any, origin: object) -> Array:
    """One integer a pixel: its grey value, or its colour, as a PNG with a palette has it."""
    image = decoded(data, origin)
    if image.ndim == 2:
        return image
    blue, green, red = np.moveaxis(image[:, :, :3].astype(np.int64), 2, 0)
    return red << 32 | green << 16 | blue


def decoded(data: Any, origin: object) -> Array:
    buffer = np.frombuffer(data, np.uint8)
    if buffer[:4].tobytes() == b"\x89PNG" and len(buffer) >= 24:
        if max(struct.unpack(">II", buffer[16:24].tobytes())) > MAX_IMAGE_SIDE_PX:
            raise InputError(f"{origin} is over the limit of {MAX_IMAGE_SIDE_PX} pixels a side. Scale the images down.")
        if b"IEND" not in buffer[-4096:].tobytes():  # seen here, libpng prints no message of its own
            raise InputError(f"{origin} is cut off. Copy the recording again.")
    try:
        image = cv2.imdecode(buffer, cv2.IMREAD_UNCHANGED)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{origin} is damaged, or no PNG or JPEG. Copy the recording again.")
    return image


def check_size(image: Array, camera: Camera, origin: object) -> Array:
    height, width = image.shape
    if (width, height) != (camera.width, camera.height):
        raise InputError(
            f"[image_size] {origin} is {width}x{height}, but the calibration is for {camera.width}x{camera.height}. "
            "Give the calibration that was made at this resolution."
        )
    return image
