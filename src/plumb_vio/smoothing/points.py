"""Point landmarks: a ray (x, y) and an inverse depth in the host's camera, all three estimated.

An observation's data are its ray and the four entries of its weight.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, dot, scaled, to_local, to_world
from plumb_vio.records import Array
from plumb_vio.smoothing.landmarks import PLANE_SIGMA_M, Landmarks, Stage
from plumb_vio.smoothing.schur import BLOCK, RESIDUAL, UNSEEN, WIDTH, Rows, loss_weight

FURTHEST, NEAREST = 1e-4, 10.0  # inverse depths
LEAST_SIGMA = 0.002  # 1/m; no calibration tells a point this far from infinity


class Points(Landmarks):
    damping = 1e-4

    def rows(self, stage: Stage) -> Rows:
        return Rows(*_rows(self.marks, self.sights, self.starts, *stage))

    def place(self, stage: Stage) -> None:
        _place(self.marks, self.sights, self.starts, stage.cameras, stage.inverse_depth, stage.inverse_depth_sigma)

    def move(self, steps: Array, covariances: Array) -> None:
        params = self.marks["params"]
        params[:, :3] += steps[:, :3]
        params[:, 2] = params[:, 2].clip(FURTHEST, NEAREST)
        self.marks["sigma"] = np.sqrt(np.abs(covariances[:, 2, 2]))

    def rescale(self, scale: float) -> None:
        self.marks["params"][:, 2] /= scale

    def homogeneous(self, chosen: Array, frame_T_hosts: Array) -> Array:
        """(n, 4) coordinates of these landmarks in another frame."""
        params = self.marks["params"][chosen]
        own = np.column_stack((params[:, :2], np.ones(len(params)), params[:, 2]))
        return (frame_T_hosts @ own[:, :, None])[:, :, 0]

    def _rehost(self, chosen: Array, new_T_old: Array) -> None:
        moved = self.homogeneous(chosen, new_T_old)
        self.marks["params"][chosen, :3] = moved[:, [0, 1, 3]] / np.maximum(moved[:, 2:3], 1e-2)


@kernel
def reproject(cameras: Array, camera: int, direction: Vector, data: Array) -> tuple[float, float, Vector, Vector]:
    """Both whitened errors of seeing a world direction, and their derivatives by it. NaN if it is behind."""
    x, y, z = to_local(cameras, camera, direction)
    near = 1.0 / z if z > 1e-2 else np.nan
    x, y = x * near, y * near
    a, b, c, d = data[2], data[3], data[4], data[5]
    first = to_world(cameras, camera, (a * near, b * near, -(a * x + b * y) * near))
    second = to_world(cameras, camera, (c * near, d * near, -(c * x + d * y) * near))
    return a * (x - data[0]) + b * (y - data[1]), c * (x - data[0]) + d * (y - data[1]), first, second


@kernel
def _rows(
    marks: Array,
    sights: Array,
    starts: Array,
    cameras: Array,
    planes: Array,
    typical: float,
    spread: float,
    significance: float,
) -> tuple[Array, Array]:
    """The host is not differentiated: the landmark's three freedoms span whatever its motion would add."""
    pairs, errors = np.zeros((len(marks) + len(sights), 2, WIDTH)), np.empty(len(sights))
    for n in range(len(marks)):
        mark, lead = marks[n], starts[n] + n
        host, rho = 2 * mark.host, mark.params[2]
        nearness = 0.0 if rho < significance * max(mark.sigma, LEAST_SIGMA) else rho
        ex, ey, origin = axis(cameras, host, 0), axis(cameras, host, 1), axis(cameras, host, 3)
        ray = to_world(cameras, host, (mark.params[0], mark.params[1], 1.0))
        if mark.plane < 0:
            pairs[lead, 0, 2], pairs[lead, 0, RESIDUAL] = 1.0 / spread, (rho - typical) / spread
        else:
            offset = blend(1.0, blend(1.0, origin, 1.0 / rho, ray), -1.0, axis(planes, mark.plane, 3))
            x, y, height = to_local(planes, mark.plane, offset)
            normal, weight, row = axis(planes, mark.plane, 2), 1.0 / PLANE_SIGMA_M, pairs[lead, 0]
            row[0], row[1] = weight * dot(normal, ex) / rho, weight * dot(normal, ey) / rho
            row[2] = -weight * dot(normal, ray) / rho**2
            row[BLOCK], row[BLOCK + 1], row[BLOCK + 2] = -weight * y, weight * x, -weight
            row[RESIDUAL] = weight * height
        for s in range(starts[n], starts[n + 1]):
            left = 2 * sights[s]["view"]
            camera, pair = left + sights[s].camera, s + n + 1
            baseline = blend(1.0, origin, -1.0, axis(cameras, camera, 3))
            e0, e1, j0, j1 = reproject(cameras, camera, blend(1.0, ray, rho, baseline), sights[s].data)
            errors[s] = e0 * e0 + e1 * e1
            if np.isnan(errors[s]):
                errors[s] = UNSEEN
                continue
            weight = loss_weight(errors[s])
            lever = blend(1.0, ray, rho, blend(1.0, origin, -1.0, axis(cameras, left, 3)))
            for k in range(2):
                j = blend(weight * (1 - k), j0, weight * k, j1)
                pairs[pair, k, 0], pairs[pair, k, 1], pairs[pair, k, 2] = dot(j, ex), dot(j, ey), dot(j, baseline)
                pairs[pair, k, 4], pairs[pair, k, 5], pairs[pair, k, 6] = cross(j, lever)
                pairs[pair, k, 7], pairs[pair, k, 8], pairs[pair, k, 9] = scaled(-nearness, j)
                pairs[pair, k, RESIDUAL] = weight * (e1 if k else e0)
    return pairs, errors


@kernel
def _place(marks: Array, sights: Array, starts: Array, cameras: Array, typical: float, spread: float) -> None:
    """Linear triangulation along the first ray, for as long as the depth is uncertain."""
    for n in range(len(marks)):
        mark, first = marks[n], sights[starts[n]]
        if mark.placed and (mark.sigma < 0.2 * typical or mark.plane >= 0):
            continue
        if not mark.placed:
            mark.params[0], mark.params[1], mark.placed = first.data[0], first.data[1], 1
        ray = to_world(cameras, 2 * mark.host, (mark.params[0], mark.params[1], 1.0))
        information, pull = 1.0 / spread**2, typical / spread**2
        for s in range(starts[n], starts[n + 1]):
            camera, data = 2 * sights[s]["view"] + sights[s].camera, sights[s].data
            d = to_local(cameras, camera, ray)
            t = to_local(cameras, camera, blend(1.0, axis(cameras, 2 * mark.host, 3), -1.0, axis(cameras, camera, 3)))
            for k in range(2):
                slope, weight = t[k] - data[k] * t[2], 0.5 * (data[2] ** 2 + data[5] ** 2)
                information += weight * slope * slope
                pull += weight * slope * (data[k] * d[2] - d[k])
        mark.params[2] = min(max(pull / information, FURTHEST), NEAREST)
