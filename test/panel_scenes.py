"""Scenes of rectangles, and the keyframes that a smoother would give in them. No images are rendered."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.rig import ImuNoise, Rig
from plumb_vio.records import Keyframe

CAMERA = Camera(752, 480, (400.0, 400.0, 375.5, 239.5))
RIG = Rig((CAMERA,), (np.eye(4),), ImuNoise(1e-4, 1e-3, 1e-5, 1e-4))
NO_DRIFT = np.eye(4)


def drifted(shift, turn=(0.0, 0.0, 0.0), scale=1.0):
    return np.vstack([np.column_stack([scale * Rotation.from_rotvec(turn).as_matrix(), shift]), [0, 0, 0, 1]])


def box(low, high, yaw=0.0, inward=False):
    """Six panels, each a corner and two sides whose cross product faces the viewer."""
    sides, panels = np.diag(np.subtract(high, low, dtype=float)), []
    for axis in range(3):
        u, v = sides[axis - 2], sides[axis - 1]
        panels += [(-(u + v + sides[axis]) / 2, v, u), ((sides[axis] - u - v) / 2, u, v)]
    turn = np.array([[np.cos(yaw), np.sin(yaw), 0], [-np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    panels = np.array(panels) @ turn
    panels[:, 0] += np.add(low, high) / 2
    return panels[:, [0, 2, 1]] if inward else panels


ROOM = box((-3, -2.5, 0), (3, 2.5, 2.8), inward=True)
FURNISHED = np.concatenate(
    [ROOM, box((1.8, 1.0, 0), (2.6, 2.0, 0.8), 0.4), box((-2.7, -2.0, 0), (-2.1, -0.8, 1.7), -0.2)]
)


def planes_of(panels):
    normals = np.cross(panels[:, 1], panels[:, 2])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.column_stack([normals, (normals * panels[:, 0]).sum(axis=1)])


def cast(panels, eye, directions):
    """For each direction and panel, the multiple of the direction at which they meet; inf if they do not."""
    planes = planes_of(panels)
    with np.errstate(all="ignore"):
        reach = (planes[:, 3] - planes[:, :3] @ eye) / (directions @ planes[:, :3].T)
        hit = reach > 0
        for side in (panels[:, 1], panels[:, 2]):
            along = (((eye - panels[:, 0]) * side).sum(axis=1) + reach * (directions @ side.T)) / (side**2).sum(axis=1)
            hit &= np.abs(along - 0.5) <= 0.5
    return np.where(hit, reach, np.inf)


def distances(panels, points):
    offsets = points[:, None] - panels[:, 0]
    for side in (panels[:, 1], panels[:, 2]):
        offsets -= np.clip((offsets * side).sum(axis=2) / (side**2).sum(axis=1), 0, 1)[..., None] * side
    return np.linalg.norm(offsets, axis=2).min(axis=1)


def scatter(panels, per_m2, random):
    areas = np.linalg.norm(np.cross(panels[:, 1], panels[:, 2]), axis=1)
    chosen = panels[random.choice(len(panels), round(per_m2 * areas.sum()), p=areas / areas.sum())]
    return chosen[:, 0] + (random.random((len(chosen), 2, 1)) * chosen[:, 1:]).sum(axis=1)


def edges_of(panels):
    corners = panels[:, :1] + np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ panels[:, 1:]
    edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 3)
    return edges[np.unique(edges.mean(axis=1).round(6) + 0.0, axis=0, return_index=True)[1]]


def looking(eye, yaw, pitch):
    forward = np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)])
    right = np.array([np.sin(yaw), -np.cos(yaw), 0.0])
    pose = np.eye(4)
    pose[:3] = np.column_stack([right, np.cross(forward, right), forward, eye])
    return pose


def lap(views=50, phase=0.0):
    """One turn about the room's middle, looking outwards and a little down."""
    return [
        looking([0.7 * np.cos(a + phase), 0.6 * np.sin(a + phase), 1.4], a, -0.25 + 0.15 * np.sin(3 * a + phase))
        for a in np.linspace(0, 2 * np.pi, views, endpoint=False)
    ]


def visible(panels, pose, points):
    local = (points - pose[:3, 3]) @ pose[:3, :3]
    seen = (np.abs(local[:, :2]) < local[:, 2:] * [0.92, 0.58]).all(axis=1)
    seen[seen] = cast(panels, pose[:3, 3], points[seen] - pose[:3, 3]).min(axis=1, initial=np.inf) > 0.999
    return seen


