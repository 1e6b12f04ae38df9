"""The visual side of the window: its keyframes, the landmarks seen in them, and the factor that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from plumb_vio.calibration import intrinsics
from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import invert
from plumb_vio.records import Array, Features
from plumb_vio.settings import Settings
from plumb_vio.smoothing.cameras import Cameras
from plumb_vio.smoothing.factors.visual import Exposures, VisualFactor
from plumb_vio.smoothing.landmarks.layout import RAY, LinearizationPoint
from plumb_vio.smoothing.landmarks.lines import Lines
from plumb_vio.smoothing.landmarks.planes import PlaneTable
from plumb_vio.smoothing.landmarks.points import Points
from plumb_vio.smoothing.landmarks.table import LandmarkTable
from plumb_vio.smoothing.solver.schur import PLANE_SIZE, POSE_SIZE
from plumb_vio.smoothing.variables import EXTRINSIC, INTRINSICS, Key, Kind, Values, motion_key, pose_key

USUAL_INVERSE_DEPTH = 0.3  # 1/m, assumed until depths are known
LEAST_INVERSE_DEPTH = 0.02  # 1/m, of a scene as a whole
LEAST_RELATIVE_INVERSE_DEPTH = 0.0005  # the same, where lengths are only up to scale
# The standard deviation of a point about the typical inverse depth, in 1/m: while depths cannot be seen, and otherwise.
ASSUMED_SIGMA = 0.3
FREE_SIGMA = 3.0
KNOWN_DEPTH = 0.3  # a sigma below this share of the typical inverse depth
FEWEST_POINTS = 5  # for a median to mean anything
SOME_PARALLAX = 0.02  # rad; with less, one camera cannot tell depths apart
STEREO_SIGNIFICANCE = 4.0  # otherwise noise in a far scene's depths would be fitted by an invented motion
NEW_VIEW_TURN = 0.15  # rad
NEW_VIEW_OVERLAP = 0.6
PLANE_DAMPING = 1.0  # keeps a plane with too few landmarks where it is, relative to the cameras
SMALL_CORRECTION = 3e-4  # of the intrinsics; the landmarks follow a larger one only in several steps
SPLIT_KEYFRAMES = 6  # a track that is split shares out its observations in this many of the latest keyframes


@dataclass
class WindowKeyframe:
    number: int
    stamp_ns: int  # of its state, on the IMU's clock
    time_offset_s: float  # the one that gave this stamp
    twist: Array  # angular and linear velocity in the body's axes, from the stamp to the exposure
    has_jitter: bool = False  # as a variable
    has_moved: bool = True  # from the last keyframe that is a new view
    is_new_view: bool = True  # it has moved, or shows new landmarks; otherwise it is redundant

    @cached_property
    def pose(self) -> Key:
        return pose_key(self.number)

    @cached_property
    def motion(self) -> Key:
        return motion_key(self.number)

    @cached_property
    def jitter(self) -> Key | None:
        return Key(Kind.JITTER, self.number) if self.has_jitter else None


class Snapshot(NamedTuple):
    """The estimates of the landmarks. It holds until one is added or dropped."""

    inverse_depth: float
    landmarks: list[Array]


class Scene:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        coplanar = settings.planes.form == "coplanar"
        self.keyframes: list[WindowKeyframe] = []
        self.cameras = Cameras(rig)
        self.points = Points(coplanar, self.cameras.lenses)
        self.lines = Lines(coplanar, self.cameras.lenses)
        self.tables: list[LandmarkTable] = [self.points, self.lines]
        self.planes = PlaneTable(self.points, self.lines)
        self.is_mono = self.cameras.count == 1
        self.inverse_depth = USUAL_INVERSE_DEPTH  # the median in view
        self.depth_error = np.inf  # relative, of the best known quarter of the points in view
        self._is_metric = rig.is_metric
        self._new_view_parallax = settings.smoother.keyframe_parallax_rad

    @property
    def metre(self) -> float:
        """In the window's own lengths. Where they are only up to scale, the scene is taken to be of the usual depth."""
        return 1.0 if self._is_metric else USUAL_INVERSE_DEPTH / self.inverse_depth

    @property
    def disparity(self) -> float:
        """The angle that the stereo baseline subtends at a typical landmark."""
        return self.cameras.baseline_m * self.inverse_depth

    def parallax(self, cameras: Array) -> float:
        """The angle that the cameras' path subtends at a typical landmark."""
        return float(np.linalg.norm(np.ptp(cameras[:, :3, 3], axis=0))) * self.inverse_depth

    def assumes_depth(self, cameras: Array) -> bool:
        """One camera at rest needs an assumed depth to tell that it is at rest."""
        return self.is_mono and self.parallax(cameras) <= SOME_PARALLAX

    def is_scale_free(self, cameras: Array) -> bool:
        """Whether the landmarks take their scale from the path."""
        return self.is_mono and self.parallax(cameras) > SOME_PARALLAX

    def add(self, keyframe: WindowKeyframe, features: Features) -> None:
        index = len(self.keyframes)
        self.keyframes.append(keyframe)
        cameras = slice(self.cameras.count)
        self.points.observe(index, features.point_ids, Points.data_of(features)[:, cameras], self.inverse_depth)
        self.lines.observe(index, features.line_ids, Lines.data_of(features)[:, cameras], self.inverse_depth)

    def triangulate(self, values: Values) -> None:
        point = self.linearization_point(values)
        for table in _occupied(self.tables):
            table.correct(point)
            table.triangulate(point)
            table.refine(point)

    def exposures(self) -> Exposures:
        poses = tuple(keyframe.pose for keyframe in self.keyframes)
        time_offsets_s = np.array([keyframe.time_offset_s for keyframe in self.keyframes])
        jitters = tuple(keyframe.jitter for keyframe in self.keyframes)
        return Exposures(poses, jitters, time_offsets_s, np.array([keyframe.twist for keyframe in self.keyframes]))

    def left_cameras(self, values: Values) -> Array:
        """(keyframes, 4, 4) world_T_camera."""
        return self.exposures().cameras(values)

    def linearization_point(self, values: Values) -> LinearizationPoint:
        exposures = self.exposures()
        left = exposures.cameras(values)
        return LinearizationPoint(
            cameras=(left[:, None] @ self.cameras.left_T_cameras).reshape(-1, 4, 4),
            planes=self.planes.frames(values),
            twists=self.cameras.twists(exposures.twists, values[EXTRINSIC]),
            intrinsics=values[INTRINSICS],
            inverse_depth=self.inverse_depth,
            inverse_depth_sigma=(ASSUMED_SIGMA if self.assumes_depth(left) else FREE_SIGMA) / self.metre,
            significance=0.0 if self.is_mono else STEREO_SIGNIFICANCE,
        )

    def factor(self, point: LinearizationPoint) -> VisualFactor:
        """All landmarks, linearized and eliminated."""
        usual_scale = self.inverse_depth / USUAL_INVERSE_DEPTH if self._is_metric else None
        return replace(self._factor(point, self.tables, with_unseen_planes=True), usual_scale=usual_scale)

    def growth(self, before: LinearizationPoint, after: LinearizationPoint) -> float:
        """The factor by which a step has scaled a scene whose landmarks take their scale from the path."""
        if not self.is_scale_free(before.cameras):
            return 1.0
        old = _positions_in_first(before.cameras)
        return float(np.vdot(old, _positions_in_first(after.cameras)) / np.vdot(old, old))

    def update_landmarks(
        self, before: LinearizationPoint, point: LinearizationPoint, growth: float
    ) -> LinearizationPoint:
        """Move the landmarks after the cameras, which is the back-substitution of the Schur complement."""
        self.inverse_depth /= growth
        point = point._replace(inverse_depth=self.inverse_depth)
        rays_have_moved = np.abs(point.intrinsics - before.intrinsics).max() > SMALL_CORRECTION
        for table in _occupied(self.tables):
            if growth != 1.0:
                table.rescale(growth)
            table.correct(point)
            for _ in range(3 if rays_have_moved else 1):
                table.refine(point)
        return point

    def snapshot(self) -> Snapshot:
        return Snapshot(self.inverse_depth, [table.landmarks.copy() for table in self.tables])

    def restore(self, snapshot: Snapshot) -> None:
        self.inverse_depth = snapshot.inverse_depth
        for table, landmarks in zip(self.tables, snapshot.landmarks, strict=True):
            table.landmarks = landmarks.copy()

    def review(self, point: LinearizationPoint) -> None:
        """After a solve: drop outliers, measure the scene's depth, and decide whether the newest keyframe is needed."""
        for table in _occupied(self.tables):
            table.reject_outliers(len(self.keyframes) - 1)
        in_view = self.points.last_keyframes == len(self.keyframes) - 1
        inverse_depths = self.points.inverse_depths[in_view]
        sigmas = self.points.landmarks["sigma"][in_view]
        known = inverse_depths[sigmas < KNOWN_DEPTH * self.inverse_depth]
        if len(known) >= FEWEST_POINTS and not self.assumes_depth(point.cameras):
            least = LEAST_INVERSE_DEPTH if self._is_metric else LEAST_RELATIVE_INVERSE_DEPTH
            self.inverse_depth = max(float(np.median(known)), least)
        if len(sigmas):
            self.depth_error = float(np.sort(sigmas / inverse_depths)[len(sigmas) // 4])
        if len(self.keyframes) > 1:
            self._classify_newest(point.left_cameras)

    def image_motion(self) -> float:
        """The angle within which the stillest third of the points have stayed since the keyframe before the newest."""
        before = self.points.seen_in(len(self.keyframes) - 2)
        now = self.points.seen_in(len(self.keyframes) - 1)
        _, i, j = np.intersect1d(self.points.owners[before], self.points.owners[now], True, return_indices=True)
        if len(i) < FEWEST_POINTS:
            return np.inf
        rays = self.points.observations["data"][:, RAY]
        return float(np.sort(np.linalg.norm(rays[now[j]] - rays[before[i]], axis=1))[len(i) // 3])

    def tracked(self, triangulated_only: bool = True) -> int:
        """How many landmarks tie the newest keyframe to earlier ones."""
        newest = len(self.keyframes) - 1
        count = 0
        for table in self.tables:
            ties = (table.last_keyframes == newest) & (table.first_keyframes < newest)
            if triangulated_only:
                ties &= table.landmarks["is_triangulated"] > 0
            count += int(ties.sum())
        return count

    def remove(self, index: int, values: Values) -> VisualFactor | None:
        """Take a keyframe out. Unless it is redundant, the landmarks first seen in it leave too, as a factor."""
        point = self.linearization_point(values)
        factor = None
        if self.keyframes[index].is_new_view:
            leaving = [table.take(self._leaving(table, index)) for table in self.tables]
            if _occupied(leaving):
                factor = self._factor(point, leaving, with_unseen_planes=False)
        for table in self.tables:
            table.remove_keyframe(index, point.left_cameras)
        del self.keyframes[index]
        return factor

    def _factor(self, point: LinearizationPoint, tables: list[LandmarkTable], with_unseen_planes: bool) -> VisualFactor:
        first_plane = POSE_SIZE * len(self.keyframes)
        plane_columns = first_plane + np.arange(PLANE_SIZE * len(self.planes.keys)).reshape(-1, PLANE_SIZE)
        intrinsic_columns = first_plane + plane_columns.size + np.arange(intrinsics.SIZE)
        system = np.zeros((intrinsic_columns[-1] + 2,) * 2)
        system[plane_columns, plane_columns] = PLANE_DAMPING
        cost = sum(table.reduce(point, system) for table in _occupied(tables))

        # The factor leaves out the latest keyframes if these landmarks were not seen in them.
        count = 1 + max(int(table.observations["keyframe"].max(initial=0)) for table in tables)
        gradient_column = system[:, -1]
        planes = np.flatnonzero(with_unseen_planes | (gradient_column[plane_columns[:, -1]] != 0))
        columns = np.concatenate((np.arange(POSE_SIZE * count), plane_columns[planes].ravel(), intrinsic_columns))
        hessian, gradient = _symmetric(system, columns)
        cameras = point.left_cameras[:count]
        return VisualFactor(
            exposures=self.exposures().first(count),
            planes=tuple(self.planes.keys[i] for i in planes),
            frames=np.concatenate((cameras, point.planes[planes])),
            intrinsics=point.intrinsics,
            hessian=hessian,
            gradient=gradient,
            cost=cost,
            is_scale_free=self.is_scale_free(cameras),
        )

    def _classify_newest(self, left_cameras: Array) -> None:
        """Keyframe selection: by the parallax and the turn since the last new view, and by the overlap with those."""
        newest = self.keyframes[-1]
        are_new_views = np.array([keyframe.is_new_view for keyframe in self.keyframes[:-1]] + [False])
        motion = invert(left_cameras[np.flatnonzero(are_new_views)[-1]]) @ left_cameras[-1]
        has_turned = np.trace(motion[:3, :3]) < 1 + 2 * np.cos(NEW_VIEW_TURN)
        newest.has_moved = has_turned or np.linalg.norm(motion[:3, 3]) * self.inverse_depth > self._new_view_parallax
        shared = 0
        in_view = 0
        for table in self.tables:
            is_visible = table.last_keyframes == len(self.keyframes) - 1
            is_shared = np.bincount(table.owners, are_new_views[table.observations["keyframe"]]) > 0
            shared += int(is_shared[is_visible].sum())
            in_view += int(is_visible.sum())
        newest.is_new_view = bool(newest.has_moved or shared < NEW_VIEW_OVERLAP * in_view)

    def _leaving(self, table: LandmarkTable, index: int) -> Array:
        """Which observations leave with a keyframe. Each is used once, so a track that goes on is split in two.

        It keeps every other one of its latest observations: the two parts overlap in time, and neither the chain of
        keyframes nor the landmark's depth is broken.
        """
        newest = len(self.keyframes) - 1
        ages = newest - table.observations["keyframe"]
        is_alive = table.last_keyframes == newest
        stays = is_alive[table.owners] & (ages % 2 == 0) & (ages < SPLIT_KEYFRAMES)
        # Ended tracks that began earlier go too: they may be all that ties this keyframe, and later ones, to the past.
        is_seen = np.bincount(table.owners, table.observations["keyframe"] == index, len(table)) > 0
        leaves = (table.first_keyframes == index) | (is_seen & ~is_alive)
        leaves &= table.landmarks["is_triangulated"] > 0
        return leaves[table.owners] & ~stays


def _occupied(tables: list[LandmarkTable]) -> list[LandmarkTable]:
    return [table for table in tables if len(table)]


def _positions_in_first(cameras: Array) -> Array:
    return (cameras[:, :3, 3] - cameras[0, :3, 3]) @ cameras[0, :3, :3]


def _symmetric(system: Array, columns: Array) -> tuple[Array, Array]:
    """The Hessian and gradient of some variables, from an upper triangle with the gradient as its last column."""
    upper = np.triu(system.take(columns, 0).take(columns, 1))
    hessian = upper + upper.T
    np.fill_diagonal(hessian, upper.diagonal())
    return hessian, system[columns, -1]
