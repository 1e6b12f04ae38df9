"""A flat of six rooms along a corridor, a robot's route through it, and how its furniture and light change by the day.

The origin is on the floor in the middle of the corridor, which runs along x.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.records import Array
from plumb_vio.simulation.layout import Layout, placed
from plumb_vio.simulation.room import CEILING_M, MOVABLE_SHARE, WALL_THICKNESS_M, Room
from plumb_vio.simulation.scenario import Scenario, Seed

_ROOM_M = np.array([6.4, 4.0, CEILING_M])
_CORRIDOR_M = np.array([3 * _ROOM_M[0] + 2 * WALL_THICKNESS_M, 1.8, CEILING_M])
_DOORWAY_M = (1.1, 2.05)
_DOOR_OFFSET_M = 0.7  # from the middle of a room, so that no two doors face each other
_ROOMS = ((-1, -1), (0, -1), (1, -1), (1, 1), (0, 1), (-1, 1))  # column and side of the corridor, in the route's order
_TEXEL_M = 0.006

# The route's corners in a room, from its door: along the wall, and away from it.
_ROUND_A_ROOM_M = np.array([[0.0, 0.9], [1.3, 1.2], [1.3, 2.7], [-1.3, 2.7], [-1.3, 1.2], [0.0, 0.9]])
_WANDER_M = 0.1  # how far each day's corners lie from the usual ones
_ROUTE_STEP_M = 0.1
_ROUNDING_M = 0.3
_TURN_COST_M = 0.8  # turning by a radian takes as long as driving this far
_CLEARANCE_M = 0.48  # from the usual route

_PIECES = {"rich": 8, "bare": 4}  # of furniture in a room
_ABSENT_SHARE = 0.15  # of the pieces, on any day
_MOVED_SHARE = 0.3  # on any day but the first
_PLACING_TRIES = 30


def route(generator: np.random.Generator | None = None, is_reversed: bool = False) -> BSpline:
    """The (x, y) of a closed route through all rooms, as a function of a phase from 0 to 2 pi. It slows in curves.

    Without a generator it is the usual route. `is_reversed` goes round each room the other way.
    """
    corners = []
    for column, side in _ROOMS:
        inside = _ROUND_A_ROOM_M[::-1].copy() if is_reversed else _ROUND_A_ROOM_M.copy()
        if generator:
            inside[1:-1] += generator.uniform(-_WANDER_M, _WANDER_M, (4, 2))
        before_door = np.array([_door_x(column, side), 0.0])
        door = before_door + np.array([0.0, side * (_CORRIDOR_M[1] / 2 + WALL_THICKNESS_M)])
        corners += [before_door, *(door + inside * [1.0, side]), before_door]
    closed = np.array([*corners, corners[0]])
    lengths_m = np.append(0.0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    steps_m = np.linspace(0.0, lengths_m[-1], round(lengths_m[-1] / _ROUTE_STEP_M), endpoint=False)
    points = np.column_stack([np.interp(steps_m, lengths_m, axis) for axis in closed.T])
    points = gaussian_filter1d(points, _ROUNDING_M / _ROUTE_STEP_M, axis=0, mode="wrap", truncate=6.0)
    steps = (np.roll(points, -1, axis=0) - points) @ [1.0, 1j]
    turns = gaussian_filter1d(abs(np.angle(steps / np.roll(steps, 1))), 3.0, mode="wrap")
    durations = abs(steps) + _TURN_COST_M * turns
    phases = 2.0 * np.pi * np.append(0.0, durations.cumsum()) / durations.sum()
    return make_interp_spline(phases, np.vstack([points, points[:1]]), k=5, bc_type="periodic")


def flat_layout(scenario: Scenario) -> Layout:
    """Walls and what is fixed to them depend on the seed alone."""
    on_floor = route()(np.linspace(0.0, 2.0 * np.pi, 1000))
    path = np.vstack([np.column_stack([on_floor, np.full(len(on_floor), z)]) for z in (0.0, 0.4, 0.8)])

    half_length_m = _CORRIDOR_M[0] / 2
    south = sorted(half_length_m + _door_x(column, side) for column, side in _ROOMS if side < 0)
    north = sorted(half_length_m - _door_x(column, side) for column, side in _ROOMS if side > 0)
    plans = [(_CORRIDOR_M, _CORRIDOR_M * [-0.5, -0.5, 0.0], [south, [], north, []])]
    for column, side in _ROOMS:
        middle_y = side * ((_CORRIDOR_M[1] + _ROOM_M[1]) / 2 + WALL_THICKNESS_M)
        corner = np.array([column * (_ROOM_M[0] + WALL_THICKNESS_M), middle_y, 0.0]) - _ROOM_M * [0.5, 0.5, 0.0]
        door = [_ROOM_M[0] / 2 + _DOOR_OFFSET_M]
        plans.append((_ROOM_M, corner, [door, [], [], []] if side > 0 else [[], [], door, []]))

    rooms = [_room(scenario, number, path, *plan) for number, plan in enumerate(plans)]
    rectangles = np.vstack([room.surfaces.rectangles for room in rooms])
    return Layout(
        Surfaces(rectangles, np.zeros((0, 4)), tuple(name for room in rooms for name in room.surfaces.names)),
        np.concatenate([room.shades for room in rooms]),
        tuple(light for room in rooms for light in room.lights),
        tuple(seed for room in rooms for seed in room.texture_seeds),
        _TEXEL_M,
    )


def _door_x(column: int, side: int) -> float:
    return column * (_ROOM_M[0] + WALL_THICKNESS_M) + side * _DOOR_OFFSET_M


def _room(
    scenario: Scenario, number: int, path: Array, size: Array, corner: Array, doorways: list[list[float]]
) -> Layout:
    room = Room(size, 1.0, path - corner, scenario.generator(Seed.LAYOUT, number), _CLEARANCE_M)
    room.build_walls(doorways, _DOORWAY_M)
    room.fit_walls(scenario.scene == "rich")
    seeds = [(number, 0, face) for face in range(len(room.faces))]
    for piece in range(1, 1 + _PIECES[scenario.scene]):
        _place_piece(scenario, room, number, piece)
        seeds += [(number, piece, face) for face in range(len(room.faces) - len(seeds))]
    layout = replace(room.layout(placed(corner)), texture_seeds=tuple(seeds))
    if scenario.day == 0 or not (light := layout.lights[0]):
        return layout
    today = scenario.generator(Seed.DAYLIGHT, scenario.day, number)
    light = replace(
        light,
        lamps=light.lamps + today.normal(0.0, [0.8, 0.3, 0.0], light.lamps.shape),
        power=today.choice([0.2, 0.7, 1.0, 1.3]),
        daylight=scenario.generator(Seed.DAYLIGHT, scenario.day, len(_ROOMS) + 1).uniform(0.35, 0.9),
    )
    return replace(layout, lights=(light,) * len(layout.lights))


def _place_piece(scenario: Scenario, room: Room, number: int, piece: int) -> None:
    """A piece keeps its shape. Today it is absent, moved, or where it was on the first day."""
    fate = scenario.generator(Seed.FURNITURE_FATE, number, piece, scenario.day).random()
    if fate < _ABSENT_SHARE:
        return
    day = scenario.day if fate < _ABSENT_SHARE + _MOVED_SHARE else 0
    places = scenario.generator(Seed.FURNITURE_PLACE, number, piece, day)
    for _ in range(_PLACING_TRIES):
        shape = scenario.generator(Seed.FURNITURE_SHAPE, number, piece)
        kind = shape.uniform(0.0, MOVABLE_SHARE)
        shade = shape.uniform(0.15, 0.85)
        room_T_foot = placed([*places.uniform(0.55, room.size[:2] - 0.55), 0.0], places.uniform(0.0, 2.0 * np.pi))
        if room.add_furniture(kind, shade, room_T_foot, scenario.scene == "rich", shape):
            return
