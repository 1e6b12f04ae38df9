"""A lens for images that come without one: a pinhole at the image's centre, with its focal length from their motion.

For each focal length of a ladder, the relative pose of some pairs of images is fitted to their tracks. The focal length
with the least Sampson error wins (Hartley and Zisserman, 2004, section 11.4.3). Motion without rotation cannot tell
focal lengths apart, and the usual one of a phone then stays.
"""

from collections.abc import Iterable, Iterator

import cv2
import numpy as np
from scipy.optimize import least_squares

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.fields import Fields
from plumb_vio.records import Array

USUAL_FOCAL = 0.8  # over the longer side, which then spans 64 degrees
_FOCALS = USUAL_FOCAL * 1.15 ** np.arange(-5, 6)
_WORKING_SIDE_PX = 640
_MOST_PAIRS = 16
_MOST_FRAMES = 900
_PAIR_FLOW_PX = 80.0
_FEWEST_TRACKS = 60
_SIGMA_PX = 0.5
_LEAST_RISE = 1.03  # of the error, two rungs from the best one

_Pair = tuple[Array, Array]  # the same points in two images, from the centre, over the longer side


def guess_camera(greys: Iterable[Array], size: tuple[int, int], origin: object) -> tuple[Camera, bool]:
    """From consecutive images of this width and height. Also returns whether their motion showed the focal length."""
    pairs = [pair for pair, _ in zip(_tracked_pairs(greys), range(_MOST_PAIRS), strict=False)]
    focal = _best_focal(pairs) if len(pairs) >= 3 else None
    focal_px = (focal or USUAL_FOCAL) * max(size)
    intrinsics = focal_px, focal_px, (size[0] - 1) / 2, (size[1] - 1) / 2
    return Fields({}, str(origin)).camera_from(size, intrinsics), focal is not None


def _tracked_pairs(greys: Iterable[Array]) -> Iterator[_Pair]:
    """KLT tracks, each followed until the image has moved far enough or half of them are lost."""
    now: Array = np.zeros((0, 2), np.float32)
    first = now
    before = None
    found = 0
    for grey, _ in zip(greys, range(_MOST_FRAMES), strict=False):
        scale = min(_WORKING_SIDE_PX / max(grey.shape), 1.0)
        image = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        if before is not None and before.shape == image.shape and len(now):
            ahead, is_ahead, _ = cv2.calcOpticalFlowPyrLK(before, image, now, now.copy())
            back, is_back, _ = cv2.calcOpticalFlowPyrLK(image, before, ahead, now.copy())
            is_kept = np.logical_and(is_ahead, is_back).ravel() & (np.linalg.norm(back - now, axis=1) < 0.5)
            first = first[is_kept]
            now = ahead[is_kept]
        flow_px = np.median(np.linalg.norm(now - first, axis=1)) if len(now) else 0.0
        if flow_px > _PAIR_FLOW_PX or len(now) <= found / 2:
            if len(now) >= _FEWEST_TRACKS and flow_px > _PAIR_FLOW_PX / 4:
                centre = (np.array(image.shape[::-1]) - 1) / 2
                yield (first - centre) / max(image.shape), (now - centre) / max(image.shape)
            corners = cv2.goodFeaturesToTrack(image, 300, 0.01, 12)
            first = now = np.zeros((0, 2), np.float32) if corners is None else corners.reshape(-1, 2)
            found = len(now)
        before = image


def _best_focal(pairs: list[_Pair]) -> float | None:
    errors = np.array([_errors_by_focal(pair) for pair in pairs])
    total = np.log(errors + 1e-3).mean(axis=0)
    best = int(total.argmin())
    if not 2 <= best < len(_FOCALS) - 2 or min(total[best - 2], total[best + 2]) - total[best] < np.log(_LEAST_RISE):
        return None
    rungs = slice(best - 1, best + 2)
    curvature, slope, _ = np.polyfit(np.log(_FOCALS[rungs]), total[rungs], 2)
    return float(np.exp(-slope / (2 * curvature)))


def _errors_by_focal(pair: _Pair) -> Array:
    """Each fit starts from its neighbour's, outwards from the usual focal length."""
    middle = len(_FOCALS) // 2
    first, second = (points / USUAL_FOCAL for points in pair)
    essential, _ = cv2.findEssentialMat(first, second, np.eye(3), cv2.RANSAC, 0.999, 1.0 / _WORKING_SIDE_PX)
    errors = np.ones(len(_FOCALS))
    if essential is None:
        return errors
    _, rotation, direction, _ = cv2.recoverPose(essential[:3], first, second, np.eye(3))
    for rungs in (range(middle, len(_FOCALS)), range(middle - 1, -1, -1)):
        motion = np.r_[cv2.Rodrigues(rotation)[0].ravel(), direction.ravel()]
        for rung in rungs:
            rays = [np.c_[points / _FOCALS[rung], np.ones(len(points))] for points in pair]
            sigma = _SIGMA_PX / (_WORKING_SIDE_PX * _FOCALS[rung])
            fit = least_squares(_sampson_errors, motion, loss="cauchy", max_nfev=25, args=(*rays, sigma))
            motion = fit.x
            errors[rung] = fit.cost / len(first)
    return errors


def _sampson_errors(motion: Array, first: Array, second: Array, sigma: float) -> Array:
    """`motion` is a rotation vector and a direction of travel. One more residual keeps that of unit length."""
    turn = motion[:3]
    direction = motion[3:]
    x, y, z = direction
    essential = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]]) @ cv2.Rodrigues(turn)[0]
    lines_in_second = first @ essential.T
    lines_in_first = second @ essential
    gradients = np.sqrt((lines_in_second[:, :2] ** 2 + lines_in_first[:, :2] ** 2).sum(axis=1) + 1e-18)
    return np.append((second * lines_in_second).sum(axis=1) / (gradients * sigma), direction @ direction - 1.0)
