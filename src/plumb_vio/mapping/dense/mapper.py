"""The dense stage: surfels and occupancy from depth images and the smoother's poses."""

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import FaultLog
from plumb_vio.mapping.dense.blocks import SIDE
from plumb_vio.mapping.dense.clouds import Clouds
from plumb_vio.mapping.dense.deduplication import merge_duplicates
from plumb_vio.mapping.dense.floor import floor_levels, upward
from plumb_vio.mapping.dense.free_space import FreeSpace
from plumb_vio.mapping.dense.fusion import fuse
from plumb_vio.mapping.dense.occupancy import Occupancy, voxels_of
from plumb_vio.mapping.dense.samples import Sampler
from plumb_vio.mapping.dense.superpixels import superpixels
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.records import Array, Correction, Frame, Keyframe, State, Status
from plumb_vio.settings import Settings

_TIMING_ERROR_S = 0.01  # between a depth image and its pose
_VIEW_INTERVAL_NS = 190_000_000  # between updates of the free space
_PROTECTED_NS = 5_000_000_000  # after a restart, the time that a loop has to say where the older map is
_EMPTY_WARNING_NS = 3_000_000_000
_FLOOR_SURFELS = 30_000


class DenseMapper:
    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._settings = settings.dense
        self._has_gravity = rig.has_imu
        self._sampler = Sampler(rig.cameras[0])
        self._clouds = Clouds()
        self._free = FreeSpace(self._sampler.rays, settings.dense.voxel_m, settings.dense.max_depth_m)
        self._hosts = self._clouds.hosts, self._free.hosts
        self._correction = Correction()
        self._keyframe: Keyframe | None = None  # the latest
        self._host = 0, np.eye(4)  # the stamp and pose of the keyframe that gets what is seen now
        self._restart_ns: int | None = None  # while the older map is protected
        self._first_ns = self._viewed_ns = 0
        self._camera = np.zeros(3)  # in the map

    def add(self, frame: Frame, state: State | None, keyframe: Keyframe | None) -> None:
        if keyframe is not None:
            self.add_keyframe(keyframe)
        if self._keyframe is None or state is None or state.status not in (Status.TRACKING, Status.WEAK_SCALE):
            return
        map_T_world = self._correction.at(np.array([state.stamp_ns]))[0]
        map_T_camera = map_T_world @ state.world_T_body @ self._keyframe.body_T_camera
        self._camera = map_T_camera[:3, 3]
        if frame.depth is not None:
            self._fuse(frame.depth, frame.left if frame.colour is None else frame.colour, state, map_T_camera)
        if state.stamp_ns - self._first_ns > _EMPTY_WARNING_NS and len(self._clouds) == 0:
            self.faults.report(
                state.stamp_ns,
                "dense_empty",
                f"the dense map is empty: no depth within {self._settings.max_depth_m:g} m has come. Check that depth "
                "images arrive and that their unit is right, or raise dense.max_depth_m",
            )

    def add_keyframe(self, keyframe: Keyframe) -> None:
        """Every keyframe must come, here or through `add`, even if its frame was shed."""
        last = self._keyframe
        self._keyframe = keyframe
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
        merge_duplicates(self._clouds, self._settings.max_depth_m)
        self._free.follow()

    def surfels(self, most: int | None = None) -> Surfels:
        """All, or an even choice of at most so many."""
        return self._clouds.merged(stride=1 if most is None else max(-(-len(self._clouds) // most), 1))

    def occupancy(self) -> Occupancy:
        settings = self._settings
        blocks, free, occupied = voxels_of(self.surfels(), *self._free.blocks(), settings.voxel_m)
        few = self.surfels(_FLOOR_SURFELS)
        up = np.array([0.0, 0.0, 1.0]) if self._has_gravity else upward(few)
        levels = floor_levels(few, up, np.vstack([(blocks + 0.5) * SIDE * settings.voxel_m, self._camera]))
        floor_point = self._camera + (levels[-1] - self._camera @ up) * up
        band = settings.min_height_m, settings.max_height_m
        return Occupancy(settings.voxel_m, blocks, free, occupied, up, levels[:-1], floor_point, *band)

    def _fuse(self, depth: Array, image: Array, state: State, map_T_camera: Array) -> None:
        max_depth_m = self._settings.max_depth_m
        protected = 0
        if self._restart_ns is not None and state.stamp_ns - self._restart_ns < _PROTECTED_NS:
            protected = self._clouds.hosts.before(self._restart_ns)
        samples = self._sampler.sample(depth, image)
        found = superpixels(samples, max_depth_m, _TIMING_ERROR_S * float(np.linalg.norm(state.angular_velocity)))
        fuse(self._clouds, samples, found, map_T_camera, max_depth_m, protected)
        if abs(state.stamp_ns - self._viewed_ns) > _VIEW_INTERVAL_NS:
            self._viewed_ns = state.stamp_ns
            self._free.add(samples, map_T_camera, *self._host)
            self._free.follow()
