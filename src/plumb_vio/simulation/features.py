"""What a tracker would report, without images: for quick tests of the estimator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plumb_vio.records import Array, Features, ImuSamples, State
from plumb_vio.simulation.scenario import Seed
from plumb_vio.simulation.world import Simulation

_EDGE_SAMPLES = 16
_SHORTEST_LINE_PX = 40.0
_OUTLIER_PX = (4.0, 30.0)


@dataclass(frozen=True)
class TrackModel:
    points: int = 150
    lines: int = 0
    sigma_px: float = 0.5  # what the weights claim
    noise: float = 1.0  # the true noise over the claimed; zero gives perfect tracks
    mean_life_frames: float = 60.0  # tracks also end where they leave the view or are hidden
    outliers: float = 0.0  # the share of point observations that is grossly wrong
    keyframe_interval: int = 4


class FeatureStream:
    """Yields, for each frame, the IMU samples up to it, its features, and the true state at its exposure.

    Points lie on the scene's surfaces and lines on its edges. `points` and `lines` hold their truth by track id.
    Of a scenario's flaws, people, highlights and shadows have no effect here.
    """

    def __init__(self, simulation: Simulation, model: TrackModel | None = None) -> None:
        self._simulation = simulation
        self._model = model or TrackModel()
        self._edges = _edges(simulation.surfaces.rectangles)
        self.points: dict[int, Array] = {}
        self.lines: dict[int, Array] = {}

    def __iter__(self) -> Iterator[tuple[ImuSamples, Features, State]]:
        simulation = self._simulation
        self._generator = simulation.scenario.generator(Seed.FEATURES)
        self.points = {}
        self.lines = {}
        self._ids = np.zeros(0, dtype=np.int64)
        self._places = np.zeros((0, 3))
        self._line_of_edge: dict[int, int] = {}
        states = simulation.states(simulation.exposure_stamps_ns)
        for index, (state, samples) in enumerate(zip(states, simulation.imu_batches(), strict=False)):
            is_keyframe = index % self._model.keyframe_interval == 0
            self._time_s = float(simulation.motion.times_s(simulation.exposure_stamps_ns[index]))
            poses = [state.world_T_body @ body_T_camera for body_T_camera in simulation.true_rig.body_T_cameras]
            points = self._observe_points(poses if is_keyframe else poses[:1], is_keyframe)
            lines = self._observe_lines(poses) if is_keyframe and self._model.lines else ()
            yield samples, Features(int(simulation.frame_stamps_ns[index]), is_keyframe, *points, *lines), state

    def _observe_points(self, poses: list[Array], is_keyframe: bool) -> tuple[Array, Array, Array]:
        model = self._model
        generator = self._generator
        alive = np.isfinite(self._project(poses[0], self._places, 0)[:, 0])
        alive &= generator.random(len(alive)) >= 1.0 / model.mean_life_frames
        self._ids = self._ids[alive]
        self._places = self._places[alive]
        if is_keyframe:
            self._begin_tracks(poses[0])
        count = len(self._ids)
        rays = np.full((count, 2, 2), np.nan)
        weights = np.zeros((count, 2, 2, 2))
        for side, (world_T_camera, camera) in enumerate(zip(poses, self._simulation.rig.cameras, strict=False)):
            pixels = self._project(world_T_camera, self._places, side)
            pixels += model.noise * model.sigma_px * generator.standard_normal((count, 2))
            slips = generator.uniform(*_OUTLIER_PX, count) * np.exp(2j * np.pi * generator.random(count))
            pixels += np.column_stack([slips.real, slips.imag]) * (generator.random((count, 1)) < model.outliers)
            rays[:, side] = camera.rays(pixels)
            weights[:, side] = np.nan_to_num(camera.pixel_jacobians(rays[:, side])) / model.sigma_px
        return self._ids, rays, weights

    def _project(self, world_T_camera: Array, points: Array, side: int) -> Array:
        return self._simulation.project(world_T_camera, self._time_s, points, side)

    def _begin_tracks(self, world_T_camera: Array) -> None:
        camera = self._simulation.rig.cameras[0]
        count = self._model.points - len(self._ids)
        pixels = self._generator.uniform(8.0, [camera.width - 9.0, camera.height - 9.0], (count, 2))
        places = self._simulation.points_along(world_T_camera, camera.rays(pixels))
        ids = len(self.points) + np.arange(count)
        self.points.update(zip(ids.tolist(), places, strict=True))
        self._ids = np.concatenate([self._ids, ids])
        self._places = np.vstack([self._places, places])

    def _observe_lines(self, poses: list[Array]) -> tuple[Array, Array, Array]:
        model = self._model
        generator = self._generator
        rays = np.full((len(self._edges), 2, 2, 2), np.nan)
        for side, world_T_camera in enumerate(poses):
            rays[:, side] = self._visible_parts(world_T_camera, side)
        visible = np.isfinite(rays[:, 0, 0, 0])
        survival = (1.0 - 1.0 / model.mean_life_frames) ** model.keyframe_interval
        tracks = {
            edge: line for edge, line in self._line_of_edge.items() if visible[edge] and generator.random() < survival
        }
        unused = [edge for edge in generator.permutation(np.flatnonzero(visible)) if edge not in tracks]
        for edge in unused[: model.lines - len(tracks)]:
            tracks[edge] = len(self.lines)
            self.lines[tracks[edge]] = self._edges[edge]
        self._line_of_edge = tracks
        rays = rays[list(tracks)]
        sigma = model.sigma_px / self._simulation.rig.cameras[0].focal_px
        rays += model.noise * sigma * generator.standard_normal(rays.shape)
        return np.array(list(tracks.values()), dtype=np.int64), rays, np.isfinite(rays[:, :, 0, 0]) / sigma

    def _visible_parts(self, world_T_camera: Array, side: int) -> Array:
        """The (edges, 2, 2) rays to the outermost visible points of each edge; NaN if too little of it shows."""
        shares = np.linspace(0.0, 1.0, _EDGE_SAMPLES)[:, None]
        samples = self._edges[:, :1] * (1.0 - shares) + self._edges[:, 1:] * shares
        pixels = self._project(world_T_camera, samples.reshape(-1, 3), side).reshape(-1, _EDGE_SAMPLES, 2)
        seen = np.isfinite(pixels[:, :, 0])
        rows = np.arange(len(pixels))
        ends = np.stack([pixels[rows, seen.argmax(axis=1)], pixels[rows, -1 - seen[:, ::-1].argmax(axis=1)]], axis=1)
        ends[~(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) >= _SHORTEST_LINE_PX)] = np.nan
        return self._simulation.rig.cameras[side].rays(ends.reshape(-1, 2)).reshape(-1, 2, 2)


def _edges(rectangles: Array) -> Array:
    """The (n, 2, 3) sides of the rectangles, each once."""
    corners = np.array([[1, 1, 1], [1, -1, 1], [1, -1, -1], [1, 1, -1]]) @ rectangles
    edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 3)
    edges = edges[np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1) > 0.3]
    return edges[np.unique(edges.mean(axis=1).round(4), axis=0, return_index=True)[1]]
