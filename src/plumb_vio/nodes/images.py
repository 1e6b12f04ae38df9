"""Image messages to arrays and back."""

from array import array

import numpy as np
from cv_bridge import CvBridge
from sensor_msgs.msg import CompressedImage, Image

from plumb_vio.calibration.camera import Camera
from plumb_vio.errors import InputError
from plumb_vio.nodes.runtime import ros_time
from plumb_vio.recordings.images import check_size, grey_from_compressed, grey_from_raw
from plumb_vio.records import Array

_BRIDGE = CvBridge()
_LABEL_BYTES = {"mono8": 1, "8UC1": 1, "mono16": 2, "16UC1": 2, "32SC1": 4}


def grey_of(message: Image | CompressedImage, origin: str) -> Array:
    """cv_bridge's releases differ on padded rows, byte order and 16 bits, so those are read as they are from a bag."""
    if isinstance(message, CompressedImage):
        return grey_from_compressed(message.data, origin)
    is_packed = len(message.data) == message.width * message.height > 0
    if message.encoding == "mono8" and is_packed and not message.is_bigendian:
        return _BRIDGE.imgmsg_to_cv2(message)
    layout = message.encoding, message.width, message.height, message.step, message.is_bigendian
    return grey_from_raw(message.data, *layout)


def camera_image(message: Image | CompressedImage, topic: str, camera: Camera) -> Array:
    """In grey, if it has the camera's size."""
    origin = f"The image on {topic}"
    return check_size(grey_of(message, origin), camera, origin)


def labels_of(message: Image) -> Array:
    size = _LABEL_BYTES.get(message.encoding, 0)
    if not (0 < size * message.width <= message.step and 0 < message.step * message.height <= len(message.data)):
        raise InputError(
            f"A {message.encoding[:20]!r} image of plane labels cannot be read. Use mono8, mono16 or 32SC1."
        )
    dtype = f"{'>' if message.is_bigendian else '<'}{'i' if size == 4 else 'u'}{size}"
    return np.ndarray((message.height, message.width), dtype, message.data, strides=(message.step, size))


def image_message(image: Array, stamp_ns: int, frame: str = "", encoding: str = "mono8") -> Image:
    """Without cv_bridge, whose wheel cannot write images under NumPy 2."""
    height, width = image.shape[:2]
    message = Image(height=height, width=width, encoding=encoding, step=image.nbytes // height)
    message.header.stamp, message.header.frame_id = ros_time(stamp_ns), frame
    message.data = array("B", image.tobytes())
    return message
