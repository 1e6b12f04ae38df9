"""The reprojection residual of a line: the distances of a segment's two ends from the projected line.

A line has Plücker coordinates in its host camera, and is stepped through their orthonormal representation (Bartoli
and Sturm, "Structure-from-motion using lines", 2005). Moment and direction have length 1 together. With u1 and u2 the
unit moment and direction and u3 = u1 x u2, a step turns (u1, u2, u3) about those axes, and changes the angle whose
cosine and sine are the two lengths w1 and w2.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import direction_of
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, dot, scaled, to_local, to_world
from plumb_vio.records import Array
from plumb_vio.smoothing.factors.plane import plane_row
from plumb_vio.smoothing.landmarks.layout import DIRECTION, ENDS, LINE_WEIGHT, MOMENT
from plumb_vio.smoothing.solver.schur import (
    BY_LANDMARK,
    BY_POSITION,
    BY_RAY,
    BY_ROTATION,
    RESIDUAL,
    WIDTH,
    loss_weight,
    put,
)

BY_ANGLE = BY_LANDMARK + 3  # the last of a line's four freedoms; the others turn it
TINY = 1e-30


@kernel
def orthonormal_form(params: Array) -> tuple[Vector, Vector, Vector, float, float]:
    """u1, u2, u3, w1 and w2."""
    moment = (params[MOMENT], params[MOMENT + 1], params[MOMENT + 2])
    direction = (params[DIRECTION], params[DIRECTION + 1], params[DIRECTION + 2])
    w1 = np.sqrt(dot(moment, moment))
    w2 = np.sqrt(dot(direction, direction))
    u1 = scaled(1.0 / (w1 + TINY), moment)
    u2 = scaled(1.0 / (w2 + TINY), direction)
    return u1, u2, cross(u1, u2), w1, w2


@kernel
def line_rows(
    landmarks: Array, observations: Array, starts: Array, cameras: Array, planes: Array
) -> tuple[Array, Array]:
    """The fields of `schur.Rows`."""
    pairs = np.zeros((len(landmarks) + len(observations), 2, WIDTH))
    errors = np.zeros(len(observations))
    for n in range(len(landmarks)):
        landmark = landmarks[n]
        if not landmark.is_triangulated:
            continue
        host = 2 * landmark.host
        u1, u2, u3, w1, w2 = orthonormal_form(landmark.params)
        u1 = to_world(cameras, host, u1)
        u2 = to_world(cameras, host, u2)
        u3 = to_world(cameras, host, u3)
        origin = axis(cameras, host, 3)
        direction = scaled(w2, u2)
        distance = w1 / w2

        leading = starts[n] + n
        for k in range(2 if landmark.plane >= 0 else 0):  # both ends lie on the plane
            along = landmark.params[ENDS + k]
            end = blend(1.0, origin, 1.0, blend(-distance, u3, along, u2))
            j = plane_row(planes, landmark.plane, end, pairs, leading, k)
            by_turn = (along * dot(j, u3) + distance * dot(j, u2), -distance * dot(j, u1), -along * dot(j, u1))
            put(pairs, leading, k, BY_LANDMARK, by_turn)
            pairs[leading, k, BY_ANGLE] = dot(j, u3) / w2**2

        for s in range(starts[n], starts[n + 1]):
            data = observations[s].data
            left = 2 * observations[s].keyframe
            camera = left + observations[s].camera
            baseline = blend(1.0, origin, -1.0, axis(cameras, camera, 3))
            lever = blend(1.0, axis(cameras, camera, 3), -1.0, axis(cameras, left, 3))
            moment = blend(w1, u1, 1.0, cross(baseline, direction))
            a, b, c = to_local(cameras, camera, moment)  # the image of the line is a x + b y + c = 0
            unit = 1.0 / np.sqrt(a * a + b * b + 1e-18)
            offsets = ((a * data[0] + b * data[1] + c) * unit, (a * data[2] + b * data[3] + c) * unit)
            errors[s] = data[LINE_WEIGHT] ** 2 * (offsets[0] ** 2 + offsets[1] ** 2)
            weight = data[LINE_WEIGHT] * loss_weight(errors[s])
            pair = s + n + 1
            for k in range(2):
                foot = direction_of(data[2 * k] - offsets[k] * a * unit, data[2 * k + 1] - offsets[k] * b * unit)
                j = to_world(cameras, camera, scaled(weight * unit, foot))  # by the moment
                by_direction = cross(j, baseline)
                by_position = cross(j, direction)
                by_turn = (w2 * dot(by_direction, u3), -w1 * dot(j, u3), w1 * dot(j, u2) - w2 * dot(by_direction, u1))
                put(pairs, pair, k, BY_LANDMARK, by_turn)
                pairs[pair, k, BY_ANGLE] = w1 * dot(by_direction, u2) - w2 * dot(j, u1)
                put(pairs, pair, k, BY_ROTATION, blend(1.0, cross(j, moment), 1.0, cross(lever, by_position)))
                put(pairs, pair, k, BY_POSITION, by_position)
                pairs[pair, k, BY_RAY] = weight * a * unit
                pairs[pair, k, BY_RAY + 1] = weight * b * unit
                pairs[pair, k, RESIDUAL] = weight * offsets[k]
    return pairs, errors
