"""A depth camera's projector, whose dots travel with the camera and so pass for a scene at rest."""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.errors import Fault
from plumb_vio.records import Array, Frame

CONTRAST = 18  # grey levels above all of the ring around a dot
SOME = 2  # spots in each of three quarters of the cells
MANY = 18
PAUSE_NS = 4_000_000_000
_COLUMNS = 6
_ROWS = 4
_U, _V, _SIGN = range(3)  # the columns of a table of spots


class ProjectorCheck:
    """Dots are small bright spots all over the image that keep their pixels.

    Real scenes have such spots too. So they count only if they far outnumber the dark spots everywhere, if they stay
    while the dark ones move, or if they blink, as some projectors do from frame to frame. A check takes four frames.
    """

    def __init__(self) -> None:
        self.fault: Fault | None = None
        self._seen: list[Array] = []
        self._checked_ns = 0
        self._pause_ns = 0
        self._moved = 0  # checks at which the bright spots moved, as a speckled scene's do

    def inspect(self, frame: Frame) -> None:
        if not self._seen and abs(frame.stamp_ns - self._checked_ns) < self._pause_ns:
            return
        shape = frame.left.shape
        self._seen.append(_spots(np.require(frame.left, np.uint8, ("C", "W"))))
        if len(self._seen) == 2 and all(_coverage(spots[spots[:, _SIGN] > 0], shape) < SOME for spots in self._seen):
            self.fault = None
        elif len(self._seen) == 4:
            self._decide(shape)
        else:
            return
        self._seen = []
        self._checked_ns = frame.stamp_ns
        self._pause_ns = min(self._pause_ns + PAUSE_NS // 4, PAUSE_NS // 4 if self.fault else PAUSE_NS)

    def _decide(self, shape: tuple[int, ...]) -> None:
        brights, darks = ([spots[spots[:, _SIGN] == sign] for spots in self._seen] for sign in (1, -1))
        lit = int(len(brights[1]) > len(brights[0]))
        bright = brights[lit]
        dark = darks[lit]
        fixed = bright[_are_among(bright, brights[lit + 2], shape)]
        coverage = _coverage(fixed, shape)
        if coverage < SOME or len(fixed) < 0.2 * len(bright):
            self.fault = None
            self._moved = self._moved + (_coverage(bright, shape) >= MANY)
            return
        if coverage >= MANY:  # if these are dots, it will show as soon as the camera moves
            self._pause_ns = 0
        blinking = fixed[~_are_among(fixed, brights[1 - lit], shape)]
        blinks = _coverage(blinking, shape) >= 2 * SOME and len(blinking) > 0.4 * len(fixed)
        blinks &= len(darks[1 - lit]) >= 0.8 * len(dark)  # a flickering lamp would hide the dark spots too
        outnumber = self._moved < 2 and len(fixed) > (5 if coverage >= MANY else 15) * (len(dark) + 5)
        stay = len(dark) >= 20 and _are_among(dark, darks[lit + 2], shape).mean() < 0.2 * len(fixed) / len(bright)
        if blinks or outnumber or stay:
            self.fault = Fault(
                "projector",
                f"{len(fixed)} bright dots keep their place in {'every other image' if blinks else 'the images'}, "
                "which hides the motion; turn the projector off (a RealSense: "
                "`ros2 param set /camera/camera depth_module.emitter_enabled 0`, as "
                "d435i.launch.py does)",
            )


def _coverage(spots: Array, shape: tuple[int, ...]) -> int:
    """How many spots three quarters of the image's cells have at least."""
    cells = spots[:, _U] * _COLUMNS // shape[1] * _ROWS + spots[:, _V] * _ROWS // shape[0]
    return int(np.sort(np.bincount(cells, minlength=_COLUMNS * _ROWS))[_COLUMNS * _ROWS // 4])


def _are_among(spots: Array, others: Array, shape: tuple[int, ...]) -> Array:
    """Which spots have one of the others within a pixel."""
    near = np.zeros(shape, bool)
    near[others[:, _V, None, None] + np.arange(-1, 2)[:, None], others[:, _U, None, None] + np.arange(-1, 2)] = True
    return near[spots[:, _V], spots[:, _U]]


@kernel
def _spots(image: Array) -> Array:
    """Column, row and sign of the spots that are brighter, or darker, than all of a ring around them."""
    height, width = image.shape
    spots = np.empty((20000, 3), np.int64)
    count = 0
    taken = np.zeros(width + 4, np.int64)  # for each column, the row from which a spot is a new one
    for y in range(4, height - 4, 2):
        for x in range(4 + y // 2 % 2, width - 4, 2):
            level = np.int64(image[y, x])
            sign = 1 if level > image[y, x + 4] else -1
            if sign * (level - image[y, x + 4]) < CONTRAST or taken[x] > y or count == len(spots):
                continue
            contrast = CONTRAST
            for dy, dx in ((0, -4), (4, 0), (-4, 0), (3, 3), (3, -3), (-3, 3), (-3, -3)):
                contrast = min(contrast, sign * (level - image[y + dy, x + dx]))
            if contrast == CONTRAST:
                spots[count, _U] = x
                spots[count, _V] = y
                spots[count, _SIGN] = sign
                count += 1
                for column in range(x - 3, x + 4):
                    taken[column] = y + 4
    return spots[:count]
