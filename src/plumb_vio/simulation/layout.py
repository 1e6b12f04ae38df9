"""Furnished rooms, fitted round a path."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array
from plumb_vio.simulation.paths import TWIN_SPACING_M
from plumb_vio.simulation.scenario import Scenario

_CLEARANCE_M = 0.55  # between the path and anything in the room
_HALL_SPAN_M = 10.0  # a path that spans more is given a hall, with larger things in it
_DOORWAY_M = (1.8, 2.2)  # width and height
_JAMB_M = 0.15  # half the thickness of the wall between twin rooms


@dataclass(frozen=True)
class Layout:
    """Surfaces beyond the last shade are copies: they show the pictures of the first ones again."""

    surfaces: Surfaces
    shades: Array  # mean reflectance, shared by the faces of one thing
    lamps: Array  # (n, 3)


def make_layout(scenario: Scenario, path: Array, floor_z: float, generator: np.random.Generator) -> Layout:
    if scenario.scene == "curved":
        return _cave(path, generator)
    if scenario.motion == "twins":
        return _twin_rooms(path, scenario.scene == "rich", generator)
    return _room(path, floor_z, scenario.scene == "rich", generator)


def _room(path: Array, floor_z: float, is_rich: bool, generator: np.random.Generator) -> Layout:
    """A room that leaves space all round the path, and is turned in the world by any angle."""
    scale = 1.7 if np.ptp(path, axis=0).max() > _HALL_SPAN_M else 1.0
    turns = Rotation.from_euler("z", generator.uniform(0.0, 2.0 * np.pi, (6, 1))).as_matrix()
    turn = min(turns, key=lambda turn: np.ptp(path @ turn, axis=0)[:2].prod())
    path = path @ turn
    low = np.append(path.min(axis=0)[:2] - scale * generator.uniform(1.6, 2.3, 2), floor_z)
    high = path.max(axis=0) + scale * np.append(generator.uniform(1.6, 2.3, 2), 1.1)
    room = _Room(np.maximum(high - low, 2.8), scale, path - low, generator)
    for wall_T, length_m in room.sides:
        room.build_wall(wall_T, length_m)
    return room.furnished(is_rich, pose(turn, turn @ low))


def _twin_rooms(path: Array, is_rich: bool, generator: np.random.Generator) -> Layout:
    """A room with a doorway at each end, and its copy behind one of them. The two outer doorways are shut."""
    size, step = np.array([TWIN_SPACING_M - 2.0 * _JAMB_M, 6.0, 2.8]), np.array([TWIN_SPACING_M, 0.0, 0.0])
    low = size * [-0.5, -0.5, 0.0]
    room = _Room(size, 1.0, np.vstack([path, path - step]) - low, generator)
    for (wall_T, length_m), build in zip(room.sides, [room.build_wall, room.build_doorway] * 2, strict=True):
        build(wall_T, length_m)
    first = room.furnished(is_rich, pose(np.eye(3), low))
    (width, height), rectangles, names = _DOORWAY_M, first.surfaces.rectangles, first.surfaces.names
    doors = [
        [[x, 0.0, height / 2], [0.0, facing * width / 2, 0.0], [0.0, 0.0, height / 2]]
        for x, facing in ((-0.5 * TWIN_SPACING_M, 1.0), (1.5 * TWIN_SPACING_M, -1.0))
    ]
    copies = rectangles + np.outer([1.0, 0.0, 0.0], step)
    surfaces = Surfaces(np.vstack([rectangles, doors, copies]), np.zeros((0, 4)), (*names, *["furniture"] * 2, *names))
    return Layout(surfaces, np.append(first.shades, [0.5, 0.5]), first.lamps)


class _Room:
    """Built in its own frame, with a corner of the floor at the origin."""

    def __init__(self, size: Array, scale: float, path: Array, generator: np.random.Generator) -> None:
        self._size, self._scale, self._path = size, scale, path
        self._generator, self._uniform = generator, generator.uniform
        self._faces: list[tuple[Array, str, float]] = []
        self._walls: list[tuple[Array, float]] = []
        x, y, z = size
        self._face([x / 2, y / 2, 0.0], [x / 2, 0.0, 0.0], [0.0, y / 2, 0.0], "floor", 0.45)
        self._face([x / 2, y / 2, z], [0.0, y / 2, 0.0], [x / 2, 0.0, 0.0], "ceiling", 0.7)
        # A wall's frame has x along its foot, y into the room and z up.
        corners = [(0.0, 0.0, x), (x, 0.0, y), (x, y, x), (0.0, y, y)]
        self.sides = [(_placed([a, b, 0.0], i * np.pi / 2), length) for i, (a, b, length) in enumerate(corners)]

    def build_wall(self, wall_T: Array, length_m: float) -> None:
        self._walls.append((wall_T, length_m))
        half = self._size[2] / 2
        centre = (wall_T @ [length_m / 2, 0.0, half, 1.0])[:3]
        self._face(centre, wall_T[:3, 0] * -length_m / 2, [0.0, 0.0, half], "wall", self._uniform(0.5, 0.7))

    def build_doorway(self, wall_T: Array, length_m: float) -> None:
        """A wall with an opening in the middle, which is lined as far as halfway to the next room."""
        width, height = _DOORWAY_M
        self.build_wall(wall_T, (length_m - width) / 2)
        self.build_wall(wall_T @ _placed([(length_m + width) / 2, 0.0, 0.0]), (length_m - width) / 2)
        along, outward, up = (wall_T[:3, :3] * [width / 2, -_JAMB_M / 2, height / 2]).T
        foot, lintel = (wall_T @ [length_m / 2, 0.0, 0.0, 1.0])[:3], np.array([0.0, 0.0, self._size[2] / 2]) - up
        self._face(foot + 2.0 * up + lintel, -along, lintel, "wall", 0.6)
        for sign in 1.0, -1.0:
            self._face(foot + outward + up + sign * along, sign * outward, up, "furniture", 0.6)
            self._face(foot + outward + up + sign * up, sign * along, outward, "furniture", 0.45)

    def furnished(self, is_rich: bool, world_T_room: Array) -> Layout:
        for wall_T, length_m in self._walls:
            self._fit_wall(wall_T, length_m, is_rich)
        for _ in range(round(self._size[0] * self._size[1] / self._scale**2 * (0.4 if is_rich else 0.12))):
            self._furnish(is_rich)
        rectangles, names, shades = zip(*self._faces, strict=True)
        turn, origin = world_T_room[:3, :3], world_T_room[:3, 3]
        in_world = np.array(rectangles) @ turn.T
        in_world[:, 0] += origin
        lamps = self._uniform([0.15, 0.15, 0.7], [0.85, 0.85, 0.8], (4, 3)) * self._size
        return Layout(Surfaces(in_world, np.zeros((0, 4)), names), np.array(shades), lamps @ turn.T + origin)

    def _fit_wall(self, wall_T: Array, length_m: float, is_rich: bool) -> None:
        """Skirting and a cable duct, then one fitting after another from end to end."""
        self._mount(wall_T, (0.0, length_m), (0.0, 0.1), 0.015, "trim", 0.2)
        if self._uniform() < 0.6:
            top = self._uniform(2.35, 2.6)
            self._mount(wall_T, (0.0, length_m), (top - 0.07, top), 0.04, "trim", 0.9)
        fittings = [self._door, self._window, self._poster, self._cabinet, self._leaning_board, self._shelves]
        odds = [0.08, 0.1, 0.27, 0.2, 0.2, 0.15] if is_rich else [0.27, 0.25, 0.2, 0.16, 0.07, 0.05]
        start = self._uniform(0.2, 0.9)
        while (end := start + self._scale * self._uniform(0.85, 1.6)) < length_m - 0.2:
            fittings[self._generator.choice(len(odds), p=odds)](wall_T, (start, end))
            if self._size[2] > 5.5 and self._uniform() < 0.35:
                self._window(wall_T @ _placed([0.0, 0.0, self._size[2] - 3.0]), (start, end))
            start = end + (self._uniform(0.1, 0.7) if is_rich else self._uniform(0.5, 1.7))

    def _furnish(self, is_rich: bool) -> None:
        """Stand a crate, a tipped crate, a table or a pillar somewhere, unless the path leads through it."""
        uniform, kind, shade = self._uniform, self._uniform(), self._uniform(0.15, 0.85)
        foot_T = _placed([*uniform(0.5, self._size[:2] - 0.5), 0.0], uniform(0.0, 2.0 * np.pi))
        half = self._scale * uniform([0.2, 0.15, 0.12], [0.6, 0.4, 0.55])
        if kind < 0.5:
            self._box(foot_T @ _placed([0.0, 0.0, half[2]]), half, "furniture", shade, hidden="-z")
        elif kind < 0.68:
            self._box(foot_T @ _placed([0.0, 0.0, 0.8 * half[2]], 0.0, uniform(0.2, 0.7)), half, "furniture", shade)
        elif kind < 0.88:
            if self._box(foot_T @ _placed([0.0, 0.0, 0.73]), [0.7, 0.4, 0.02], "furniture", shade):
                for x, y in (0.64, 0.34), (0.64, -0.34), (-0.64, 0.34), (-0.64, -0.34):
                    self._box(foot_T @ _placed([x, y, 0.355]), [0.025, 0.025, 0.355], "trim", 0.12, hidden="-z+z")
        else:
            width, middle = self._scale * uniform(0.05 if is_rich else 0.12, 0.2), self._size[2] / 2
            self._box(foot_T @ _placed([0.0, 0.0, middle]), [width, width, middle], "furniture", shade, hidden="-z+z")

    def _door(self, wall_T: Array, span: tuple[float, float]) -> None:
        left, right = span[0], min(span[1], span[0] + 0.95 * self._scale)
        self._mount(wall_T, (left, right), (0.0, 2.05), 0.02, "furniture", self._uniform(0.25, 0.8))
        self._mount(wall_T, (left + 0.08, left + 0.22), (1.02, 1.05), 0.06, "trim", 0.1)
        self._frame(wall_T, (left, right), (-0.06, 2.05), self._generator.choice([0.2, 0.9]))

    def _window(self, wall_T: Array, span: tuple[float, float]) -> None:
        self._mount(wall_T, span, (0.95, 2.2), 0.005, "window", 1.0)
        self._mount(wall_T, (sum(span) / 2 - 0.025, sum(span) / 2 + 0.025), (0.95, 2.2), 0.04, "trim", 0.35)
        self._frame(wall_T, span, (0.95, 2.2), 0.35)

    def _poster(self, wall_T: Array, span: tuple[float, float]) -> None:
        bottom = self._uniform(0.5, 1.2)
        heights = bottom, bottom + self._scale * self._uniform(0.6, 1.1)
        self._mount(wall_T, span, heights, self._uniform(0.02, 0.06), "poster", self._uniform(0.4, 0.95))

    def _cabinet(self, wall_T: Array, span: tuple[float, float]) -> None:
        heights = 0.0, self._scale * self._uniform(0.7, 2.0)
        self._mount(wall_T, span, heights, self._uniform(0.3, 0.6), "furniture", self._uniform(0.2, 0.85))

    def _shelves(self, wall_T: Array, span: tuple[float, float]) -> None:
        depth, shade = self._uniform(0.08, 0.3), self._uniform(0.15, 0.4)
        for height in 0.8, 1.25, 1.7:
            self._mount(wall_T, span, (height, height + 0.035), depth, "trim", shade)
            left = self._uniform(span[0], span[1] - 0.4)
            heights = height + 0.035, height + self._uniform(0.2, 0.35)
            self._mount(wall_T, (left, left + 0.4), heights, 0.8 * depth, "poster", self._uniform(0.2, 0.8))

    def _leaning_board(self, wall_T: Array, span: tuple[float, float]) -> None:
        lean, half = self._uniform(0.15, 0.5), self._scale * self._uniform(0.5, 1.0)
        board_T = wall_T @ _placed([sum(span) / 2, half * np.sin(lean) + 0.06, half * np.cos(lean)], 0.0, lean)
        self._box(board_T, [(span[1] - span[0]) / 2, 0.06, half], "furniture", self._uniform(0.2, 0.8))

    def _frame(self, wall_T: Array, span: tuple[float, float], heights: tuple[float, float], shade: float) -> None:
        for left in span[0] - 0.06, span[1]:
            self._mount(wall_T, (left, left + 0.06), heights, 0.05, "trim", shade)
        for bottom in heights[0] - 0.06, heights[1]:
            if bottom > 0.0:
                self._mount(wall_T, (span[0] - 0.06, span[1] + 0.06), (bottom, bottom + 0.06), 0.05, "trim", shade)

    def _mount(
        self,
        wall_T: Array,
        span: tuple[float, float],
        heights: tuple[float, float],
        depth: float,
        name: str,
        shade: float,
    ) -> None:
        box_T = wall_T @ _placed([sum(span) / 2, depth / 2, sum(heights) / 2])
        half = [(span[1] - span[0]) / 2, depth / 2, (heights[1] - heights[0]) / 2]
        self._box(box_T, half, name, shade, hidden="-y-z" if heights[0] <= 0.0 else "-y")

    def _box(self, box_T: Array, half: Array | list[float], name: str, shade: float, hidden: str = "") -> bool:
        """Add a box's faces, but for the `hidden` ones, if it keeps clear of the path."""
        axes, centre = box_T[:3, :3], box_T[:3, 3]
        outside = np.maximum(abs((self._path - centre) @ axes) - half, 0.0)
        if np.linalg.norm(outside, axis=1).min() < _CLEARANCE_M:
            return False
        sides = (axes * half).T
        for axis in range(3):
            for sign, label in (1.0, "+"), (-1.0, "-"):
                if label + "xyz"[axis] not in hidden:
                    self._face(centre + sign * sides[axis], sign * sides[axis - 2], sides[axis - 1], name, shade)
        return True

    def _face(self, centre: Array | list, first: Array | list, second: Array | list, name: str, shade: float) -> None:
        self._faces.append((np.array([centre, first, second]), name, shade))


def _placed(position: list[float], yaw: float = 0.0, roll: float = 0.0) -> Array:
    return pose(Rotation.from_euler("ZX", [yaw, roll]).as_matrix(), np.array(position))


def _cave(path: Array, generator: np.random.Generator) -> Layout:
    """Boulders in a hollow ball: a scene in which any plane that is found is false."""
    centre = (path.min(axis=0) + path.max(axis=0)) / 2
    radius = np.linalg.norm(path - centre, axis=1).max() + 2.5
    directions = Rotation.random(150, generator).apply([1.0, 0.0, 0.0])
    places = centre + directions * radius * generator.uniform(0.55, 1.0, (150, 1))
    radii = generator.uniform(0.06, 0.22, 150) * radius
    clear = np.linalg.norm(places[:, None] - path, axis=2).min(axis=1) > radii + _CLEARANCE_M
    spheres = np.vstack([[*centre, -radius], np.column_stack([places, radii])[clear]])
    surfaces = Surfaces(np.zeros((0, 3, 3)), spheres, ("cave", *["boulder"] * int(clear.sum())))
    return Layout(surfaces, generator.uniform(0.3, 0.7, len(spheres)), centre[None])
