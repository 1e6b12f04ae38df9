"""The dense stage: surfels and occupancy from depth images and the smoother's poses."""

import numpy as np

from plumb_vio.calibration.intrinsics import READOUT, RIGHT_FOCAL, SIZE, refined_rig
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.map_format import DENSE, read_part
from plumb_vio.mapping.dense.clouds import Clouds
from plumb_vio.mapping.dense.deduplication import merge_duplicates
from plumb_vio.mapping.dense.free_space import FreeSpace
from plumb_vio.mapping.dense.fusion import fuse
from plumb_vio.mapping.dense.occupancy import Occupancy, occupancy_of
from plumb_vio.mapping.dense.samples import Sampler, Samples
from plumb_vio.mapping.dense.saved import SavedDense
from plumb_vio.mapping.dense.stereo import StereoDepth
from plumb_vio.mapping.dense.superpixels import superpixels
from plumb_vio.mapping.dense.surface import MIN_VIEWER_VOXEL_M, ColouredMesh, SurfaceTiles, surface_of
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array, Correction, Frame, Keyframe, Planes, State, Status
from plumb_vio.settings import Settings

_TIMING_ERROR_S = 0.01  # between a depth image and its pose
_VIEW_INTERVAL_NS = 190_000_000  # between updates of the free space
_STEREO_INTERVAL_NS = 140_000_000  # the least between two pairs that are matched
_CALIBRATION_INTERVAL_NS = 2_000_000_000  # the least between two uses of a refined calibration, which take a while
_NOTICEABLE_IN_LENS = 2e-3
_NOTICEABLE_IN_PAIR = 2e-4  # about a tenth of a pixel of disparity
_PROTECTED_NS = 5_000_000_000  # after a restart, the time that a loop has to say where the older map is
_EMPTY_WARNING_NS = 3_000_000_000


