"""The point tracker: Shi-Tomasi corners, tracked by KLT and aligned to their templates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.lenses import project, unproject
from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import bearings_of
from plumb_vio.geometry.relative_pose import fit_relative_pose
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array
from plumb_vio.settings.tracker import TrackerSettings
from plumb_vio.tracking.points import affine, corners, outliers, stereo, temporal
from plumb_vio.tracking.points.affine import (
    CENTRE,
    COVARIANCE_UU,
    COVARIANCE_UV,
    COVARIANCE_VV,
    FIT_SIZE,
    RESIDUAL,
    U,
    V,
)
from plumb_vio.tracking.points.table import new_tracks
from plumb_vio.tracking.pyramid import Pyramid
from plumb_vio.tracking.stereo_geometry import EPIPOLAR_PX, MAX_ROTATION_ERROR, StereoGeometry

SIGMA_GAIN = 3.0  # neighbouring pixels' errors are not independent, so a fit's own covariance is too small
TEMPLATE_MAX_LOG_STRETCH = 0.45  # beyond this or the next, a track takes a new template
TEMPLATE_MAX_RESIDUAL = 0.2
FAILING_SHARE = 0.5  # KLT has failed when it finds less than this share of the tracks
_USUAL_TOP_LEVEL, _COARSEST_LEVEL = 2, 3
SEARCHING_SHARE = 0.9  # with fewer found and a large parallax, the rest are searched for along epipolar curves
LARGE_PARALLAX_PX = 3.0  # a frame, in a quarter of the tracks that were found, which are the farther ones
_FAST_PX = 12.0  # a frame
_NEAR_EPIPOLE = 0.03  # rad, within which the flow says little of a depth
_STEREO_ROUNDS = 4  # the search is repeated while the matches move the epipolar curves

RotationFinder = Callable[[], Array | None]


class PointObservations(NamedTuple):
    """The points seen in one frame, in the form of `Features.point_ids`, `point_rays` and `point_weights`."""

    ids: Array
    rays: Array
    weights: Array


class PointTracker:
    def __init__(self, rig: Rig, settings: TrackerSettings, mask: Array, outlier_px: float) -> None:
        self.effort = 1.0  # the share of `max_points` up to which corners are added
        self._settings = settings
        self._tolerance = outlier_px / rig.cameras[0].focal_px
        self._camera = rig.cameras[0]
        self._refined_camera = self._camera  # for prediction and the outlier test, never for the rays that are reported
        self._right_lens = rig.cameras[-1].lens
        self._mask = mask
        self._next_id = 0
        self._tracks = new_tracks(settings.max_points)
        self._slots = np.zeros(0, np.int64)  # those in use, oldest track first

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def pixels(self) -> Array:
        return self._tracks.warps[self._slots, CENTRE]

    def refine(self, camera: Camera) -> None:
        self._refined_camera = camera

    def clear(self) -> None:
        self._slots = self._slots[:0]

    def track(self, old: Pyramid, new: Pyramid, new_R_old: Array, find_rotation: RotationFinder | None = None) -> Array:
        """Move the tracks into the new frame. Returns the (n, 2, 2) old and new pixels of those that were found.

        If many are not, `find_rotation` is asked for a better `new_R_old`.
        """
        tracks = self._tracks
        slots = self._slots
        before = self.pixels

        def klt(rotation: Array, top_level: int, which: Array) -> Array:
            new_T_old = pose(rotation, np.zeros(3))
            return temporal.track_points(old, new, self._refined_camera.lens, new_T_old, top_level, which, tracks)

        found = klt(new_R_old, _USUAL_TOP_LEVEL, slots)
        if not found.all():  # look further for the rest, from where their neighbours went
            tracks.fits[slots[~found], RESIDUAL] = 0.0  # that of the failed attempt would excuse a wrong match
            temporal.copy_neighbours(slots[~found], before[~found], slots[found], before[found], tracks)
            found[~found] = klt(new_R_old, _COARSEST_LEVEL, slots[~found])
        if find_rotation and found.sum() < FAILING_SHARE * len(slots) and (better := find_rotation()) is not None:
            tracks.parallax_px[slots[~found]] = tracks.fits[slots[~found], RESIDUAL] = 0.0
            found[~found] = klt(better, _USUAL_TOP_LEVEL, slots[~found])
            new_R_old = better
        tracks.zooms[slots] = 1.0
        if found.sum() < SEARCHING_SHARE * len(slots) and _are_large(
            np.abs(tracks.parallax_px[slots[found]]).max(axis=1)
        ):
            self._search_along_epipolar_curves(old, new, new_R_old, before, found)
        # A new corner beside something fast has been expected to move with it, but may belong to the background.
        may_be_still = (
            ~found & ~tracks.is_established[slots] & (np.abs(tracks.parallax_px[slots]).max(axis=1) > _FAST_PX)
        )
        if may_be_still.any():
            still = slots[may_be_still]
            tracks.parallax_px[still] = tracks.fits[still, RESIDUAL] = 0.0
            tracks.zooms[still] = 1.0
            found[may_be_still] = klt(new_R_old, _COARSEST_LEVEL, still)
        after = self.pixels
        found &= self._are_unmasked(after)
        self._slots = slots[found]
        return np.stack((before[found], after[found]), axis=1)

    def _search_along_epipolar_curves(
        self, old: Pyramid, new: Pyramid, guess: Array, before: Array, found: Array
    ) -> None:
        """Fit the camera's motion to the tracks that were `found`, add to those, and predict the next step of all."""
        tracks = self._tracks
        slots = self._slots
        camera = self._refined_camera
        old_rays = camera.rays(before)
        new_rays = camera.rays(self.pixels)
        pairs = bearings_of(np.nan_to_num(np.stack((old_rays[found], new_rays[found]))))
        new_R_old, direction, _, parallaxes = fit_relative_pose(pairs, guess, self._tolerance)
        if not _are_large(parallaxes * camera.focal_px):  # the prediction of the rotation was off, and no more
            return
        new_T_old = pose(new_R_old, direction)
        travels_m = (temporal.inverse_depths(new_T_old, old_rays, new_rays) / tracks.inverse_depths[slots])[found]
        travels_m = np.sort(travels_m[(travels_m > 0.0) & (parallaxes * camera.focal_px > LARGE_PARALLAX_PX)])
        travel_m = travels_m[len(travels_m) // 2] if len(travels_m) >= 8 else np.nan
        found[~found] = temporal.search_points(old, new, camera.lens, new_T_old, travel_m, slots[~found], tracks)
        # The share of its depth by which each point has come nearer. At a steady speed it comes as far again.
        approach = -direction[2] * temporal.inverse_depths(new_T_old, old_rays, camera.rays(self.pixels))
        from_epipole = ((direction[:2] - old_rays * direction[2]) ** 2).sum(axis=1)
        approach *= from_epipole / (from_epipole + _NEAR_EPIPOLE**2)
        approach = np.nan_to_num(approach).clip(-0.25, 0.25)
        tracks.inverse_depths[slots] /= 1.0 - approach
        tracks.zooms[slots] = (1.0 - approach) / (1.0 - 2.0 * approach)
        tracks.parallax_px[slots] /= 1.0 - 2.0 * approach[:, None]

    def revise_parallax(self, old_pixels: Array, new_R_old: Array) -> None:
        """The rotation of the last step has turned out to be this. The parallax is what it leaves unexplained."""
        rotated = self._refined_camera.project(self._refined_camera.unproject(old_pixels) @ new_R_old.T)
        self._tracks.parallax_px[self._slots] = (
            np.nan_to_num(self.pixels - rotated) * self._tracks.zooms[self._slots, None] ** 2
        )

    def start_keyframe(
        self, pyramid: Pyramid, new_R_keyframe: Array, lie_on_a_line: Callable[[Array], Array] | None
    ) -> None:
        """Drop the outliers, renew the templates that no longer fit, and add corners."""
        tracks = self._tracks
        pixels = np.concatenate((tracks.keyframe_pixels[self._slots], self.pixels))
        pairs = np.nan_to_num(self._refined_camera.unproject(pixels)).reshape(2, -1, 3)
        is_inlier = outliers.inliers(pairs, new_R_keyframe, self._tolerance, tracks.is_established[self._slots])
        self._slots = kept = self._slots[is_inlier]
        tracks.is_established[kept] = True
        pixels = self._detect(pyramid, lie_on_a_line)
        new = np.flatnonzero(np.bincount(kept, minlength=len(tracks.ids)) == 0)[: len(pixels)]
        tracks.ids[new] = self._next_id + np.arange(len(new))
        self._next_id += len(new)
        tracks.warps[new, CENTRE] = pixels
        tracks.is_established[new] = False
        temporal.copy_neighbours(new, tracks.warps[new, CENTRE], kept, self.pixels, tracks)
        tracks.inverse_depths[new] = np.nan
        renewed = np.concatenate((kept[self._need_new_templates(kept)], new))
        tracks.fits[renewed, RESIDUAL] = 0.0
        affine.take_templates(pyramid[0], renewed, tracks.warps, tracks.templates, tracks.inverse_hessians)
        for part, row, column in ((COVARIANCE_UU, U, U), (COVARIANCE_UV, U, V), (COVARIANCE_VV, V, V)):
            tracks.fits[new, part] = 2.0 * tracks.inverse_hessians[new, row, column]
        self._slots = np.concatenate((kept, new))
        tracks.keyframe_pixels[self._slots] = self.pixels

    def observe(self) -> PointObservations:
        """The left camera's observations. Those of the second camera are NaN."""
        rays = np.full((len(self), 2, 2), np.nan)
        weights = np.full((len(self), 2, 2, 2), np.nan)
        fits = self._tracks.fits[self._slots]
        rays[:, 0], weights[:, 0] = _observations(self._camera.lens, self.pixels, fits, self._settings.pixel_sigma_px)
        return PointObservations(self._tracks.ids[self._slots], rays, weights)

    def match_right(self, left: Pyramid, right: Pyramid, geometry: StereoGeometry) -> tuple[Array, Array]:
        """The right camera's rays, NaN where there is no match, and their weights. The matches correct `geometry`."""
        rays = self._camera.rays(self.pixels)
        pixels = np.full((len(self), 2), np.nan)
        fits = np.ones((len(self), FIT_SIZE))
        unmatched = np.ones(len(self), bool)
        for _ in range(_STEREO_ROUNDS):
            pixels[unmatched], fits[unmatched] = stereo.match_points(
                left,
                right,
                np.array([geometry.left.lens, geometry.right.lens]),
                geometry.right_T_left,
                self._settings.min_depth_m,
                MAX_ROTATION_ERROR,
                self._slots[unmatched],
                self._tracks,
            )
            found = np.isfinite(pixels[:, 0])
            moved_px = geometry.fit(rays[found], pixels[found])
            unmatched = ~(np.abs(geometry.errors_px(rays, pixels)) < EPIPOLAR_PX)
            pixels[unmatched] = self._tracks.inverse_depths[self._slots[unmatched]] = np.nan
            if moved_px < 0.5 * EPIPOLAR_PX:
                break
        return _observations(self._right_lens, pixels, fits, self._settings.pixel_sigma_px)

    def _detect(self, pyramid: Pyramid, lie_on_a_line: Callable[[Array], Array] | None) -> Array:
        candidates = corners.candidates(pyramid[1])
        candidates = candidates[self._are_unmasked(candidates)]
        candidates = candidates[corners.first_in_cells(candidates, self._camera.width, self._camera.height)]
        if lie_on_a_line is not None:
            candidates = candidates[~lie_on_a_line(candidates)]
        pixels = corners.choose(pyramid[0], candidates, self.pixels, round(self.effort * self._settings.max_points))
        return pixels[self._are_unmasked(pixels)]

    def _are_unmasked(self, pixels: Array) -> Array:
        columns, rows = (pixels + 0.5).astype(np.intp).T
        return self._mask.ravel().take(rows * self._mask.shape[1] + columns, mode="clip") > 0

    def _need_new_templates(self, slots: Array) -> Array:
        is_stretched = np.log(affine.stretches(self._tracks.warps[slots])) > TEMPLATE_MAX_LOG_STRETCH
        return is_stretched | (self._tracks.fits[slots, RESIDUAL] > TEMPLATE_MAX_RESIDUAL)


def _are_large(parallaxes_px: Array) -> bool:
    large = int(np.count_nonzero(parallaxes_px > LARGE_PARALLAX_PX))
    return len(parallaxes_px) >= outliers.MIN_TRACKS and large > 0.25 * len(parallaxes_px)


@kernel
def _observations(lens: Array, pixels: Array, fits: Array, sigma_floor_px: float) -> tuple[Array, Array]:
    """Undistort pixels, and turn their covariances into square-root information matrices of the rays."""
    rays = np.empty((len(pixels), 2))
    weights = np.empty((len(pixels), 2, 2))
    for n in range(len(pixels)):
        rays[n, 0], rays[n, 1] = unproject(lens, pixels[n, 0], pixels[n, 1])
        _, _, ux, uy, vx, vy = project(lens, rays[n, 0], rays[n, 1])
        # A Cholesky factorization: the sigma of u, the slope of v on u, and the sigma of v given u.
        sigma_u = np.sqrt(SIGMA_GAIN**2 * fits[n, COVARIANCE_UU] + sigma_floor_px**2)
        slope = SIGMA_GAIN**2 * fits[n, COVARIANCE_UV] / sigma_u**2
        sigma_v = np.sqrt(SIGMA_GAIN**2 * fits[n, COVARIANCE_VV] + sigma_floor_px**2 - (slope * sigma_u) ** 2)
        weights[n, 0, 0], weights[n, 0, 1] = ux / sigma_u, uy / sigma_u
        weights[n, 1, 0], weights[n, 1, 1] = (vx - slope * ux) / sigma_v, (vy - slope * uy) / sigma_v
    return rays, weights
