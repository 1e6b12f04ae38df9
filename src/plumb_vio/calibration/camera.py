"""The camera model: one interface to every lens of `lenses.py`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plumb_vio.calibration.lenses import COEFFICIENT_NAMES, LensModel, axial_gain, packed_lens, project, unproject
from plumb_vio.compiled import kernel
from plumb_vio.errors import InputError
from plumb_vio.geometry.rays import bearings_of, ray_jacobians, rays_of
from plumb_vio.records import Array


@dataclass(frozen=True)
class Camera:
    """Pixel centres lie at integer coordinates.

    `project`, `unproject` and `jacobians` work on directions in space. `pixels`, `rays` and `pixel_jacobians` do the
    same on the rays of `geometry/rays.py`. Both cover the half of space that lies in front of the camera.
    """

    width: int
    height: int
    intrinsics: tuple[float, float, float, float]  # fx, fy, cx, cy, as the model's own papers define them
    model: LensModel = "radtan"
    distortion: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # the model's `COEFFICIENT_NAMES`; those left out are 0
    readout_s: float = 0.0  # from the first row's exposure to the last one's; 0 for a global shutter

    def __post_init__(self) -> None:
        if self.model not in COEFFICIENT_NAMES:
            raise InputError(f"unknown lens model '{self.model}'; use one of {', '.join(COEFFICIENT_NAMES)}")
        names = COEFFICIENT_NAMES[self.model]
        if any(self.distortion[len(names) :]):
            raise InputError(
                f"the {self.model} lens model has the coefficients {' '.join(names)}, but {len(self.distortion)} "
                "were given; name the model that they belong to"
            )
        for name, value in zip(names, self.distortion, strict=False):
            low, high = _COEFFICIENT_RANGES.get(name, (value, value))
            if value < low or value > high:
                raise InputError(
                    f"{name} of the {self.model} lens model is {value:g}, but must lie between {low:g} and {high:g}; "
                    f"give the coefficients in the order {' '.join(names)}"
                )

    @property
    def focal_px(self) -> float:
        """Pixels to a radian at the centre of the image."""
        return 0.5 * (self.intrinsics[0] + self.intrinsics[1]) * axial_gain(self.model, self._coefficients)

    @cached_property
    def lens(self) -> Array:
        """The model as the kernels of `lenses.py` take it."""
        return packed_lens(self.model, self.intrinsics, self._coefficients)

    @property
    def _coefficients(self) -> tuple[float, ...]:
        return tuple(self.distortion[: len(COEFFICIENT_NAMES[self.model])])

    def project(self, directions: Array) -> Array:
        """The pixels of (n, 3) points or directions; NaN for those that are not in front of the camera."""
        return self.pixels(rays_of(_in_front(directions)))

    def unproject(self, pixels: Array) -> Array:
        """The (n, 3) unit bearings of (n, 2) pixels; NaN where `rays` has none."""
        return bearings_of(self.rays(pixels))

    def jacobians(self, directions: Array) -> Array:
        """The (n, 2, 3) derivatives of `project`."""
        directions = _in_front(directions)
        return self.pixel_jacobians(rays_of(directions)) @ ray_jacobians(directions)

    def pixels(self, rays: Array) -> Array:
        """Where (n, 2) rays are seen."""
        return _pixels(self.lens, np.ascontiguousarray(rays, dtype=np.float64))[0]

    def pixel_jacobians(self, rays: Array) -> Array:
        """The (n, 2, 2) derivatives of pixels by rays."""
        return _pixels(self.lens, np.ascontiguousarray(rays, dtype=np.float64))[1]

    def rays(self, pixels: Array) -> Array:
        """The rays of (n, 2) pixels; NaN where the lens model has no inverse in front of the camera."""
        return _rays(self.lens, np.ascontiguousarray(pixels, dtype=np.float64))


_COEFFICIENT_RANGES = {"xi": (-0.99, 100.0), "alpha": (0.0, 1.0), "beta": (0.0, 100.0), "w": (-3.1, 3.1)}


def _in_front(directions: Array) -> Array:
    return np.where(directions[:, 2:] > 0.0, directions, np.nan)


@kernel
def _pixels(lens: Array, rays: Array) -> tuple[Array, Array]:
    pixels = np.empty((len(rays), 2))
    jacobians = np.empty((len(rays), 2, 2))
    for i in range(len(rays)):
        pixels[i, 0], pixels[i, 1], ux, uy, vx, vy = project(lens, rays[i, 0], rays[i, 1])
        jacobians[i, 0, 0], jacobians[i, 0, 1] = ux, uy
        jacobians[i, 1, 0], jacobians[i, 1, 1] = vx, vy
    return pixels, jacobians


@kernel
def _rays(lens: Array, pixels: Array) -> Array:
    rays = np.empty((len(pixels), 2))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1] = unproject(lens, pixels[i, 0], pixels[i, 1])
    return rays
