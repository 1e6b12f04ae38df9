"""The observations under a correction of the intrinsics (`calibration/intrinsics.py`), and their derivatives by it."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.intrinsics import SIZE, magnification, ray_jacobian, shift_of, twist_at
from plumb_vio.compiled import kernel
from plumb_vio.records import Array
from plumb_vio.smoothing.landmarks.layout import DATA_SIZE
from plumb_vio.smoothing.solver.schur import BY_RAY, RESIDUAL


class Lenses(NamedTuple):
    """The stated cameras. A second one that stands for depth has the left one's lens, and is corrected as it is."""

    left: Array
    second: Array
    height: int
    is_stereo: bool


@kernel
def correct(
    observations: Array,
    rays: int,
    twists: Array,
    left: Array,
    second: Array,
    height: int,
    is_stereo: bool,
    correction: Array,
) -> None:
    """Set each observation's one or two rays, and the weights that follow them, from the stated ones."""
    for s in range(len(observations)):
        observation = observations[s]
        twist = twist_at(twists, 2 * observation.keyframe + observation.camera)
        is_right = is_stereo and observation.camera > 0
        lens = second if is_right else left
        for i in range(0, 2 * rays, 2):
            x = observation.on_sensor[i]
            y = observation.on_sensor[i + 1]
            by_x, by_y = ray_jacobian(lens, height, is_right, x, y, twist, observation.inverse_depth)
            observation.data[i] = observation.stated[i] + shift_of(by_x, correction)
            observation.data[i + 1] = observation.stated[i + 1] + shift_of(by_y, correction)
        is_depth = observation.camera > 0 and not is_right
        growth = 1.0 if is_depth else magnification(observation.stated[0], observation.stated[1], correction)
        for i in range(2 * rays, DATA_SIZE):
            observation.data[i] = observation.stated[i] / growth


@kernel
def by_intrinsics(
    observations: Array,
    rays: int,
    twists: Array,
    left: Array,
    second: Array,
    height: int,
    is_stereo: bool,
    pairs: Array,
    owners: Array,
) -> Array:
    """The (observations, 2, SIZE) derivatives of their residuals. A line's two rows belong to its two ends.

    They are taken where the ray is predicted, not where it was observed. Otherwise a correction that shrinks the
    image would be favoured, because it shrinks the noise too.
    """
    out = np.zeros((len(observations), 2, SIZE))
    for s in range(len(observations)):
        observation = observations[s]
        twist = twist_at(twists, 2 * observation.keyframe + observation.camera)
        is_right = is_stereo and observation.camera > 0
        is_depth = observation.camera > 0 and not is_right
        lens = second if is_right else left
        pair = s + owners[s] + 1
        for ray in range(rays):
            dx, dy = (0.0, 0.0) if is_depth else _to_prediction(pairs, pair, ray, rays)
            x = observation.on_sensor[2 * ray] + dx
            y = observation.on_sensor[2 * ray + 1] + dy
            by_x, by_y = ray_jacobian(lens, height, is_right, x, y, twist, observation.inverse_depth)
            for k in range(ray, ray + 3 - rays):
                for i in range(SIZE):
                    out[s, k, i] = pairs[pair, k, BY_RAY] * by_x[i] + pairs[pair, k, BY_RAY + 1] * by_y[i]
    return out


@kernel
def _to_prediction(pairs: Array, pair: int, ray: int, rays: int) -> tuple[float, float]:
    """The shortest move of an observed ray that would make its residual vanish."""
    a = pairs[pair, ray, BY_RAY]
    b = pairs[pair, ray, BY_RAY + 1]
    first = pairs[pair, ray, RESIDUAL]
    if rays == 2:
        scale = -first / (a * a + b * b + 1e-30)
        return scale * a, scale * b
    c = pairs[pair, 1, BY_RAY]
    d = pairs[pair, 1, BY_RAY + 1]
    second = pairs[pair, 1, RESIDUAL]
    scale = -1.0 / (a * d - b * c + 1e-30)
    return scale * (d * first - b * second), scale * (a * second - c * first)
