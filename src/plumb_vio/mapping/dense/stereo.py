"""Depth from a stereo pair, with its uncertainty.

Both images are rectified to one ideal pinhole, whatever their lenses. OpenCV's semi-global matching (Hirschmueller
2008) finds disparities at half size, with a left-right check. Lucas-Kanade steps at full size then refine them, and the
residual and gradient of each window give its variance.

Disparities are in pixels of the full size, and are held at half size.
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
_MAX_DISPARITIES = 80  # at half size
_NEAREST_M = 0.3, 1.0  # the search reaches nearer than the nearest landmarks, but to a depth between these
_NONE = -100.0  # in place of a disparity
_WINDOW = 7, 7  # at half size
_STEPS = 2
_EDGE_PX = 3.0  # a window whose disparities differ by more spans two surfaces
_MIN_SIGMA_PX = 0.08  # of a disparity: what calibration and interpolation leave
_MAX_SIGMA_PX = 0.4
_IMAGE_NOISE = 1.0  # grey levels
_INDEPENDENT_PIXELS = 40.0  # in a window


class StereoDepth:
    """`camera` is the rectified left camera at half size, in which the results are."""

    def __init__(self, rig: Rig) -> None:
        left_T_right = np.linalg.inv(rig.right_T_left)
        baseline_m = float(np.linalg.norm(left_T_right[:3, 3]))
        x = left_T_right[:3, 3] / baseline_m
        y = np.cross(left_T_right[:3, 2] + np.array([0.0, 0.0, 1.0]), x)
        y /= np.linalg.norm(y)
        turn = np.column_stack([x, y, np.cross(x, y)])
        self.left_T_rectified = pose(turn, np.zeros(3))
        full = _rectified_camera(rig.cameras[0], turn)
        focal_px, _, cx, cy = full.intrinsics
        self.camera = Camera(
            full.width // 2, full.height // 2, (focal_px / 2, focal_px / 2, cx / 2 - 0.25, cy / 2 - 0.25)
        )
        self._full = full
        self.calibrate(rig)
        self._rows, self._columns = np.indices((full.height, full.width), np.float32)
        self._disparity_at_1_m = focal_px * baseline_m
        self.max_depth_m = min(self._disparity_at_1_m / MIN_DISPARITY_PX, MAX_DEPTH_M)

    def calibrate(self, rig: Rig) -> None:
        """Take refined lenses and a refined rotation of the right camera. The rectified camera stays as it is."""
        turn = self.left_T_rectified[:3, :3]
        turns = turn, rig.right_T_left[:3, :3] @ turn
        sources = [_sources(self._full, camera, each) for camera, each in zip(rig.cameras, turns, strict=False)]
        self._maps = [cv2.convertMaps(each, np.zeros(0), cv2.CV_16SC2) for each in sources]
        self._is_covered = [cv2.erode((each[::2, ::2, 0] >= 0.0).astype(np.uint8), np.ones((5, 5))) for each in sources]

    def image(self, left: Array) -> Array:
        """The left image as `camera` sees it."""
        return _halved(self._rectified(left, 0))

    def depth(self, left: Array, right: Array, nearest_landmark_m: float = 0.0) -> tuple[Array, Array]:
        """Depths in metres, 0 for none, and the standard deviations of their inverses."""
        left = self._rectified(left, 0)
        right = self._rectified(right, 1)
        right = cv2.addWeighted(right, self._gain(left, right), right, 0.0, 0.0)
        nearest_m = np.clip(0.6 * nearest_landmark_m, *_NEAREST_M)
        count = min(16 * int(self._disparity_at_1_m / 2 / nearest_m / 16 + 1), _MAX_DISPARITIES)
        disparities = _semi_global(_halved(left), _halved(right), count)
        is_good = (disparities > 0.0) & (self._is_covered[0] > 0)
        columns = (self._columns[::2, ::2] - disparities) / 2
        is_good &= cv2.remap(self._is_covered[1], columns, self._rows[::2, ::2] / 2, cv2.INTER_NEAREST) > 0
        kernel = np.ones((5, 5), np.uint8)
        lowest = cv2.erode(np.where(is_good, disparities, np.float32(1e6)), kernel)
        is_good &= cv2.dilate(disparities, kernel) - lowest < _EDGE_PX + 0.05 * disparities
        disparities, sigmas_px = self._refined(left, right, disparities, is_good.astype(np.float32))
        is_good &= sigmas_px < _MAX_SIGMA_PX
        depths = is_good * (self._disparity_at_1_m / np.maximum(disparities, 0.5))
        return depths.astype(np.float32), np.minimum(sigmas_px, _MAX_SIGMA_PX) / np.float32(self._disparity_at_1_m)

    def _rectified(self, image: Array, camera: int) -> Array:
        return cv2.remap(image, *self._maps[camera], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def _gain(self, left: Array, right: Array) -> float:
        """Two cameras may expose differently."""
        mask = np.minimum(*self._is_covered)
        return (cv2.mean(left[::2, ::2], mask)[0] + 1.0) / (cv2.mean(right[::2, ::2], mask)[0] + 1.0)

    def _refined(self, left: Array, right: Array, disparities: Array, is_good: Array) -> tuple[Array, Array]:
        """Gauss-Newton steps of each window's disparity and brightness offset. Returns standard deviations too."""
        shares = cv2.blur(is_good, _WINDOW) + 1e-6

        def mean(values: Array) -> Array:
            return cv2.blur(_halved(values) * is_good, _WINDOW) / shares

        left = left.astype(np.float32)
        right = right.astype(np.float32)
        gradients = cv2.Sobel(left, cv2.CV_32F, 1, 0, scale=0.125)
        mean_gradients = mean(gradients)
        information = np.maximum(mean(gradients * gradients) - mean_gradients**2, 1e-3)
        for _ in range(_STEPS):
            smooth = cv2.blur(disparities * is_good, _WINDOW) / shares
            disparities = np.where(np.abs(smooth - disparities) < 1.0, smooth, disparities)
            shifts = cv2.resize(np.where(disparities > 0.0, disparities, smooth), left.shape[::-1])
            errors = cv2.remap(right, self._columns - shifts, self._rows, cv2.INTER_LINEAR) - left
            mean_errors = mean(errors)
            products = mean(gradients * errors) - mean_gradients * mean_errors
            disparities += (products / information).clip(-0.7, 0.7)
        residuals = np.maximum(mean(errors * errors) - mean_errors**2 - products**2 / information, _IMAGE_NOISE**2)
        texture = np.maximum(information - 0.19 * np.minimum(residuals / 2, 9.0), 1e-3)  # less what noise gives Sobel
        return disparities, np.sqrt(residuals / (_INDEPENDENT_PIXELS * shares * texture) + _MIN_SIGMA_PX**2)