class DenseMapper:
    """With a saved dense map, the results are that map's until the rig is located in it.

    Meanwhile what the rig sees is mapped apart, in its own frame. The two are then joined.
    """

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._settings = settings.dense
        self._has_gravity = rig.has_imu
        self._rig = rig
        self._intrinsics = np.zeros(SIZE)  # the correction that the images are read with
        self._calibrated_ns = 0
        self._has_source = rig.has_depth or rig.is_stereo
        self._stereo = StereoDepth(rig) if settings.dense.stereo and rig.is_stereo else None
        self._sampler = Sampler(self._stereo.camera if self._stereo else rig.cameras[0])
        self._max_depth_m = max(settings.dense.max_depth_m, self._stereo.max_depth_m if self._stereo else 0.0)
        self._correction = Correction()
        self._clear()
        tables = read_part(settings.map.load, DENSE)
        self._saved = SavedDense.of(tables) if tables else None  # until it is joined
        self._has_loaded_places = bool(settings.map.load)
        self._was_loaded = tables is not None
        self._is_joined = False
        self._planes: Planes | None = None
        self._tiles = SurfaceTiles(max(settings.dense.surface_m, MIN_VIEWER_VOXEL_M))
        self._keyframe: Keyframe | None = None  # the latest
        self._host = 0, np.eye(4)  # the stamp and pose of the keyframe that gets what is seen now
        self._restart_ns: int | None = None  # while the older map is protected
        self._first_ns = 0
        self._viewed_ns = 0
        self._matched_ns = 0
        self._camera = np.zeros(3)  # in the map

    def add(self, frame: Frame, state: State | None, keyframe: Keyframe | None) -> None:
        if keyframe is not None:
            self.add_keyframe(keyframe)
        if self._keyframe is None or state is None or state.status not in (Status.TRACKING, Status.WEAK_SCALE):
            return
        map_T_world = self._correction.at(np.array([state.stamp_ns]))[0]
        map_T_camera = map_T_world @ state.world_T_body @ self._keyframe.body_T_camera
        self._camera = map_T_camera[:3, 3]
        if not self._is_mapping:
            return
        if self._stereo and keyframe is not None:
            self._add_pair(self._stereo, frame, state, keyframe)
        elif not self._stereo and frame.depth is not None:
            image = frame.left if frame.colour is None else frame.colour
            self._fuse(self._sampler.sample(frame.depth, image, self._settings.depth_noise), state, map_T_camera)
        if state.stamp_ns - self._first_ns > _EMPTY_WARNING_NS and len(self._clouds) == 0:
            self.faults.report(state.stamp_ns, "dense_empty", f"the dense map is empty: {self._why_empty()}")

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Every keyframe must come, here or through `add`, even if its frame was shed."""
        last = self._keyframe
        self._keyframe = keyframe
        self._follow_calibration(keyframe)
        has_gone_back = last is not None and keyframe.stamp_ns < last.stamp_ns
        for hosts in self._hosts:
            if has_gone_back:
                hosts.freeze()
            hosts.revise(keyframe)
        if last is None:
            self._first_ns = keyframe.stamp_ns
        elif keyframe.resets != last.resets or has_gone_back:
            self._restart_ns = keyframe.stamp_ns
        if keyframe.is_new_view or last is None or has_gone_back:
            self._host = keyframe.stamp_ns, keyframe.world_T_camera @ np.linalg.inv(keyframe.body_T_camera)
            self._clouds.begin(*self._host)
        for row in np.flatnonzero(keyframe.revised_stamps_ns == self._host[0]):
            self._host = self._host[0], keyframe.revised_world_T_body[row]

    def correct(self, correction: Correction) -> None:
        if correction.loops > self._correction.loops:
            self._restart_ns = None
        self._correction = correction
        for hosts in self._hosts:
            hosts.correct(correction)
        if self._saved is not None and correction.is_located:
            self._join(self._saved)
        merge_duplicates(self._clouds, self._max_depth_m)
        self._free.follow()

    def finish(self) -> None:
        """Call this before a run's results are taken. If it was never located, they are then what it saw itself."""
        self._saved = None

    def surfels(self, most: int | None = None) -> Surfels:
        """All, or an even choice of at most so many."""
        if self._saved is not None:
            return self._saved.surfels.at_most(most)
        return self._clouds.merged(stride=1 if most is None else max(-(-len(self._clouds) // most), 1))

    def occupancy(self) -> Occupancy:
        voxel_m = self._settings.voxel_m
        if (saved := self._saved) is not None:
            return occupancy_of(
                saved.surfels, saved.free_at(voxel_m), voxel_m, self._heights_m, saved.camera, saved.has_gravity
            )
        return occupancy_of(
            self.surfels(), self._free.blocks(), voxel_m, self._heights_m, self._camera, self._has_gravity
        )

    def set_planes(self, planes: Planes) -> None:
        """The mesh detector's planes, in the map. They make the surface flat."""
        self._planes = planes

    def surface(self) -> ColouredMesh:
        return surface_of(self.surfels(), self._planes, self._settings.surface_m)

    def surface_changes(self) -> dict[int, ColouredMesh]:
        """For a viewer: by their numbers, the tiles that have changed since the last call. An empty one has gone."""
        return self._tiles.changes(self.surfels(), self._planes)

    def surface_tiles(self) -> dict[int, ColouredMesh]:
        """Every tile, as `surface_changes` last gave it."""
        return dict(self._tiles.tiles)

    def map_part(self) -> bytes:
        """This stage's tables for `LoopCloser.map_bytes`. Empty if the loaded ones should stay as they are."""
        if (self._was_loaded and not self._is_joined) or len(self._clouds) == 0:
            return b""
        surfels = self._clouds.merged()
        free = self._free.blocks()
        voxel_m = self._settings.voxel_m
        sigmas_m = self._clouds.sigmas_m()
        return SavedDense(surfels, sigmas_m, voxel_m, *free, self._heights_m, self._camera, self._has_gravity).part()

    @property
    def _heights_m(self) -> tuple[float, float]:
        return self._settings.min_height_m, self._settings.max_height_m

    @property
    def _is_mapping(self) -> bool:
        """A saved map is changed only while the pose in it is known. A map that lacks a dense part always gets one."""
        if self._is_joined:
            return self._correction.is_located and self._correction.is_mapping
        return self._correction.is_mapping or self._has_loaded_places

    def _clear(self) -> None:
        self._clouds = Clouds()
        self._free = FreeSpace(self._sampler.rays, self._settings.voxel_m, self._max_depth_m)
        self._hosts = self._clouds.hosts, self._free.hosts
        for hosts in self._hosts:
            hosts.correct(self._correction)

    def _join(self, saved: SavedDense) -> None:
        if not self._correction.is_mapping:
            self._clear()
        self._clouds.prepend_saved(saved.surfels, saved.sigmas_m)
        if self._keyframe is not None:
            self._clouds.begin(*self._host)
        self._free.add_fixed(*saved.free_at(self._settings.voxel_m))
        self._has_gravity = saved.has_gravity
        self._saved = None
        self._is_joined = True

    def _follow_calibration(self, keyframe: Keyframe) -> None:
        if not len(keyframe.intrinsics) or abs(keyframe.stamp_ns - self._calibrated_ns) < _CALIBRATION_INTERVAL_NS:
            return
        changes = np.abs(keyframe.intrinsics - self._intrinsics)
        has_pair_changed = self._stereo is not None and changes[RIGHT_FOCAL:].max() > _NOTICEABLE_IN_PAIR
        if has_pair_changed or changes[:READOUT].max() > _NOTICEABLE_IN_LENS:
            self._intrinsics = keyframe.intrinsics
            self._calibrated_ns = keyframe.stamp_ns
            rig = refined_rig(self._rig, keyframe)
            if self._stereo:
                self._stereo.calibrate(rig)
            else:
                self._sampler.calibrate(rig.cameras[0])

    def _add_pair(self, stereo: StereoDepth, frame: Frame, state: State, keyframe: Keyframe) -> None:
        if frame.right is None or abs(state.stamp_ns - self._matched_ns) < _STEREO_INTERVAL_NS:
            return
        self._matched_ns = state.stamp_ns
        camera = keyframe.world_T_camera
        depths_m = (keyframe.points[np.isfinite(keyframe.point_rays[:, 0])] - camera[:3, 3]) @ camera[:3, 2]
        depth, inverse_sigmas = stereo.depth(frame.left, frame.right, depths_m.min() if len(depths_m) else 0.0)
        image = stereo.image(frame.left if frame.colour is None else frame.colour)
        map_T_camera = self._correction.at(np.array([state.stamp_ns]))[0] @ camera @ stereo.left_T_rectified
        self._fuse(self._sampler.sample(depth, image, inverse_sigmas), state, map_T_camera)

    def _why_empty(self) -> str:
        if not self._has_source:
            return "this rig has neither depth images nor a stereo pair. Leave dense.stereo off"
        if self._stereo:
            return (
                f"the stereo pair shows no textured surface within {self._max_depth_m:g} m. Check its calibration, "
                "or raise dense.max_depth_m"
            )
        return (
            f"no depth within {self._max_depth_m:g} m has come. Check that depth images arrive and that their unit is "
            "right, or raise dense.max_depth_m"
        )

    def _fuse(self, samples: Samples, state: State, map_T_camera: Array) -> None:
        max_depth_m = self._max_depth_m
        protected = 0
        if self._restart_ns is not None and state.stamp_ns - self._restart_ns < _PROTECTED_NS:
            protected = self._clouds.hosts.before(self._restart_ns)
        found = superpixels(samples, max_depth_m, _TIMING_ERROR_S * float(np.linalg.norm(state.angular_velocity)))
        fuse(self._clouds, samples, found, map_T_camera, max_depth_m, protected)
        if abs(state.stamp_ns - self._viewed_ns) > _VIEW_INTERVAL_NS:
            self._viewed_ns = state.stamp_ns
            self._free.add(samples, map_T_camera, *self._host)
            self._free.follow()
