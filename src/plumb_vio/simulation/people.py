"""People who walk through the camera's view. Each is six textured boxes, with arms and legs that swing."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.records import Array
from plumb_vio.simulation.layout import Layout, box_faces, placed
from plumb_vio.simulation.motion import Motion
from plumb_vio.simulation.raycast import cast, make_view
from plumb_vio.simulation.scenario import Scenario, Seed

COUNT = 4  # about at any time, in view or not
_INTERVAL_S = 4.0  # from one person's crossing to the next one's
_SPEED_M_S = (0.6, 1.3)
_DISTANCE_M = (1.0, 2.5)  # from the camera, where they cross its view
_PAUSE_S = (2.0, 4.0)  # every third person stands there for a while, so that features settle on them
_CLEARANCE_M = 0.7
_STRIDE_M = 1.4
_TRIES = 20

# Each part: the joint that it hangs from, its half-sizes, and how far it swings in radians. x is ahead and z up.
_PARTS = (
    ((0.0, 0.0, 1.76), (0.1, 0.08, 0.13), 0.0),
    ((0.0, 0.0, 1.5), (0.13, 0.21, 0.32), 0.0),
    ((0.0, 0.11, 0.88), (0.085, 0.085, 0.44), 0.35),
    ((0.0, -0.11, 0.88), (0.085, 0.085, 0.44), -0.35),
    ((0.0, 0.27, 1.46), (0.05, 0.05, 0.33), -0.3),
    ((0.0, -0.27, 1.46), (0.05, 0.05, 0.33), 0.3),
)
_FACES_EACH = 6 * len(_PARTS)


@dataclass(frozen=True)
class _Crossing:
    """A straight walk, which passes the middle of the camera's view at `time_s`."""

    time_s: float
    foot: Array  # where that is on the floor
    heading: float
    speed_m_s: float
    pause_s: float

    def walked_m(self, times_s: Array) -> Array:
        since_s = times_s - self.time_s
        return self.speed_m_s * (since_s - np.clip(since_s, -self.pause_s / 2, self.pause_s / 2))

    def feet(self, times_s: Array) -> Array:
        return self.foot + np.outer(self.walked_m(times_s), [np.cos(self.heading), np.sin(self.heading), 0.0])


class People:
    """They keep clear of the camera, but pass through walls and furniture."""

    def __init__(self, scenario: Scenario, motion: Motion, body_T_camera: Array, scene: Surfaces) -> None:
        self._scenario = scenario
        self._motion = motion
        self._body_T_camera = body_T_camera
        self._scene = scene
        self._crossings: dict[int, _Crossing] = {}

    def layout(self) -> Layout:
        """For painting their clothes."""
        shades = self._scenario.generator(Seed.PEOPLE).uniform(0.2, 0.7, COUNT * len(_PARTS))
        return Layout(self.at(0.0), np.repeat(shades, 6), (None,) * (COUNT * _FACES_EACH))

    def at(self, time_s: float) -> Surfaces:
        """Their faces, always in the same order."""
        first = int(np.floor(time_s / _INTERVAL_S)) - COUNT // 2 + 1
        faces = []
        for number in sorted(range(first, first + COUNT), key=lambda number: number % COUNT):
            crossing = self._crossing(number)
            world_T_person = placed(crossing.feet(np.array([time_s]))[0], crossing.heading)
            swing = np.sin(2.0 * np.pi * crossing.walked_m(np.array([time_s])) / _STRIDE_M).item()
            for joint, half, amplitude in _PARTS:
                person_R_part = exp(np.array([0.0, amplitude * swing, 0.0]))
                person_T_part = pose(person_R_part, joint - half[2] * person_R_part[:, 2])
                faces += box_faces(world_T_person @ person_T_part, half)
        return Surfaces(np.array(faces), np.zeros((0, 4)), ("person",) * len(faces))

    def _crossing(self, number: int) -> _Crossing:
        if number not in self._crossings:
            generator = self._scenario.generator(Seed.PEOPLE, number + COUNT)
            times_s = _INTERVAL_S * (number + np.linspace(-COUNT / 2, COUNT / 2, 161))
            cameras = self._motion.poses(np.clip(times_s, *self._motion.span_s)) @ self._body_T_camera

            def clearance_m(crossing: _Crossing) -> float:
                gaps = crossing.feet(times_s) - cameras[:, :3, 3]
                return min(np.linalg.norm(gaps[:, :2], axis=1).min(), _CLEARANCE_M)

            tries = [self._propose(number, cameras[len(cameras) // 2], generator) for _ in range(_TRIES)]
            self._crossings[number] = max(tries, key=clearance_m)
        return self._crossings[number]

    def _propose(self, number: int, world_T_camera: Array, generator: np.random.Generator) -> _Crossing:
        gaze = np.arctan2(world_T_camera[1, 2], world_T_camera[0, 2])
        free_m = np.nan_to_num(cast(make_view(self._scene, world_T_camera), np.zeros((1, 2)))[0], nan=np.inf)
        distance_m = generator.uniform(_DISTANCE_M[0], np.clip(free_m - 0.3, *_DISTANCE_M))
        foot = world_T_camera[:3, 3] + distance_m * np.array([np.cos(gaze), np.sin(gaze), 0.0])
        foot[2] = self._motion.floor_z
        return _Crossing(
            time_s=number * _INTERVAL_S,
            foot=foot,
            heading=gaze + generator.choice([-1.0, 1.0]) * generator.uniform(0.25, 0.75) * np.pi,
            speed_m_s=generator.uniform(*_SPEED_M_S),
            pause_s=generator.uniform(*_PAUSE_S) if number % 3 == 2 else 0.0,
        )