def _halved(image: Array) -> Array:
    return cv2.resize(image, (image.shape[1] // 2, image.shape[0] // 2), interpolation=cv2.INTER_AREA)


def _semi_global(left: Array, right: Array, count: int) -> Array:
    """OpenCV leaves out the first `count` columns, so those are padding."""
    matcher = cv2.StereoSGBM.create(
        numDisparities=count,
        blockSize=_BLOCK,
        P1=8 * _BLOCK**2,
        P2=48 * _BLOCK**2,
        disp12MaxDiff=1,
        uniquenessRatio=12,
        speckleWindowSize=60,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    left, right = (cv2.copyMakeBorder(image, 0, 0, count, 0, cv2.BORDER_REPLICATE) for image in (left, right))
    sixteenths = matcher.compute(left, right)[:, count:]
    return np.where(sixteenths > 0, sixteenths / 8.0, _NONE).astype(np.float32)


def _rectified_camera(camera: Camera, camera_R_rectified: Array) -> Camera:
    """A pinhole that sees what the left camera does, as far as that is worth matching."""
    pixels = np.mgrid[0 : camera.width - 1 : 33j, 0 : camera.height - 1 : 33j].reshape(2, -1).T
    directions = directions_of(camera.rays(pixels)) @ camera_R_rectified
    rays = rays_of(directions[directions[:, 2] > 0.1]).clip(-MAX_RAY, MAX_RAY)
    focal_px = min(float(np.abs(camera.pixel_jacobians(np.zeros((1, 2)))).max()), MAX_FOCAL_PX)
    width, height = (2 * (np.ptp(rays, axis=0) * focal_px / 2).astype(int)).tolist()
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
