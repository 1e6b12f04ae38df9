"""The epipolar geometry by which stereo matches are searched for and tested.

It starts as the calibration, and follows the smoother's refinement. The matches themselves then correct what moves the
epipolar lines sideways: the right camera's rotation about the baseline and about its axis, and its focal length. That
is online self-rectification (Dang, Hoffmann and Stiller, 2009). It only serves matching: the smoother needs matches
before it can refine anything, and the rays that it is given stay those of the stated calibration.
"""

from dataclasses import replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.epipolar import epipolar_errors_px
from plumb_vio.geometry.rays import directions_of, ray_jacobians
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.records import Array

EPIPOLAR_PX = 2.0  # by which a match may miss its epipolar curve
MAX_ROTATION_ERROR = np.radians(0.5)  # of a calibration that is still to be matched with
MAX_FOCAL_ERROR = 0.04
MIN_MATCHES = 12
_LIMITS = np.array([MAX_ROTATION_ERROR, MAX_ROTATION_ERROR, MAX_FOCAL_ERROR])
_ROBUST_SCALES_PX = (4.0, 2.0, 1.0, 0.5, 0.5)
_FITTING_PX = 1.0  # the geometry is left as it is while this share of the matches is this near
_FITTING_SHARE = 0.8


class StereoGeometry:
    """`right` and `right_T_left` are the corrected camera and transform that go with the stated left camera."""

    def __init__(self, rig: Rig) -> None:
        self.left = rig.cameras[0]
        self.right = self._stated_right = rig.cameras[-1]
        self.right_T_left = rig.right_T_left
        self._refined_right = self.right
        self._refined_right_T_left = self.right_T_left
        self._matches = np.zeros((0, 2)), np.zeros((0, 2))

    def refine(self, rig: Rig) -> None:
        """Start from this calibration. What it changes in both lenses alike hardly moves a match, and is left out."""
        stated, left, right = (np.array(each.intrinsics) for each in (self.left, rig.cameras[0], rig.cameras[-1]))
        focal_lengths = right[:2] * stated[:2] / left[:2]
        centre = right[2:] + stated[2:] - left[2:]
        refined_right = _with_intrinsics(self._stated_right, focal_lengths, centre)
        right_T_left = rig.right_T_left
        if refined_right == self._refined_right and np.abs(right_T_left - self._refined_right_T_left).max() < 1e-9:
            return
        self.right = self._refined_right = refined_right
        self.right_T_left = self._refined_right_T_left = right_T_left
        self.fit(*self._matches)

    def fit(self, left_rays: Array, right_pixels: Array) -> float:
        """Correct the geometry to these matches, of which some may be wrong. Returns how far it moved, in pixels."""
        if len(left_rays) < MIN_MATCHES:
            return 0.0
        self._matches = left_rays, right_pixels
        before = self.errors_px(left_rays, right_pixels)
        if np.count_nonzero(np.abs(before) < _FITTING_PX) > _FITTING_SHARE * len(before):
            return 0.0
        camera = self._refined_right
        right_T_left = self._refined_right_T_left
        rays = camera.rays(right_pixels)
        pixel_jacobians = camera.pixel_jacobians(rays)
        errors, normals = epipolar_errors_px(right_T_left, left_rays, rays, pixel_jacobians)
        axes = np.array([right_T_left[:3, 3] / np.linalg.norm(right_T_left[:3, 3]), [0.0, 0.0, 1.0]])
        directions = directions_of(rays)
        by_rotation = pixel_jacobians @ ray_jacobians(directions) @ np.cross(axes, directions[:, None]).swapaxes(1, 2)
        by_focal_length = right_pixels - camera.intrinsics[2:]
        slopes = np.einsum("ni,nij->nj", normals, np.dstack((by_rotation, by_focal_length)))
        correction = _robust_fit(slopes, errors)
        self.right_T_left = pose(exp(correction[:2] @ axes), np.zeros(3)) @ right_T_left
        self.right = _with_intrinsics(
            camera, np.array(camera.intrinsics[:2]) * (1.0 + correction[2]), np.array(camera.intrinsics[2:])
        )
        return float(np.nanmax(np.abs(self.errors_px(left_rays, right_pixels) - before), initial=0.0))

    def errors_px(self, left_rays: Array, right_pixels: Array) -> Array:
        """The signed distances of matches from their epipolar curves."""
        rays = self.right.rays(right_pixels)
        return epipolar_errors_px(self.right_T_left, left_rays, rays, self.right.pixel_jacobians(rays))[0]

    def as_stated(self, right_rays: Array) -> Array:
        """(..., 2) rays of `right`, as the stated calibration has them."""
        if self.right == self._stated_right:
            return right_rays
        return self._stated_right.rays(self.right.pixels(right_rays.reshape(-1, 2))).reshape(right_rays.shape)


def _with_intrinsics(camera: Camera, focal_lengths: Array, centre: Array) -> Camera:
    intrinsics = (*focal_lengths.tolist(), *centre.tolist())
    return camera if intrinsics == camera.intrinsics else replace(camera, intrinsics=intrinsics)


def _robust_fit(slopes: Array, errors: Array) -> Array:
    """Reweighted least squares with Cauchy's loss, and a prior of zero."""
    usable = np.isfinite(errors)
    slopes, errors = slopes[usable], errors[usable]
    correction = np.zeros(len(_LIMITS))
    for scale_px in _ROBUST_SCALES_PX:
        weighted = slopes.T / (scale_px**2 + (errors - slopes @ correction) ** 2)
        correction = np.linalg.solve(weighted @ slopes + np.diag(_LIMITS**-2.0), weighted @ errors)
    return correction.clip(-_LIMITS, _LIMITS)
