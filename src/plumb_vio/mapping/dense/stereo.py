"""Depth from a stereo pair, with its uncertainty.

Both images are rectified to one ideal pinhole, whatever their lenses. OpenCV's semi-global matching (Hirschmueller
2008) finds the disparities and checks them from left to right and back. A Lucas-Kanade step then refines each one,
and its residual and gradient give the variance.
"""

import cv2
import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rays import directions_of, rays_of
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

MAX_FOCAL_PX = 400.0  # finer images are matched at this resolution
MAX_RAY = np.array([1.1, 0.75])  # half the width and height that are matched, at unit depth
MIN_DISPARITY_PX = 6.0  # a surface with less is too uncertain to map
MAX_DEPTH_M = 8.0

_BLOCK = 5
_MAX_DISPARITIES = 160
_NEAREST_M = 0.3, 1.0  # the search reaches nearer than the nearest landmarks, but to a depth between these
_WINDOW = 7, 7
_MIN_SIGMA_PX = 0.15  # of a disparity: what calibration and interpolation leave
_MAX_SIGMA_PX = 0.7
_IMAGE_NOISE = 1.0  # grey levels
_INDEPENDENT_PIXELS = 8.0  # in a window


class StereoDepth:
    def __init__(self, rig: Rig) -> None:
        left_T_right = np.linalg.inv(rig.right_T_left)
        self._baseline_m = float(np.linalg.norm(left_T_right[:3, 3]))
        x = left_T_right[:3, 3] / self._baseline_m
        y = np.cross(left_T_right[:3, 2] + np.array([0.0, 0.0, 1.0]), x)
        y /= np.linalg.norm(y)
        turn = np.column_stack([x, y, np.cross(x, y)])
        self.left_T_rectified = pose(turn, np.zeros(3))
        self.camera = _rectified_camera(rig.cameras[0], turn)
        turns = turn, rig.right_T_left[:3, :3] @ turn
        left, right = (_sources(self.camera, *each) for each in zip(rig.cameras, turns, strict=False))
        self._maps = [cv2.convertMaps(each, np.zeros(0), cv2.CV_16SC2) for each in (left, right)]
        self._is_covered = [
            cv2.erode((each[..., 0] >= 0.0).astype(np.uint8), np.ones(_WINDOW)) for each in (left, right)
        ]
        self._columns, self._rows = np.indices((self.camera.height, self.camera.width), np.float32)[::-1]
        self._disparity_at_1_m = self.camera.focal_px * self._baseline_m
        self.max_depth_m = min(self._disparity_at_1_m / MIN_DISPARITY_PX, MAX_DEPTH_M)

    def rectify(self, image: Array, camera: int = 0) -> Array:
        return cv2.remap(image, *self._maps[camera], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def depth(self, left: Array, right: Array, nearest_landmark_m: float = 0.0) -> tuple[Array, Array]:
        """At `self.camera`'s pixels: depths in metres, 0 for none, and the standard deviations of their inverses."""
        left = self.rectify(left)
        right = self.rectify(right, 1)
        nearest_m = np.clip(0.6 * nearest_landmark_m, *_NEAREST_M)
        count = min(16 * int(self._disparity_at_1_m / nearest_m / 16 + 1), _MAX_DISPARITIES)
        coarse = _semi_global(left, right, count)
        disparities, sigmas_px = self._refined(left, right, coarse)
        is_seen = self._is_covered[0] & self._shifted(self._is_covered[1], coarse, cv2.INTER_NEAREST)
        is_good = (coarse > 0.0) & (is_seen > 0) & (sigmas_px < _MAX_SIGMA_PX)
        depths = is_good * (self._disparity_at_1_m / np.maximum(disparities, 0.5))
        return depths.astype(np.float32), np.minimum(sigmas_px, _MAX_SIGMA_PX) / np.float32(self._disparity_at_1_m)

    def _shifted(self, right: Array, disparities: Array, interpolation: int) -> Array:
        return cv2.remap(right, self._columns - disparities, self._rows, interpolation)

    def _refined(self, left: Array, right: Array, disparities: Array) -> tuple[Array, Array]:
        """One Gauss-Newton step of each window's disparity and brightness offset. Returns standard deviations too."""

        def mean(values: Array) -> Array:
            return cv2.blur(values, _WINDOW)

        left = left.astype(np.float32)
        right = right.astype(np.float32) * np.float32(
            cv2.meanStdDev(left)[1].item() / max(cv2.meanStdDev(right)[1].item(), 1.0)
        )
        errors = self._shifted(right, disparities, cv2.INTER_LINEAR) - left
        gradients = cv2.Sobel(left, cv2.CV_32F, 1, 0, scale=0.125)
        errors -= mean(errors)
        gradients -= mean(gradients)
        information = mean(gradients * gradients) + 1e-3
        products = mean(gradients * errors)
        steps = products / information
        residuals = np.maximum(mean(errors * errors) - steps * products, _IMAGE_NOISE**2)
        variances = residuals / (_INDEPENDENT_PIXELS * information)
        gains = 0.1 / (0.1 + variances)  # where there is little texture, the smooth match is the better
        return disparities + gains * steps.clip(-0.7, 0.7), np.sqrt(variances + _MIN_SIGMA_PX**2)


def _semi_global(left: Array, right: Array, count: int) -> Array:
    """Disparities in pixels, negative for none. OpenCV leaves out the first `count` columns, so those are padding."""
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=_BLOCK,
        P1=8 * _BLOCK**2,
        P2=48 * _BLOCK**2,
        disp12MaxDiff=1,
        uniquenessRatio=12,
        speckleWindowSize=150,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    left, right = (cv2.copyMakeBorder(image, 0, 0, count, 0, cv2.BORDER_REPLICATE) for image in (left, right))
    return matcher.compute(left, right)[:, count:].astype(np.float32) / 16.0


def _rectified_camera(camera: Camera, camera_R_rectified: Array) -> Camera:
    """A pinhole that sees what the left camera does, as far as that is worth matching."""
    pixels = np.mgrid[0 : camera.width - 1 : 33j, 0 : camera.height - 1 : 33j].reshape(2, -1).T
    directions = directions_of(camera.rays(pixels)) @ camera_R_rectified
    rays = rays_of(directions[directions[:, 2] > 0.1]).clip(-MAX_RAY, MAX_RAY)
    focal_px = min(float(np.abs(camera.pixel_jacobians(np.zeros((1, 2)))).max()), MAX_FOCAL_PX)
    width, height = (np.ptp(rays, axis=0) * focal_px).astype(int).tolist()
    cx, cy = (-focal_px * rays.min(axis=0)).tolist()
    return Camera(width, height, (focal_px, focal_px, cx, cy))


def _sources(rectified: Camera, camera: Camera, camera_R_rectified: Array) -> Array:
    """The (h, w, 2) pixel of the camera that each rectified one shows, or -1."""
    grid = np.indices((rectified.height, rectified.width))[::-1].reshape(2, -1).T
    rays = rays_of(directions_of((grid - rectified.intrinsics[2:]) / rectified.focal_px) @ camera_R_rectified.T)
    pixels = camera.pixels(rays)
    is_inside = ((pixels >= 0.0) & (pixels <= (camera.width - 1, camera.height - 1))).all(axis=1)
    pixels[~(is_inside & (np.abs(camera.rays(pixels) - rays) < 1e-3).all(axis=1))] = -1.0  # a lens model may fold back
    return pixels.reshape(rectified.height, rectified.width, 2).astype(np.float32)
