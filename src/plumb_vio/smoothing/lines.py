"""Line landmarks: Plücker coordinates in the host's camera, stepped through their orthonormal form.

Parameters are the moment and direction, of length 1 together, and where along the line its two ends were last seen.
With u1, u2 the unit moment and direction and u3 = u1 x u2, a step turns (u1, u2, u3) about those axes and changes
the angle whose cosine and sine are the two lengths. An observation's data are both ends' rays, and a weight; its
errors are those ends' distances from the projected line.
"""

import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rotations import steps as step_poses
from plumb_vio.geometry.vectors import Vector, axis, blend, cross, dot, scaled, to_local, to_world
from plumb_vio.records import Array
from plumb_vio.smoothing.landmarks import PLANE_SIGMA_M, Landmarks, Stage
from plumb_vio.smoothing.schur import BLOCK, RESIDUAL, WIDTH, Rows, loss_weight

MOST_DEPTH_ERROR = 0.2  # relative; a line along the motion or the baseline never gets below it, and is not used
NEAREST_M = 0.1
FEWEST_VIEWS = 3
PATIENCE = 5  # views for which a line that was seldom seen may still come back


class Lines(Landmarks):
    damping = 1.0

    def rows(self, stage: Stage) -> Rows:
        return Rows(*_rows(self.marks, self.sights, self.starts, stage.cameras, stage.planes))

    def place(self, stage: Stage) -> None:
        views = np.bincount(self.owners, self.sights["camera"] == 0, len(self.marks))
        seldom = (views < FEWEST_VIEWS) & (self.last_views < len(stage.cameras) // 2 - PATIENCE)
        if seldom.any():
            self.drop(seldom[self.owners])
        _place(self.marks, self.sights, self.starts, stage.cameras)

    def move(self, steps: Array, covariances: Array) -> None:
        params = self.marks["params"]
        steps = steps * (0.3 / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 0.3))
        frames, angles = _orthonormal(params)
        frames = frames @ step_poses(np.column_stack((steps[:, :3], np.zeros((len(steps), 3)))))[:, :3, :3]
        angles = (angles + steps[:, 3]).clip(1e-3, np.pi / 2 - 1e-2)[:, None]
        params[:, :3], params[:, 3:6] = np.cos(angles) * frames[:, :, 0], np.sin(angles) * frames[:, :, 1]

    def rescale(self, scale: float) -> None:
        params = self.marks["params"]
        params[:, [0, 1, 2, 6, 7]] *= scale
        params[:, :6] /= np.linalg.norm(params[:, :6], axis=1, keepdims=True) + 1e-30

    def ends(self, chosen: Array, frame_T_hosts: Array) -> Array:
        """(n, 2, 3) ends of these lines in another frame."""
        params = self.marks["params"][chosen]
        frames, angles = _orthonormal(params)
        foot = -frames[:, :, 2] / np.tan(np.maximum(angles, 1e-3))[:, None]
        own = foot[:, None] + params[:, 6:, None] * frames[:, None, :, 1]
        return own @ frame_T_hosts[:, :3, :3].transpose(0, 2, 1) + frame_T_hosts[:, None, :3, 3]

    def _rehost(self, chosen: Array, new_T_old: Array) -> None:
        _join(self.marks, chosen, self.ends(chosen, new_T_old))


@kernel
def _basis(params: Array) -> tuple[Vector, Vector, Vector, float, float]:
    moment, direction = (params[0], params[1], params[2]), (params[3], params[4], params[5])
    w1, w2 = np.sqrt(dot(moment, moment)), np.sqrt(dot(direction, direction))
    u1, u2 = scaled(1.0 / (w1 + 1e-30), moment), scaled(1.0 / (w2 + 1e-30), direction)
    return u1, u2, cross(u1, u2), w1, w2


@kernel
def _orthonormal(params: Array) -> tuple[Array, Array]:
    frames, angles = np.empty((len(params), 3, 3)), np.empty(len(params))
    for n in range(len(params)):
        u1, u2, u3, w1, w2 = _basis(params[n])
        angles[n] = np.arctan2(w2, w1)
        for i in range(3):
            frames[n, i, 0], frames[n, i, 1], frames[n, i, 2] = u1[i], u2[i], u3[i]
    return frames, angles


@kernel
def _through(a: Vector, b: Vector, params: Array) -> None:
    direction, moment = blend(1.0, b, -1.0, a), cross(a, b)
    length, norm = np.sqrt(dot(direction, direction)) + 1e-30, np.sqrt(dot(direction, direction) + dot(moment, moment))
    for i in range(3):
        params[i], params[3 + i] = moment[i] / (norm + 1e-30), direction[i] / (norm + 1e-30)
    params[6], params[7] = dot(a, direction) / length, dot(b, direction) / length


@kernel
def _join(marks: Array, chosen: Array, ends: Array) -> None:
    for n in range(len(chosen)):
        a, b = ends[n, 0], ends[n, 1]
        _through((a[0], a[1], a[2]), (b[0], b[1], b[2]), marks[chosen[n]].params)


