"""A scenario brought to life: its sensors' data, and the truth behind them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from plumb_vio.evaluation.surfaces import SEEN_SPACING_M, Surfaces
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples, State
from plumb_vio.simulation.imager import Imager
from plumb_vio.simulation.layout import make_layout
from plumb_vio.simulation.motion import Motion, RecordedMotion, SimulatedMotion
from plumb_vio.simulation.raycast import cast, make_view
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.textures import paint

_DOTS = 2500
_SEEN_VIEWS = 120
_SEEN_RAY_SPACING_PX = 6


class Simulation:
    """Quick to make: textures are painted only when the first image is asked for."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rig = scenario.make_rig()  # as a calibration would give it: without the time shift
        self.motion: Motion = RecordedMotion(scenario) if scenario.is_recorded else SimulatedMotion(scenario, self.rig)
        self.imu = self.motion.imu
        self._shift_ns = round(scenario.time_shift_s * 1e9)
        times_s = scenario.start_s + np.arange(scenario.laps * scenario.frames_per_lap) / scenario.frame_rate_hz
        self.exposure_stamps_ns = self.motion.epoch_ns + np.round(times_s * 1e9).astype(np.int64)  # the IMU's clock
        self.frame_stamps_ns = self.exposure_stamps_ns - self._shift_ns  # the camera's clock
        generator = np.random.default_rng([scenario.seed, 3])
        self._layout = make_layout(scenario, self.motion.whole_path, self.motion.floor_z, generator)
        self.surfaces = self._layout.surfaces

    @cached_property
    def truth(self) -> Trajectory:
        """The body's pose at every IMU sample."""
        stamps_ns = self.imu.stamps_ns
        if self.scenario.is_recorded:
            stamps_ns = stamps_ns[stamps_ns >= self.motion.epoch_ns]
        return Trajectory(stamps_ns, self.motion.poses(self.motion.times_s(stamps_ns)))

    def biases(self, stamps_ns: Array) -> Array:
        """The (n, 6) biases of gyro and accelerometer."""
        return self.motion.biases[np.searchsorted(self.imu.stamps_ns[:-1], stamps_ns)]

    def states(self, stamps_ns: Array) -> list[State]:
        """The true states at stamps of the IMU's clock."""
        times_s, certain = self.motion.times_s(stamps_ns), np.zeros((15, 15))
        rows = zip(
            stamps_ns,
            self.motion.poses(times_s),
            *self.motion.derivatives(times_s),
            self.biases(stamps_ns),
            strict=True,
        )
        return [
            State(int(stamp_ns), pose, velocity, bias[3:], bias[:3], reading[:3], certain)
            for stamp_ns, pose, velocity, reading, bias in rows
        ]

    def world_T_camera(self, frame_stamp_ns: int, camera: int = 0) -> Array:
        times_s = self.motion.times_s(np.array([frame_stamp_ns + self._shift_ns]))
        return self.motion.poses(times_s)[0] @ self.rig.body_T_cameras[camera]

    def points_behind(self, frame_stamp_ns: int, pixels: Array, camera: int = 0) -> Array:
        """The (n, 3) true points of the world that (n, 2) pixels of a frame show."""
        return self.points_along(self.world_T_camera(frame_stamp_ns, camera), self.rig.cameras[camera].rays(pixels))

    def points_along(self, world_T_camera: Array, rays: Array) -> Array:
        depths = cast(make_view(self.surfaces, world_T_camera), rays)
        points = np.column_stack([rays, np.ones(len(rays))]) * depths[:, None]
        return points @ world_T_camera[:3, :3].T + world_T_camera[:3, 3]

    def pixels_of(self, frame_stamp_ns: int, points: Array, camera: int = 0) -> Array:
        """Where a frame shows (n, 3) points of the world; NaN if they are out of view or hidden."""
        return self.sight(self.world_T_camera(frame_stamp_ns, camera), points, camera)

    def sight(self, world_T_camera: Array, points: Array, camera: int) -> Array:
        """As `pixels_of`, from any pose."""
        lens, local = self.rig.cameras[camera], (points - world_T_camera[:3, 3]) @ world_T_camera[:3, :3]
        rays = local[:, :2] / np.maximum(local[:, 2:], 1e-9)
        pixels = lens.pixels(rays)
        seen = (local[:, 2] > 0.05) & ((pixels >= 0.0) & (pixels <= [lens.width - 1, lens.height - 1])).all(axis=1)
        seen[seen] = cast(make_view(self.surfaces, world_T_camera), rays[seen]) > 0.995 * local[seen, 2]
        return np.where(seen[:, None], pixels, np.nan)

    def seen_surfaces(self, first_ns: int = 0, last_ns: int = 2**62) -> Surfaces:
        """The surfaces, with the points of them that the left camera had in view, between two stamps or ever."""
        camera, step = self.rig.cameras[0], _SEEN_RAY_SPACING_PX
        rays = camera.rays(np.mgrid[0 : camera.width : step, 0 : camera.height : step].reshape(2, -1).T)
        stamps_ns = self.frame_stamps_ns[(self.frame_stamps_ns >= first_ns) & (self.frame_stamps_ns <= last_ns)]
        stamps_ns = stamps_ns[: self.scenario.frames_per_lap]
        stamps_ns = stamps_ns[:: max(len(stamps_ns) // _SEEN_VIEWS, 5)]
        points = np.vstack([self.points_along(self.world_T_camera(stamp_ns), rays) for stamp_ns in stamps_ns])
        points = points[np.isfinite(points[:, 0])]
        cells = np.floor(points / SEEN_SPACING_M + 0.37).astype(np.int64)  # no cell's border lies in the floor
        _, first = np.unique(cells @ [1 << 40, 1 << 20, 1], return_index=True)
        return replace(self.surfaces, seen_points=points[first])

    def frame(self, index: int) -> Frame:
        """Render any one frame."""
        in_lap = index % self.scenario.frames_per_lap
        shutter_s = self.scenario.exposure_s * np.array([-0.5, 0.0, 0.5])
        poses = self.motion.poses(self.motion.times_s(self.exposure_stamps_ns[in_lap]) + shutter_s)
        dots = self.points_along(poses[1] @ self._body_T_projector, self._dot_rays)
        images = [
            imager.expose(in_lap, poses @ body_T_camera, dots)
            for imager, body_T_camera in zip(self._imagers, self.rig.body_T_cameras, strict=True)
        ]
        frame = Frame(int(self.frame_stamps_ns[index]), *images)
        if self.rig.has_depth:
            return replace(frame, depth=self._imagers[0].depth(in_lap, poses[1] @ self.rig.body_T_cameras[0]))
        return frame

    def imu_batches(self) -> Iterator[ImuSamples]:
        """For each frame, the samples since the last up to just beyond it on both clocks; then all that remain."""
        reach_ns = np.maximum(self.frame_stamps_ns, self.exposure_stamps_ns)
        ends = np.searchsorted(self.imu.stamps_ns, reach_ns, side="right") + 1
        for start, end in zip([0, *ends], [*ends, None], strict=True):
            yield ImuSamples(self.imu.stamps_ns[start:end], self.imu.gyro[start:end], self.imu.accel[start:end])

    def stream(self, frames: int | None = None) -> Iterator[ImuSamples | Frame]:
        """All of the IMU and, rendered on the way, the first `frames` frames or all of them."""
        for index, samples in enumerate(self.imu_batches()):
            if len(samples.stamps_ns):
                yield samples
            if index < (len(self.frame_stamps_ns) if frames is None else frames):
                yield self.frame(index)

    @cached_property
    def _imagers(self) -> list[Imager]:
        atlas = paint(self._layout, self.scenario.scene == "bare", np.random.default_rng([self.scenario.seed, 4]))
        return [Imager(camera, i, self.scenario, self.surfaces, atlas) for i, camera in enumerate(self.rig.cameras)]

    @cached_property
    def _body_T_projector(self) -> Array:
        left_T_projector = np.eye(4)
        left_T_projector[0, 3] = 0.029
        return self.rig.body_T_cameras[0] @ left_T_projector

    @cached_property
    def _dot_rays(self) -> Array:
        count = _DOTS if self.scenario.projector else 0
        return np.random.default_rng([self.scenario.seed, 7]).uniform([-1.0, -0.6], [1.0, 0.6], (count, 2))
