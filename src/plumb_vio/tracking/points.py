"""The corners being followed, each in a slot of fixed arrays."""

from collections.abc import Callable

import cv2
import numpy as np

from plumb_vio.calibration.lenses import project, unproject
from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.tracking import anchors, corners, matching
from plumb_vio.tracking.depth import point_sights
from plumb_vio.tracking.pyramid import Pyramid

SIGMA_FLOOR_PX = 0.2  # what no fit can see: the lens model, and patches that are not flat
SIGMA_GAIN = 3.0  # neighbouring pixels' errors are not independent, so a fit's own covariance is too small
RANSAC_PX, SKEWED_RANSAC_PX = 1.0, 3.0  # the second for a rolling shutter
WORN_STRETCH = 0.45  # an anchor is taken again when the logarithm of its stretch exceeds this
WORN_UNEXPLAINED = 0.2
FAILING_SHARE = 0.5  # flow has failed when it finds less than this share of the tracks

Rescuer = Callable[[], Array | None]


class PointTracks:
    def __init__(self, rig: Rig, capacity: int, mask: Array, is_skewed: bool) -> None:
        self._ransac_px = SKEWED_RANSAC_PX if is_skewed else RANSAC_PX
        self._camera = rig.cameras[0]
        self._lenses = np.array([camera.lens for camera in rig.cameras])
        self._right_T_left = rig.right_T_left
        self._mask = mask
        self._next_id = 0
        self._slots = np.zeros(0, np.int64)  # those in use, oldest track first
        self._ids = np.zeros(capacity, np.int64)
        self._warps = np.zeros((capacity, 6))
        self._drifts = np.zeros((capacity, 2))
        self._fits = np.zeros((capacity, 4))
        self._bases = np.zeros((capacity, 7, anchors.AREA), np.float32)
        self._solvers = np.zeros((capacity, 6, 6))
        self._inverse_depths = np.zeros(capacity)
        self._keyframe_rays = np.zeros((capacity, 2))

    def __len__(self) -> int:
        return len(self._slots)

    def clear(self) -> None:
        self._slots = self._slots[:0]

    def follow(self, old: Pyramid, new: Pyramid, new_T_old: Array, rescue: Rescuer | None = None) -> Array:
        """Move the tracks into the new frame. Returns the (n, 2, 2) old and new pixels of those that were found.

        If many are not, `rescue` is asked for a better `new_T_old`.
        """
        slots, before = self._slots, self._warps[self._slots, :2]
        arrays = (self._warps, self._drifts, self._bases, self._solvers, self._fits)
        found = matching.follow_tracks(old, new, self._lenses[0], new_T_old, 2, slots, *arrays)
        if not found.all():  # look further for the rest, from where the others went
            lost = slots[~found]
            self._drifts[lost] = self._common_drift(slots[found])
            found[~found] = matching.follow_tracks(old, new, self._lenses[0], new_T_old, 3, lost, *arrays)
        if rescue and found.sum() < FAILING_SHARE * len(slots) and (better := rescue()) is not None:
            lost = slots[~found]
            self._drifts[lost] = 0.0
            found[~found] = matching.follow_tracks(old, new, self._lenses[0], better, 2, lost, *arrays)
        after = self._warps[slots, :2]
        found &= self._allowed(after)
        self._slots = slots[found]
        return np.stack((before[found], after[found]), axis=1)

    def expect_again(self, rays: Array, new_R_old: Array) -> None:
        """The next prediction will be this turn again, so the drifts become what it leaves of the last step."""
        turned = np.column_stack((rays[:, 0], np.ones(len(rays)))) @ new_R_old.T
        self._drifts[self._slots] = self._warps[self._slots, :2] - self._camera.pixels(turned[:, :2] / turned[:, 2:])

    def renew(self, pyramid: Pyramid, on_a_line: Callable[[Array], Array] | None) -> None:
        """On a keyframe: drop the tracks that disagree with the rest, replace worn anchors, and add corners."""
        kept = self._slots[self._consistent()]
        offered = corners.candidates(pyramid[1])
        offered = offered[self._allowed(offered)]
        if on_a_line is not None:
            offered = offered[~on_a_line(offered)]
        pixels = corners.choose(pyramid[0], offered, self._warps[kept, :2], len(self._ids))
        pixels = pixels[self._allowed(pixels)]
        new = np.flatnonzero(np.bincount(kept, minlength=len(self._ids)) == 0)[: len(pixels)]
        self._ids[new] = self._next_id + np.arange(len(new))
        self._next_id += len(new)
        self._warps[new, :2], self._drifts[new], self._inverse_depths[new] = pixels, self._common_drift(kept), np.nan
        anchors.plant(
            pyramid[0], np.concatenate((kept[self._worn(kept)], new)), self._warps, self._bases, self._solvers
        )
        solvers = self._solvers[new]
        self._fits[new, :3] = 2.0 * np.column_stack((solvers[:, 0, 0], solvers[:, 0, 1], solvers[:, 1, 1]))
        self._slots = np.concatenate((kept, new))
        self._keyframe_rays[self._slots] = self._camera.rays(self._warps[self._slots, :2])

    def observe(
        self, left: Pyramid, right: Pyramid | None = None, depth: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Ids, rays and weights, as `Features` holds them."""
        slots = self._slots
        rays, weights = np.full((len(slots), 2, 2), np.nan), np.full((len(slots), 2, 2, 2), np.nan)
        _weigh(self._lenses[0], self._warps[slots, :2].copy(), self._fits[slots], 0, rays, weights)
        if right is not None:
            arrays = (self._warps, self._inverse_depths, self._bases, self._solvers)
            pixels, fits = matching.match_right(left, right, self._lenses, self._right_T_left, slots, *arrays)
            _weigh(self._lenses[1], pixels, fits, 1, rays, weights)
        elif depth is not None:
            rays[:, 1], weights[:, 1] = point_sights(depth, self._warps[slots, :2], rays[:, 0])
        return self._ids[slots], rays, weights

    def _allowed(self, pixels: Array) -> Array:
        whole = (pixels + 0.5).astype(np.intp)
        return self._mask.ravel().take(whole[:, 1] * self._mask.shape[1] + whole[:, 0], mode="clip") > 0

    def _common_drift(self, slots: Array) -> Array:
        return np.sort(self._drifts[slots], axis=0)[len(slots) // 2] if len(slots) else np.zeros(2)

    def _consistent(self) -> Array:
        """Which tracks share one epipolar geometry with the last keyframe, by RANSAC."""
        everyone = np.ones(len(self._slots), bool)
        if len(self._slots) < 30:  # so few can be fitted by a wrong model as well as by the right one
            return everyone
        focal = self._camera.focal_px
        then, now = self._keyframe_rays[self._slots], self._camera.rays(self._warps[self._slots, :2])
        try:
            model, inliers = cv2.findFundamentalMat(then * focal, now * focal, cv2.USAC_FAST, self._ransac_px, 0.99, 50)
        except cv2.error:  # it fails an assertion of its own on some degenerate views
            return everyone
        return everyone if model is None else inliers.ravel() > 0

    def _worn(self, slots: Array) -> Array:
        a, b, c, d = self._warps[slots, 2:].T
        mean, skew = 0.5 * np.hypot(a + d, c - b), 0.5 * np.hypot(a - d, c + b)  # singular values: mean +- skew
        stretch = np.maximum(mean + skew, 1.0 / np.maximum(mean - skew, 1e-3))
        return (np.log(stretch) > WORN_STRETCH) | (self._fits[slots, 3] > WORN_UNEXPLAINED)


@kernel
def _weigh(lens: Array, pixels: Array, fits: Array, camera: int, rays: Array, weights: Array) -> None:
    """Undistort pixels, and turn their fits into matrices that whiten a ray's error."""
    for n in range(len(pixels)):
        x, y = unproject(lens, pixels[n, 0], pixels[n, 1])
        _, _, ux, uy, vx, vy = project(lens, x, y)
        gain, floor = SIGMA_GAIN**2, SIGMA_FLOOR_PX**2
        first = np.sqrt(gain * fits[n, 0] + floor)
        slant = gain * fits[n, 1] / first**2
        second = np.sqrt(gain * fits[n, 2] + floor - (slant * first) ** 2)
        rays[n, camera, 0], rays[n, camera, 1] = x, y
        weights[n, camera, 0, 0], weights[n, camera, 0, 1] = ux / first, uy / first
        weights[n, camera, 1, 0], weights[n, camera, 1, 1] = (vx - slant * ux) / second, (vy - slant * uy) / second