@kernel
def _rows(marks: Array, sights: Array, starts: Array, cameras: Array, planes: Array) -> tuple[Array, Array]:
    pairs, errors = np.zeros((len(marks) + len(sights), 2, WIDTH)), np.zeros(len(sights))
    for n in range(len(marks)):
        mark, host = marks[n], 2 * marks[n].host
        if not mark.placed:
            continue
        u1, u2, u3, w1, w2 = _basis(mark.params)
        u1, u2, u3 = to_world(cameras, host, u1), to_world(cameras, host, u2), to_world(cameras, host, u3)
        origin, direction, distance = axis(cameras, host, 3), scaled(w2, u2), w1 / w2
        for k in range(2 if mark.plane >= 0 else 0):  # both ends lie on the plane
            along, row = mark.params[6 + k], pairs[starts[n] + n, k]
            end = blend(1.0, origin, 1.0, blend(-distance, u3, along, u2))
            x, y, height = to_local(planes, mark.plane, blend(1.0, end, -1.0, axis(planes, mark.plane, 3)))
            j = scaled(1.0 / PLANE_SIGMA_M, axis(planes, mark.plane, 2))
            row[0], row[1] = along * dot(j, u3) + distance * dot(j, u2), -distance * dot(j, u1)
            row[2], row[3] = -along * dot(j, u1), dot(j, u3) / w2**2
            row[BLOCK], row[BLOCK + 1], row[BLOCK + 2] = scaled(1.0 / PLANE_SIGMA_M, (-y, x, -1.0))
            row[RESIDUAL] = height / PLANE_SIGMA_M
        for s in range(starts[n], starts[n + 1]):
            left, data = 2 * sights[s]["view"], sights[s].data
            camera = left + sights[s].camera
            baseline = blend(1.0, origin, -1.0, axis(cameras, camera, 3))
            lever = blend(1.0, axis(cameras, camera, 3), -1.0, axis(cameras, left, 3))
            moment = blend(w1, u1, 1.0, cross(baseline, direction))
            a, b, c = to_local(cameras, camera, moment)
            unit = 1.0 / np.sqrt(a * a + b * b + 1e-18)
            off = ((a * data[0] + b * data[1] + c) * unit, (a * data[2] + b * data[3] + c) * unit)
            errors[s] = data[4] ** 2 * (off[0] ** 2 + off[1] ** 2)
            weight = data[4] * loss_weight(errors[s])
            for k in range(2):
                foot = (data[2 * k] - off[k] * a * unit, data[2 * k + 1] - off[k] * b * unit, 1.0)
                j = to_world(cameras, camera, scaled(weight * unit, foot))  # by the moment
                by_direction, by_position, row = cross(j, baseline), cross(j, direction), pairs[s + n + 1, k]
                row[0], row[1] = w2 * dot(by_direction, u3), -w1 * dot(j, u3)
                row[2] = w1 * dot(j, u2) - w2 * dot(by_direction, u1)
                row[3] = w1 * dot(by_direction, u2) - w2 * dot(j, u1)
                row[4], row[5], row[6] = blend(1.0, cross(j, moment), 1.0, cross(lever, by_position))
                row[7], row[8], row[9] = by_position
                row[RESIDUAL] = weight * off[k]
    return pairs, errors


@kernel
def _place(marks: Array, sights: Array, starts: Array, cameras: Array) -> None:
    """Meet the rays of the latest ends with the other viewing planes. That places a line, or updates its ends."""
    for n in range(len(marks)):
        mark, host, last = marks[n], 2 * marks[n].host, starts[n + 1] - 1
        while last > starts[n] and sights[last].camera == 1:
            last -= 1
        camera, data = 2 * sights[last]["view"] + sights[last].camera, sights[last].data
        centre = axis(cameras, camera, 3)
        rays = to_world(cameras, camera, (data[0], data[1], 1.0)), to_world(cameras, camera, (data[2], data[3], 1.0))
        information, first, second = 1e-12, 0.0, 0.0
        for s in range(starts[n], starts[n + 1]):
            other, seen = 2 * sights[s]["view"] + sights[s].camera, sights[s].data
            normal = cross((seen[0], seen[1], 1.0), (seen[2], seen[3], 1.0))
            normal = to_world(cameras, other, scaled(seen[4] / np.hypot(normal[0], normal[1]), normal))
            slope = dot(normal, blend(1.0, axis(cameras, other, 3), -1.0, centre))
            information += slope * slope
            first, second = first + slope * dot(normal, rays[0]), second + slope * dot(normal, rays[1])
        mark.sigma = np.sqrt(2.0 / information)
        near, far = max(first, second) / information, min(first, second) / information
        limit = MOST_DEPTH_ERROR * (2.0 if mark.placed else 1.0)
        if not (mark.sigma < limit * far and near * NEAREST_M < 1.0 and starts[n + 1] - starts[n] >= 3):
            mark.placed, mark.plane = 0, -1
            continue
        start = to_local(cameras, host, blend(1.0, centre, -1.0, axis(cameras, host, 3)))
        a = blend(1.0, start, information / first, to_local(cameras, host, rays[0]))
        b = blend(1.0, start, information / second, to_local(cameras, host, rays[1]))
        if mark.placed:
            _, u2, _, _, _ = _basis(mark.params)
            mark.params[6], mark.params[7] = dot(a, u2), dot(b, u2)
        else:
            _through(a, b, mark.params)
            mark.placed = 1