@dataclass
class Flight:
    """Makes keyframes. A landmark that comes back into view is a new track, with a new error."""

    panels: np.ndarray
    per_m2: float = 15.0
    with_lines: bool = False
    noise: float = 0.002  # the depth's standard deviation at 1 m; it grows with the square
    seed: int = 0
    first_id: int = 0

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        self.points = scatter(self.panels, self.per_m2, self.random)
        self.lines = edges_of(self.panels if self.with_lines else self.panels[:0])
        self.stamp_ns, self._next_id, self._tracks = 0, self.first_id, {}

    def keyframe(self, pose, world_T_true=NO_DRIFT):
        self.stamp_ns += 200_000_000
        seen = {("point", i): self.points[i : i + 1] for i in np.flatnonzero(visible(self.panels, pose, self.points))}
        stations = self.lines[:, :1] + np.linspace(0, 1, 30)[:, None] * np.diff(self.lines, axis=1)
        for i, row in enumerate(visible(self.panels, pose, stations.reshape(-1, 3)).reshape(-1, 30)):
            run = max(np.split(np.flatnonzero(row), np.flatnonzero(np.diff(np.flatnonzero(row)) > 1) + 1), key=len)
            if len(run) > 3:
                seen["line", i] = stations[i, run[[0, -1]]]
        self._tracks = {key: track for key, track in self._tracks.items() if key in seen}
        for key in [key for key in seen if key not in self._tracks]:
            sight = seen[key].mean(axis=0) - pose[:3, 3]
            sigma = self.noise * sight @ sight
            self._tracks[key] = (self._next_id, sigma, self.random.normal() * sigma * sight / np.linalg.norm(sight))
            self._next_id += 1
        fields = {}
        for kind, shape in (("point", ()), ("line", (2,))):
            keys = [key for key in self._tracks if key[0] == kind]
            positions = np.array([seen[key] + self._tracks[key][2] for key in keys]).reshape(-1, *shape, 3)
            local = (positions - pose[:3, 3]) @ pose[:3, :3]
            fields[f"{kind}_ids"] = np.array([self._tracks[key][0] for key in keys], np.int64)
            fields[f"{kind}_sigmas_m"] = np.array([self._tracks[key][1] for key in keys])
            fields[f"{kind}s"] = positions @ world_T_true[:3, :3].T + world_T_true[:3, 3]
            fields[f"{kind}_rays"] = local[..., :2] / local[..., 2:]
        pose = world_T_true @ pose
        pose[:3, :3] /= np.linalg.norm(pose[:3, 0])
        poses = {"revised_stamps_ns": np.array([self.stamp_ns]), "revised_world_T_body": pose[None]}
        return Keyframe(self.stamp_ns, pose, True, body_T_camera=np.eye(4), time_shift_s=0.0, **poses, **fields)


def areas(mesh):
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2)
    return 0.5 * np.linalg.norm(np.cross(b - a, c - a), axis=1)


def mean_error(panels, mesh):
    return np.average(distances(panels, mesh.vertices[mesh.triangles].mean(axis=1)), weights=areas(mesh))


def layers(panels, mesh, poses, count=400):
    """For sight lines from the poses, how many triangles each meets within 15 cm of the true surface."""
    random, found = np.random.default_rng(1), []
    for pose in poses:
        directions = np.column_stack([random.uniform(-1, 1, (count, 2)) * [0.9, 0.55], np.ones(count)]) @ pose[:3, :3].T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        a, b, c = (mesh.vertices[mesh.triangles] - pose[:3, 3]).transpose(1, 0, 2)
        sides = np.stack([directions @ np.cross(p, q).T for p, q in ((a, b), (b, c), (c, a))])
        with np.errstate(all="ignore"):
            reach = (a * np.cross(b, c)).sum(axis=1) / sides.sum(axis=0)
        true_reach = cast(panels, pose[:3, 3], directions).min(axis=1, keepdims=True)
        found.append(((sides < 0).all(axis=0) & (np.abs(reach - true_reach) < 0.15)).sum(axis=1))
    return np.concatenate(found)


def matching(panels, planes):
    """(found, panel): whether a found plane is within 3 degrees of a panel's, and its centre within 5 cm."""
    true = planes_of(panels)
    parallel = planes.planes[:, :3] @ true[:, :3].T > np.cos(np.radians(3))
    return parallel & (np.abs(planes.centres @ true[:, :3].T - true[:, 3]) < 0.05)
