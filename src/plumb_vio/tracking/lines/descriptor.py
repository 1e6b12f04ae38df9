"""Binary line band descriptors (LBD; Zhang and Koch, 2013), read from the band round each line alone."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking.lines.fitting import LineImage
from plumb_vio.tracking.lines.sampling import sample_strip
from plumb_vio.tracking.lines.table import DESCRIPTOR_BYTES

_BANDS = 9
_BAND_WIDTH = 3  # in half-size pixels
_ROWS = 16
_PAIRS = np.array([(a, a + gap) for gap in range(1, _BANDS) for a in range(_BANDS - gap)][:DESCRIPTOR_BYTES])
_BITS_SET = np.array([byte.bit_count() for byte in range(256)], np.uint8)


@kernel
def _band_statistics(strip: Array, bands: Array) -> None:
    """Each band's mean and deviation of the four gradient sums: rising and falling, across and along the line."""
    sums = np.zeros((_BANDS * _BAND_WIDTH, 4))
    for row in range(len(strip) - 1):
        for k in range(len(sums)):
            across = strip[row, k + 2] - strip[row, k] + strip[row + 1, k + 2] - strip[row + 1, k]
            along = strip[row + 1, k + 1] - strip[row, k + 1]
            sums[k, 0] += max(0.5 * across, 0.0)
            sums[k, 1] += max(-0.5 * across, 0.0)
            sums[k, 2] += max(along, 0.0)
            sums[k, 3] += max(-along, 0.0)
    for band in range(_BANDS):
        first = max(band * _BAND_WIDTH - 1, 0)
        last = min((band + 1) * _BAND_WIDTH + 1, len(sums))
        weight = np.exp(-0.5 * ((band - _BANDS // 2) / 4.0) ** 2) / max(len(strip) - 1, 1)
        for kind in range(4):
            mean = square = 0.0
            for k in range(first, last):
                mean += sums[k, kind] / (last - first)
                square += sums[k, kind] ** 2 / (last - first)
            bands[band, kind] = weight * mean
            bands[band, 4 + kind] = weight * np.sqrt(max(square - mean * mean, 0.0))


@kernel
def describe(images: LineImage, lines: Array) -> None:
    """Set each line's descriptor: a byte for each pair of bands, a bit for each statistic."""
    strip = np.empty((_ROWS, _BANDS * _BAND_WIDTH + 2), np.float32)
    places = np.empty(_ROWS)
    bands = np.empty((_BANDS, 8))
    for index in range(len(lines)):
        rows = sample_strip(images.half, images.lens, lines[index]["ends"], -float(strip.shape[1] // 2), strip, places)
        _band_statistics(strip[:rows], bands)
        margin = 0.4 + 0.03 * bands[_BANDS // 2, 0]  # without it, a blank wall would give bits of pure noise
        for pair in range(DESCRIPTOR_BYTES):
            byte = 0
            for bit in range(8):
                byte = 2 * byte + (bands[_PAIRS[pair, 0], bit] > bands[_PAIRS[pair, 1], bit] + margin)
            lines[index]["descriptor"][pair] = byte


def distances(descriptors: Array, others: Array) -> Array:
    """The share of bits that differ, broadcast over all but the last axis."""
    return _BITS_SET[descriptors ^ others].sum(axis=-1) / (8 * DESCRIPTOR_BYTES)
