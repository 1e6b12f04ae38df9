"""Depth that is another camera's view: found by comparing its contours with the image's edges, and corrected."""

from collections import deque
from dataclasses import replace

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plumb_vio.calibration.camera import Camera
from plumb_vio.diagnosis.frames import TrackedFrame, common_rays
from plumb_vio.errors import Fault
from plumb_vio.records import Array, Frame

WIDTH = 160  # px at which outlines are compared
REACH = 16  # of those pixels, that are searched to each side
TOLERANCE = 1.5  # of those pixels, by which aligned outlines may be off at rest
LAG_S = 0.025  # by which depth may be older or newer than the image
JUMP = 0.06  # share of the depth that marks a contour
NOISE = 0.02  # the growth of that share with each metre
FEWEST = 10  # points on contours, along each axis
MOST = 100
ZOOMS = 1.05 ** np.arange(-10, 11)  # a depth camera's field of view is seldom the colour one's
CLEAR_FIT = 0.5  # deviations of the edges' strength
HISTORY = 6
MIN_PAUSE_NS = 300_000_000
MAX_PAUSE_NS = 5_000_000_000


class AlignmentCheck:
    """The occluding contours in the depth should be edges of the image. They are tried shifted and zoomed."""

    def __init__(self, camera: Camera, pixel_size: int) -> None:
        self.warp: Array | None = None  # for `warped_depth`, while the warning stands
        self._width = camera.width
        self._pixel_size = pixel_size
        self.warning: Fault | None = None
        self._step = max(round(camera.width / WIDTH), 1)
        self._focal = camera.focal_px / self._step
        self._history: deque[tuple[float, Array]] = deque(maxlen=HISTORY)  # the score as given, and all scores
        self._checked_ns = self._pause_ns = 0

    def inspect(self, previous: TrackedFrame, current: TrackedFrame, depth: Array) -> None:
        if abs(current.stamp_ns - self._checked_ns) < self._pause_ns:
            return
        if (moves := _lagged_moves(previous, current)) is None:
            return
        self._checked_ns = current.stamp_ns
        self._pause_ns = max(self._pause_ns, MIN_PAUSE_NS)
        contours = _contours(depth[self._step // 2 :: self._step, self._step // 2 :: self._step])
        if not len(contours):
            return
        scores = _scores(_edges(current.frame.left, self._step), contours)
        lagged, tolerated = _lags(self._focal * moves)
        given = scores[len(ZOOMS) // 2, tolerated].max()
        self._history.append((given, np.array([cv2.dilate(each, lagged.astype(np.uint8)) for each in scores])))
        if len(self._history) == HISTORY:
            self._decide()

    def _decide(self) -> None:
        given, scores = (np.mean(column, axis=0) for column in zip(*self._history, strict=True))
        best = scores.max()
        if best > CLEAR_FIT and best > max(1.3 * given, given + 0.2):
            zoom_index, row, column = _peak(scores)
            zoom = float(np.interp(zoom_index, np.arange(len(ZOOMS)), ZOOMS))
            shift_px = self._step * (np.array([column, row]) - REACH)
            self.warp = np.array([zoom, *(shift_px / self._width)])
            self.warning = _unaligned(self._pixel_size * float(np.linalg.norm(shift_px)), zoom)
        elif given > max(CLEAR_FIT, 0.95 * best):
            self.warning = self.warp = None
        is_decided = self.warning is not None or given > CLEAR_FIT
        self._pause_ns = min(round(self._pause_ns * (1.5 if is_decided else 1.1)), MAX_PAUSE_NS)


def warped_depth(depth: Array, warp: Array | None) -> Array:
    """`warp` is a zoom about the centre, and then a shift rightwards and downwards as shares of the width."""
    if warp is None:
        return depth
    height, width = depth.shape
    zoom, *shift = warp
    offset = (1.0 - zoom) * 0.5 * np.array([width, height]) + width * np.array(shift)
    return cv2.warpAffine(depth, np.column_stack((zoom * np.eye(2), offset)), (width, height), flags=cv2.INTER_NEAREST)


def with_warped_depth(frame: Frame, warp: Array | None) -> Frame:
    return frame if warp is None or frame.depth is None else replace(frame, depth=warped_depth(frame.depth, warp))


def _peak(scores: Array) -> Array:
    """The fractional indices of the highest score: the centroid of the top of its peak."""
    top = np.array(np.unravel_index(scores.argmax(), scores.shape))
    near = np.argwhere(scores > 0.7 * scores.max())
    near = near[(np.abs(near - top) <= (1, 3, 3)).all(axis=1)]
    return np.average(near, axis=0, weights=scores[tuple(near.T)] - 0.7 * scores.max())


def _unaligned(shift_px: float, zoom: float) -> Fault:
    zoomed = f" and magnified {zoom:.2f} times" if abs(zoom - 1.0) > 0.02 else ""
    return Fault(
        "depth_unaligned",
        f"the depth is not aligned with the images: its outlines fit them only if moved by about {shift_px:.0f} "
        f"pixels{zoomed}. That is corrected from here on, but not the parallax of near things; use the driver's "
        "aligned or registered depth (a RealSense: align_depth.enable:=true)",
    )


def _lagged_moves(previous: TrackedFrame, current: TrackedFrame) -> Array | None:
    """(n, 2) how far the rays of the tracked corners move in `LAG_S`, if that can be told."""
    old, new = common_rays(previous, current)
    if len(new) < 5 or current.stamp_ns <= previous.stamp_ns:
        return None
    return (new - old) * LAG_S / ((current.stamp_ns - previous.stamp_ns) * 1e-9)


def _lags(moves: Array) -> tuple[Array, Array]:
    """Which shifts come of depth that is a little older or newer than the image, and which are near those."""
    move = np.median(moves, axis=0)
    shifts = np.moveaxis(np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1][::-1], 0, -1)
    along = np.clip(shifts @ move / (move @ move + 1e-9), -1.0, 1.0)
    tolerance = TOLERANCE + 0.5 * np.median(np.linalg.norm(moves - move, axis=1))
    apart = np.linalg.norm(shifts - along[..., None] * move, axis=-1)
    return apart <= 0.7, apart <= tolerance


def _contours(depth: Array) -> Array:
    """(n, 3) axis, row and column where the depth jumps along that axis: as many of each, or none if there are few.

    One straight outline alone would fit any edge that is parallel to it.
    """
    filled = np.ascontiguousarray(depth)
    for _ in range(3):  # holes beside an outline lie behind it
        filled = np.where(filled > 0.0, filled, cv2.dilate(filled, np.ones((3, 3), np.uint8)))
    found = np.argwhere(_jumps(depth.T, filled.T).T), np.argwhere(_jumps(depth, filled))
    count = min(*map(len, found), MOST)
    if count < FEWEST:
        return np.zeros((0, 3), int)
    places = [each[np.arange(count) * len(each) // count] for each in found]
    return np.column_stack((np.repeat([0, 1], count), np.concatenate(places)))


def _jumps(depth: Array, filled: Array) -> Array:
    """From each pixel to the next on its right. The near side must be measured and level, unlike a floor's far end."""
    first, second, third, fourth = (slice(start, depth.shape[1] - 3 + start) for start in range(4))
    is_rising = filled[:, third] > filled[:, second]
    near = np.where(is_rising, depth[:, second], depth[:, third])
    beside = np.where(is_rising, depth[:, first], depth[:, fourth])
    step = np.abs(filled[:, third] - filled[:, second])
    is_jump = (near > 0.0) & (step > (JUMP + NOISE * near) * near) & (step > 4.0 * np.abs(near - beside))
    return np.pad(is_jump & (beside > 0.0), ((0, 0), (1, 2)))


def _edges(image: Array, step: int) -> Array:
    """(2, rows, columns) how much more than usual nearby the image changes to the next pixel down and to the right."""
    small = cv2.resize(image, None, fx=1 / step, fy=1 / step, interpolation=cv2.INTER_AREA).astype(np.float32)
    edges = []
    for axis in 0, 1:
        change = np.sqrt(np.abs(np.diff(small, axis=axis, append=np.take(small, [-1], axis))))
        edges.append(cv2.GaussianBlur(change, (3, 3), 0.0) - cv2.blur(change, (11, 11)))
    return np.array(edges) / (np.std(edges) + 1e-6)


def _scores(edges: Array, contours: Array) -> Array:
    """(zooms, shifts down, shifts right) the mean strength of the edges under the outline."""
    size = np.array(edges.shape[1:])
    margin = 2 * REACH + 1
    windows = sliding_window_view(np.pad(edges, ((0, 0), (margin, margin), (margin, margin))), (margin, margin), (1, 2))
    scores = []
    for zoom in ZOOMS:
        places = np.rint((contours[:, 1:] - size / 2) * zoom + size / 2).astype(int)
        rows, columns = np.clip(places + margin - REACH, 0, size + margin).T
        scores.append(windows[contours[:, 0], rows, columns].mean(axis=0))
    return np.array(scores)
