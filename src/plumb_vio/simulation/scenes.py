"""The scene of each scenario, fitted round its path."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array
from plumb_vio.simulation.flat import flat_layout
from plumb_vio.simulation.layout import Layout, placed
from plumb_vio.simulation.paths import RAMP_HALF_LENGTH_M, RAMP_RISE_M, TWIN_SPACING_M
from plumb_vio.simulation.room import CEILING_M, CLEARANCE_M, WALL_THICKNESS_M, Room
from plumb_vio.simulation.scenario import Scenario, Seed

_HALL_SPAN_M = 10.0  # a path that spans more is given a hall, with larger things in it
_TWIN_DOORWAY_M = (1.8, 2.2)  # width and height
_BOULDERS = 150


def make_layout(scenario: Scenario, path: Array, floor_z: float) -> Layout:
    generator = scenario.generator(Seed.LAYOUT)
    is_rich = scenario.scene == "rich"
    if scenario.scene == "curved":
        return _cave(path, generator)
    if scenario.motion == "flat":
        return flat_layout(scenario)
    if scenario.motion == "twins":
        return _twin_rooms(path, is_rich, generator)
    if scenario.motion == "ramp":
        return _room_with_ramp(path, is_rich, generator)
    return _turned_room(path, floor_z, is_rich, generator)


def _turned_room(path: Array, floor_z: float, is_rich: bool, generator: np.random.Generator) -> Layout:
    """A room that is turned in the world by any angle."""
    scale = 1.7 if np.ptp(path, axis=0).max() > _HALL_SPAN_M else 1.0
    rotations = Rotation.from_euler("z", generator.uniform(0.0, 2.0 * np.pi, (6, 1))).as_matrix()
    rotation = min(rotations, key=lambda rotation: np.ptp(path @ rotation, axis=0)[:2].prod())
    room, corner = _room_round(path @ rotation, floor_z, scale, is_rich, generator)
    return room.layout(pose(rotation, rotation @ corner))


def _room_with_ramp(path: Array, is_rich: bool, generator: np.random.Generator) -> Layout:
    """A slope from wall to wall leads up to a platform, which fills the room's end."""
    room, corner = _room_round(path, 0.0, 1.0, is_rich, generator)
    length_m, width_m, _ = room.size
    middle = -corner[0]
    top = middle + RAMP_HALF_LENGTH_M
    across = [0.0, width_m / 2, 0.0]
    slope = [RAMP_HALF_LENGTH_M, 0.0, RAMP_RISE_M / 2]
    room.add_face([middle, width_m / 2, RAMP_RISE_M / 2], slope, across, "ramp", 0.45)
    platform = [(length_m - top) / 2, 0.0, 0.0]
    room.add_face([(top + length_m) / 2, width_m / 2, RAMP_RISE_M], platform, across, "floor", 0.45)
    return room.layout(placed(corner))


def _room_round(
    path: Array, floor_z: float, scale: float, is_rich: bool, generator: np.random.Generator
) -> tuple[Room, Array]:
    """A furnished room that leaves space all round the path, and where its corner is."""
    low = np.append(path.min(axis=0)[:2] - scale * generator.uniform(1.6, 2.3, 2), floor_z)
    high = path.max(axis=0) + scale * np.append(generator.uniform(1.6, 2.3, 2), 1.1)
    room = Room(np.maximum(high - low, CEILING_M), scale, path - low, generator)
    room.build_walls()
    room.fit_walls(is_rich)
    room.furnish(is_rich)
    return room, low


def _twin_rooms(path: Array, is_rich: bool, generator: np.random.Generator) -> Layout:
    """A room with a doorway at each end, and its copy behind one of them. The two outer doorways are shut."""
    size = np.array([TWIN_SPACING_M - WALL_THICKNESS_M, 6.0, CEILING_M])
    step = np.array([TWIN_SPACING_M, 0.0, 0.0])
    corner = size * [-0.5, -0.5, 0.0]
    room = Room(size, 1.0, np.vstack([path, path - step]) - corner, generator)
    room.build_walls([(), (size[1] / 2,)] * 2, _TWIN_DOORWAY_M)
    room.fit_walls(is_rich)
    room.furnish(is_rich)
    first = room.layout(placed(corner))

    width, height = _TWIN_DOORWAY_M
    doors = [
        [[x, 0.0, height / 2], [0.0, facing * width / 2, 0.0], [0.0, 0.0, height / 2]]
        for x, facing in ((-0.5 * TWIN_SPACING_M, 1.0), (1.5 * TWIN_SPACING_M, -1.0))
    ]
    rectangles = first.surfaces.rectangles
    copies = rectangles + np.outer([1.0, 0.0, 0.0], step)
    names = first.surfaces.names
    surfaces = Surfaces(np.vstack([rectangles, doors, copies]), np.zeros((0, 4)), (*names, *["furniture"] * 2, *names))
    moved_lights = tuple(light and replace(light, lamps=light.lamps + step) for light in first.lights)
    return Layout(surfaces, np.append(first.shades, [0.5, 0.5]), first.lights + first.lights[:2] + moved_lights)


def _cave(path: Array, generator: np.random.Generator) -> Layout:
    """Boulders in a hollow ball: a scene in which any plane that is found is false."""
    centre = (path.min(axis=0) + path.max(axis=0)) / 2
    radius = np.linalg.norm(path - centre, axis=1).max() + 2.5
    directions = Rotation.random(_BOULDERS, generator).apply([1.0, 0.0, 0.0])
    places = centre + directions * radius * generator.uniform(0.55, 1.0, (_BOULDERS, 1))
    radii = generator.uniform(0.06, 0.22, _BOULDERS) * radius
    is_clear = np.linalg.norm(places[:, None] - path, axis=2).min(axis=1) > radii + CLEARANCE_M
    spheres = np.vstack([[*centre, -radius], np.column_stack([places, radii])[is_clear]])
    surfaces = Surfaces(np.zeros((0, 3, 3)), spheres, ("cave", *["boulder"] * int(is_clear.sum())))
    return Layout(surfaces, generator.uniform(0.3, 0.7, len(spheres)), (None,) * len(spheres))
