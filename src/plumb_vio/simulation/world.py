"""A scenario brought to life: its sensors' data, and the truth behind them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from plumb_vio.evaluation.surfaces import SEEN_SPACING_M, Surfaces
from plumb_vio.geometry.rays import directions_of
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import STATE_SIZE, Array, Frame, ImuSamples, State
from plumb_vio.simulation import flaws
from plumb_vio.simulation.imager import Imager, Shot, row_delays_s
from plumb_vio.simulation.layout import placed
from plumb_vio.simulation.lighting import Lighting
from plumb_vio.simulation.motion import ACCEL, GYRO, Motion, RecordedMotion, SimulatedMotion
from plumb_vio.simulation.people import People
from plumb_vio.simulation.raycast import cast, make_view
from plumb_vio.simulation.scenario import Scenario, Seed
from plumb_vio.simulation.scenes import make_layout
from plumb_vio.simulation.textures import pack, paint
from plumb_vio.simulation.wheels import Wheels, simulate_wheels

_DOTS = 2500
_LEFT_T_PROJECTOR = placed([0.029, 0.0, 0.0])
_SEEN_VIEWS = 120  # and one a second, where that is more
_SEEN_RAY_SPACING_PX = 6
_NEAREST_M = 0.05
_SHUTTER_ITERATIONS = 3


class Simulation:
    """Quick to make: textures are painted only when the first image is asked for.

    The truth knows the scene that stands still, and nothing of people.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rig = scenario.make_rig()  # as its calibration gives it
        self.true_rig = flaws.true_rig(self.rig, scenario)
        self.motion: Motion = RecordedMotion(scenario) if scenario.is_recorded else SimulatedMotion(scenario, self.rig)
        self.imu = flaws.flawed_imu(self.motion.imu, scenario)
        self._shift_ns = round(self.true_rig.time_shift_s * 1e9)
        times_s = scenario.start_s + np.arange(scenario.laps * scenario.frames_per_lap) / scenario.frame_rate_hz
        self.exposure_stamps_ns = self.motion.epoch_ns + np.round(times_s * 1e9).astype(np.int64)  # the IMU's clock
        jitter_ns = flaws.stamp_jitter_ns(scenario, len(times_s))
        self.frame_stamps_ns = self.exposure_stamps_ns - self._shift_ns + jitter_ns  # the camera's clock
        self._layout = make_layout(scenario, self.motion.whole_path, self.motion.floor_z)
        self.surfaces = self._layout.surfaces
        has_people = scenario.size_of("people")
        self.people = People(scenario, self.motion, self.rig.body_T_cameras[0], self.surfaces) if has_people else None

    @cached_property
    def truth(self) -> Trajectory:
        """The body's pose at every IMU sample."""
        stamps_ns = self.imu.stamps_ns
        if self.scenario.is_recorded:
            stamps_ns = stamps_ns[stamps_ns >= self.motion.epoch_ns]
        return Trajectory(stamps_ns, self.motion.poses(self.motion.times_s(stamps_ns)))

    @cached_property
    def wheels(self) -> Wheels | None:
        if self.scenario.wheels and isinstance(self.motion, SimulatedMotion):
            return simulate_wheels(self.scenario, self.motion)
        return None

    def biases(self, stamps_ns: Array) -> Array:
        """The (n, 6) biases of gyro and accelerometer."""
        biases = self.motion.biases[np.searchsorted(self.imu.stamps_ns[:-1], stamps_ns)]
        gyro_matrix, accel_matrix, accel_bias = flaws.imu_errors(self.scenario)
        return np.hstack([biases[:, GYRO] @ gyro_matrix.T, biases[:, ACCEL] @ accel_matrix.T + accel_bias])

    def states(self, stamps_ns: Array) -> list[State]:
        """The true states at stamps of the IMU's clock."""
        times_s = self.motion.times_s(stamps_ns)
        velocities, readings = self.motion.derivatives(times_s)
        rows = zip(stamps_ns, self.motion.poses(times_s), velocities, readings, self.biases(stamps_ns), strict=True)
        certain = np.zeros((STATE_SIZE, STATE_SIZE))
        return [
            State(int(stamp_ns), pose, velocity, bias[ACCEL], bias[GYRO], reading[GYRO], certain)
            for stamp_ns, pose, velocity, reading, bias in rows
        ]

    def exposure_time_s(self, frame_stamp_ns: int) -> float:
        """When the frame with this stamp was taken, in the motion's time."""
        index = min(np.searchsorted(self.frame_stamps_ns, frame_stamp_ns).item(), len(self.frame_stamps_ns) - 1)
        is_a_frame = self.frame_stamps_ns[index] == frame_stamp_ns
        stamp_ns = self.exposure_stamps_ns[index] if is_a_frame else frame_stamp_ns + self._shift_ns
        return float(self.motion.times_s(np.asarray(stamp_ns)))

    def world_T_camera(self, frame_stamp_ns: int, camera: int = 0) -> Array:
        """While the middle row was exposed."""
        return self._camera_poses(camera, np.array([self.exposure_time_s(frame_stamp_ns)]))[0]

    def points_behind(self, frame_stamp_ns: int, pixels: Array, camera: int = 0) -> Array:
        """The (n, 3) true points of the world that (n, 2) pixels of a frame show."""
        lens = self.true_rig.cameras[camera]
        world_T_camera = self.world_T_camera(frame_stamp_ns, camera)
        rays = lens.rays(pixels)
        if not lens.readout_s:
            return self.points_along(world_T_camera, rays)
        rows = np.round(pixels[:, 1])
        points = np.full((len(pixels), 3), np.nan)
        known_rows = np.unique(rows[np.isfinite(rows)])
        poses = self._camera_poses(camera, self.exposure_time_s(frame_stamp_ns) + row_delays_s(lens, known_rows))
        for row, world_T_row in zip(known_rows, poses, strict=True):
            points[rows == row] = self.points_along(world_T_row, rays[rows == row])
        return points

    def points_along(self, world_T_camera: Array, rays: Array) -> Array:
        depths = cast(make_view(self.surfaces, world_T_camera), rays)
        return (directions_of(rays) * depths[:, None]) @ world_T_camera[:3, :3].T + world_T_camera[:3, 3]

    def pixels_of(self, frame_stamp_ns: int, points: Array, camera: int = 0) -> Array:
        """Where a frame shows (n, 3) points of the world; NaN if they are out of view or hidden."""
        time_s = self.exposure_time_s(frame_stamp_ns)
        return self.project(self.world_T_camera(frame_stamp_ns, camera), time_s, points, camera)

    def project(self, world_T_camera: Array, time_s: float, points: Array, camera: int) -> Array:
        """As `pixels_of`, for a caller who has the frame's pose and time already."""
        lens = self.true_rig.cameras[camera]
        local = (points - world_T_camera[:3, 3]) @ world_T_camera[:3, :3]
        rays = local[:, :2] / np.maximum(local[:, 2:], 1e-9)
        pixels = lens.pixels(rays)
        if lens.readout_s and len(points):  # a point's row decides when it is seen, which decides its row
            all_rows = np.arange(lens.height)
            poses = self._camera_poses(camera, time_s + row_delays_s(lens, all_rows))
            for _ in range(_SHUTTER_ITERATIONS):
                at_row = poses[np.clip(np.nan_to_num(pixels[:, 1]), 0, lens.height - 1).round().astype(int)]
                then = np.einsum("ni,nij->nj", points - at_row[:, :3, 3], at_row[:, :3, :3])
                pixels = lens.pixels(then[:, :2] / np.maximum(then[:, 2:], 1e-9))
        is_inside = ((pixels >= 0.0) & (pixels <= [lens.width - 1, lens.height - 1])).all(axis=1)
        is_seen = is_inside & (local[:, 2] > _NEAREST_M)
        is_seen[is_seen] = cast(make_view(self.surfaces, world_T_camera), rays[is_seen]) > 0.995 * local[is_seen, 2]
        return np.where(is_seen[:, None], pixels, np.nan)

    def seen_surfaces(self, first_ns: int = 0, last_ns: int = 2**62) -> Surfaces:
        """The surfaces, with the points of them that the left camera had in view, between two stamps or ever."""
        camera = self.rig.cameras[0]
        step = _SEEN_RAY_SPACING_PX
        rays = camera.rays(np.mgrid[0 : camera.width : step, 0 : camera.height : step].reshape(2, -1).T)
        stamps_ns = self.frame_stamps_ns[(self.frame_stamps_ns >= first_ns) & (self.frame_stamps_ns <= last_ns)]
        stamps_ns = stamps_ns[: self.scenario.frames_per_lap]
        stamps_ns = stamps_ns[:: np.clip(len(stamps_ns) // _SEEN_VIEWS, 5, self.scenario.frame_rate_hz)]
        points = np.vstack([self.points_along(self.world_T_camera(stamp_ns), rays) for stamp_ns in stamps_ns])
        points = points[np.isfinite(points[:, 0])]
        cells = np.floor(points / SEEN_SPACING_M + 0.37).astype(np.int64)  # no cell's border lies in the floor
        _, first = np.unique(cells @ [1 << 40, 1 << 20, 1], return_index=True)
        return replace(self.surfaces, seen_points=points[first])

    def frame(self, index: int) -> Frame:
        """Render any one frame."""
        number = index % self.scenario.frames_per_lap
        time_s = float(self.motion.times_s(self.exposure_stamps_ns[number]))
        scene = (self.surfaces, self.people.at(time_s)) if self.people else (self.surfaces,)
        shots = [
            Shot(number, time_s, partial(self._camera_poses, camera), scene, np.zeros((0, 3)))
            for camera in range(len(self.rig.cameras))
        ]
        if self.scenario.projector:
            dots = self._dots(shots[0])
            shots = [replace(shot, dots=dots) for shot in shots]
        images = [imager.expose(shot) for imager, shot in zip(self._imagers, shots, strict=True)]
        frame = Frame(int(self.frame_stamps_ns[index]), *images)
        return replace(frame, depth=self._imagers[0].depth(shots[0])) if self.rig.has_depth else frame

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

    def _camera_poses(self, camera: int, times_s: Array) -> Array:
        return self.motion.poses(times_s) @ self.true_rig.body_T_cameras[camera]

    def _dots(self, left: Shot) -> Array:
        """The (n, 3) points that the projector lights."""
        world_T_projector = left.camera_poses(np.array([left.time_s]))[0] @ _LEFT_T_PROJECTOR
        rays = self.scenario.generator(Seed.DOTS).uniform([-1.0, -0.6], [1.0, 0.6], (_DOTS, 2))
        points = directions_of(rays) * cast(left.view(world_T_projector), rays)[:, None]
        return points @ world_T_projector[:3, :3].T + world_T_projector[:3, 3]

    @cached_property
    def _imagers(self) -> list[Imager]:
        scenario = self.scenario
        textures = paint(self._layout, scenario.scene == "bare", [scenario.seed, Seed.TEXTURES])
        if self.people:
            textures += paint(self.people.layout(), False, [scenario.seed, Seed.CLOTHES])
        atlas = pack(textures)
        is_relit = scenario.size_of("highlights") or scenario.size_of("shadows")
        lighting = Lighting(scenario, self._layout) if is_relit else None
        return [Imager(camera, i, scenario, atlas, lighting) for i, camera in enumerate(self.true_rig.cameras)]
