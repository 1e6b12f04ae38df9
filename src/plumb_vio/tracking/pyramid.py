"""Gaussian image pyramids of four levels."""

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array

Pyramid = tuple[Array, ...]


def pyramid(image: Array) -> Pyramid:
    """The full-size level is smoothed a little, which steadies interpolation between its pixels."""
    image = np.require(image, np.uint8, ("C", "W"))
    half = cv2.pyrDown(image)
    quarter = cv2.pyrDown(half)
    return _smoothed(image), half, quarter, cv2.pyrDown(quarter)


def line_pyramid(image: Array, levels: Pyramid) -> list[Array]:
    """The same with the image itself as its first level, because edges are fitted where they are sharpest."""
    return [image, *levels[1:]]


@kernel
def _smoothed(image: Array) -> Array:
    """The 3x3 binomial filter, several times as fast as OpenCV's."""
    height, width = image.shape
    out = np.empty((height, width), np.uint8)
    sums = np.empty(width + 2, np.uint16)
    for y in range(height):
        above = image[max(y - 1, 0)]
        here = image[y]
        below = image[min(y + 1, height - 1)]
        row = out[y]
        for x in range(width):
            sums[x + 1] = above[x] + 2 * here[x] + below[x]
        sums[0], sums[width + 1] = sums[1], sums[width]
        for x in range(width):
            row[x] = np.uint16(sums[x] + 2 * sums[x + 1] + sums[x + 2] + 8) >> 4
    return out
