"""Image messages to arrays and back."""

from array import array
from collections import defaultdict
from typing import Any

import cv2
import numpy as np
from cv_bridge import CvBridge
from sensor_msgs.msg import Image

from plumb_vio.errors import InputError
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.runtime import ros_time, stamp_of
from plumb_vio.recordings.depth import depth_of
from plumb_vio.recordings.images import EightBits, check_size, image_of
from plumb_vio.records import Array, Features, Frame, Status

Picture = Any  # an Image or a CompressedImage

_BRIDGE = CvBridge()
_EIGHT_BITS: dict[str, EightBits] = defaultdict(EightBits)  # by topic, because each follows its camera's counts
_LABEL_BYTES = {"mono8": 1, "8UC1": 1, "mono16": 2, "16UC1": 2, "32SC1": 4}


def frame_of(setup: Setup, left: Picture, right: Picture | None = None, depth: Picture | None = None) -> Frame:
    """Raises InputError for an image that cannot be read, or does not fit the calibration."""
    cameras = setup.rig.cameras
    topics = setup.topics
    pictures = [_pixels(each, topic) for each, topic in zip((left, right), topics.images, strict=False) if each]
    greys = [
        check_size(_EIGHT_BITS[topic].grey(picture), camera, f"The image on {topic}")
        for picture, camera, topic in zip(pictures, cameras, topics.images, strict=False)
    ]
    if depth is None:
        return Frame(stamp_of(left), *greys)
    metres = depth_of(depth, cameras[0], f"The image on {topics.depth}", setup.depth_unit_m)
    return Frame(stamp_of(left), greys[0], depth=metres, colour=_EIGHT_BITS[topics.images[0]].colour(pictures[0]))


def _pixels(message: Picture, topic: str) -> Array:
    """cv_bridge's releases differ on padded rows, byte order and 16 bits, so those are read as they are from a bag."""
    is_grey = isinstance(message, Image) and message.encoding == "mono8" and not message.is_bigendian
    if is_grey and len(message.data) == message.width * message.height > 0:
        return _BRIDGE.imgmsg_to_cv2(message)
    try:
        return image_of(message)
    except InputError as error:
        raise InputError(f"{topic}: {error}") from error


def labels_of(message: Image) -> Array:
    size = _LABEL_BYTES.get(message.encoding, 0)
    if not (0 < size * message.width <= message.step and 0 < message.step * message.height <= len(message.data)):
        raise InputError(
            f"A {message.encoding[:20]!r} image of plane labels cannot be read. Use mono8, mono16 or 32SC1."
        )
    dtype = f"{'>' if message.is_bigendian else '<'}{'i' if size == 4 else 'u'}{size}"
    return np.ndarray((message.height, message.width), dtype, message.data, strides=(message.step, size))


def caption(picture: Array, status: Status, features: Features) -> None:
    """Writes the estimator's state, and how much is tracked, into a BGR picture's corner."""
    text = f"{status.name.lower()}   {len(features.point_ids)} points   {len(features.line_ids)} lines"
    scale = max(picture.shape[1] / 1200, 0.4)
    thickness = max(round(2 * scale), 1)
    (width, height), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, scale, thickness)
    picture[: 2 * height, : width + height] //= 4
    colour = (120, 255, 120) if status == Status.TRACKING else (60, 160, 255)
    corner = height // 2, 3 * height // 2
    cv2.putText(picture, text, corner, cv2.FONT_HERSHEY_SIMPLEX, scale, colour, thickness, cv2.LINE_AA)


def image_message(image: Array, stamp_ns: int, frame: str = "", encoding: str = "mono8") -> Image:
    """Without cv_bridge, whose wheel cannot write images under NumPy 2."""
    height, width = image.shape[:2]
    message = Image(height=height, width=width, encoding=encoding, step=image.nbytes // height)
    message.header.stamp = ros_time(stamp_ns)
    message.header.frame_id = frame
    message.data = array("B", image.tobytes())
    return message
