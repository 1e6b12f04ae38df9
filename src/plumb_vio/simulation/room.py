"""One room: its walls, doorways, fittings and furniture."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.records import Array
from plumb_vio.simulation.layout import LAMPS, Layout, Light, Triple, box_faces, placed

CLEARANCE_M = 0.55  # between the path and anything in the room
WALL_THICKNESS_M = 0.3
CEILING_M = 2.8  # at least
MOVABLE_SHARE = 0.88  # of the furniture; the rest is pillars

Span = tuple[float, float]


class Face(NamedTuple):
    rectangle: Array
    name: str
    shade: float


class Room:
    """Built in its own frame, with a corner of the floor at the origin. Nothing is put in the way of `path`.

    A wall's frame has x along its foot, y into the room and z up. `scale` sizes the things in the room.
    """

    def __init__(
        self, size: Array, scale: float, path: Array, generator: np.random.Generator, clearance_m: float = CLEARANCE_M
    ) -> None:
        self.size = size
        self.faces: list[Face] = []
        self._scale = scale
        self._path = path
        self._clearance_m = clearance_m
        self._generator = generator
        self._uniform = generator.uniform
        self._walls: list[tuple[Array, float]] = []
        x, y, z = size
        self.add_face([x / 2, y / 2, 0.0], [x / 2, 0.0, 0.0], [0.0, y / 2, 0.0], "floor", 0.45)
        self.add_face([x / 2, y / 2, z], [0.0, y / 2, 0.0], [x / 2, 0.0, 0.0], "ceiling", 0.7)

    def build_walls(self, doorways: Sequence[Sequence[float]] = ((),) * 4, doorway_m: Span = (0.0, 0.0)) -> None:
        """South, east, north and west, with doorways of this width and height at these distances along each."""
        x, y, _ = self.size
        corners = (0.0, 0.0, 0.0), (x, 0.0, 0.0), (x, y, 0.0), (0.0, y, 0.0)
        for side, (corner, length_m, middles) in enumerate(zip(corners, (x, y, x, y), doorways, strict=True)):
            room_T_wall = placed(corner, side * np.pi / 2)
            starts = [0.0, *(middle + doorway_m[0] / 2 for middle in middles)]
            ends = [*(middle - doorway_m[0] / 2 for middle in middles), length_m]
            for start, end in zip(starts, ends, strict=True):
                self._build_wall(room_T_wall @ placed([start, 0.0, 0.0]), end - start)
            for middle in middles:
                self._line_doorway(room_T_wall @ placed([middle, 0.0, 0.0]), *doorway_m)

    def fit_walls(self, is_rich: bool) -> None:
        for room_T_wall, length_m in self._walls:
            self._fit_wall(room_T_wall, length_m, is_rich)

    def furnish(self, is_rich: bool) -> None:
        """Try furniture at random places, and keep what is not in the way."""
        for _ in range(round(self.size[0] * self.size[1] / self._scale**2 * (0.4 if is_rich else 0.12))):
            kind = self._uniform()
            shade = self._uniform(0.15, 0.85)
            room_T_foot = placed([*self._uniform(0.5, self.size[:2] - 0.5), 0.0], self._uniform(0.0, 2.0 * np.pi))
            self.add_furniture(kind, shade, room_T_foot, is_rich, self._generator)

    def add_furniture(
        self, kind: float, shade: float, room_T_foot: Array, is_rich: bool, generator: np.random.Generator
    ) -> bool:
        """A crate, a tipped crate, a table or a pillar, as `kind` goes from 0 to 1. False if it would be in the way."""
        half = self._scale * generator.uniform([0.2, 0.15, 0.12], [0.6, 0.4, 0.55])
        if kind < 0.5:
            return self._box(room_T_foot @ placed([0.0, 0.0, half[2]]), half, "furniture", shade, hidden="-z")
        if kind < 0.68:
            foot_T_crate = placed([0.0, 0.0, 0.8 * half[2]], roll=generator.uniform(0.2, 0.7))
            return self._box(room_T_foot @ foot_T_crate, half, "furniture", shade)
        if kind < MOVABLE_SHARE:
            if not self._box(room_T_foot @ placed([0.0, 0.0, 0.73]), [0.7, 0.4, 0.02], "furniture", shade):
                return False
            for x, y in (0.64, 0.34), (0.64, -0.34), (-0.64, 0.34), (-0.64, -0.34):
                self._box(room_T_foot @ placed([x, y, 0.355]), [0.025, 0.025, 0.355], "trim", 0.12, hidden="-z+z")
            return True
        width = self._scale * generator.uniform(0.05 if is_rich else 0.12, 0.2)
        middle = self.size[2] / 2
        return self._box(room_T_foot @ placed([0.0, 0.0, middle]), [width, width, middle], "furniture", shade, "-z+z")

    def add_face(self, centre: Triple, first: Triple, second: Triple, name: str, shade: float) -> None:
        self.faces.append(Face(np.array([centre, first, second]), name, shade))

    def layout(self, world_T_room: Array) -> Layout:
        """The room as it stands, with lamps at random under its ceiling."""
        rectangles, names, shades = zip(*self.faces, strict=True)
        rotation = world_T_room[:3, :3]
        origin = world_T_room[:3, 3]
        in_world = np.array(rectangles) @ rotation.T
        in_world[:, 0] += origin
        lamps = self._uniform([0.15, 0.15, 0.7], [0.85, 0.85, 0.8], (LAMPS, 3)) * self.size
        light = Light(lamps @ rotation.T + origin, float(np.linalg.norm(in_world[0, 1])))
        return Layout(Surfaces(in_world, np.zeros((0, 4)), names), np.array(shades), (light,) * len(names))

    def _build_wall(self, room_T_wall: Array, length_m: float) -> None:
        self._walls.append((room_T_wall, length_m))
        half = self.size[2] / 2
        centre = (room_T_wall @ [length_m / 2, 0.0, half, 1.0])[:3]
        self.add_face(centre, room_T_wall[:3, 0] * -length_m / 2, [0.0, 0.0, half], "wall", self._uniform(0.5, 0.7))

    def _line_doorway(self, room_T_doorway: Array, width_m: float, height_m: float) -> None:
        """The wall above an opening, and its four inner sides as far as halfway to the next room."""
        along, outward, up = (room_T_doorway[:3, :3] * [width_m / 2, -WALL_THICKNESS_M / 4, height_m / 2]).T
        foot = room_T_doorway[:3, 3]
        lintel = np.array([0.0, 0.0, self.size[2] / 2]) - up
        self.add_face(foot + 2.0 * up + lintel, -along, lintel, "wall", 0.6)
        for sign in 1.0, -1.0:
            self.add_face(foot + outward + up + sign * along, sign * outward, up, "furniture", 0.6)
            self.add_face(foot + outward + up + sign * up, sign * along, outward, "furniture", 0.45)

    def _fit_wall(self, room_T_wall: Array, length_m: float, is_rich: bool) -> None:
        """Skirting and a cable duct, then one fitting after another from end to end."""
        self._mount(room_T_wall, (0.0, length_m), (0.0, 0.1), 0.015, "trim", 0.2)
        if self._uniform() < 0.6:
            top = self._uniform(2.35, 2.6)
            self._mount(room_T_wall, (0.0, length_m), (top - 0.07, top), 0.04, "trim", 0.9)
        fittings = [self._door, self._window, self._poster, self._cabinet, self._leaning_board, self._shelves]
        odds = [0.08, 0.1, 0.27, 0.2, 0.2, 0.15] if is_rich else [0.27, 0.25, 0.2, 0.16, 0.07, 0.05]
        start = self._uniform(0.2, 0.9)
        while (end := start + self._scale * self._uniform(0.85, 1.6)) < length_m - 0.2:
            fittings[self._generator.choice(len(odds), p=odds)](room_T_wall, (start, end))
            if self.size[2] > 5.5 and self._uniform() < 0.35:
                self._window(room_T_wall @ placed([0.0, 0.0, self.size[2] - 3.0]), (start, end))
            start = end + (self._uniform(0.1, 0.7) if is_rich else self._uniform(0.5, 1.7))

    def _door(self, room_T_wall: Array, span: Span) -> None:
        left = span[0]
        right = min(span[1], span[0] + 0.95 * self._scale)
        self._mount(room_T_wall, (left, right), (0.0, 2.05), 0.02, "furniture", self._uniform(0.25, 0.8))
        self._mount(room_T_wall, (left + 0.08, left + 0.22), (1.02, 1.05), 0.06, "trim", 0.1)
        self._frame(room_T_wall, (left, right), (-0.06, 2.05), self._generator.choice([0.2, 0.9]))

    def _window(self, room_T_wall: Array, span: Span) -> None:
        self._mount(room_T_wall, span, (0.95, 2.2), 0.005, "window", 1.0)
        self._mount(room_T_wall, (sum(span) / 2 - 0.025, sum(span) / 2 + 0.025), (0.95, 2.2), 0.04, "trim", 0.35)
        self._frame(room_T_wall, span, (0.95, 2.2), 0.35)

    def _poster(self, room_T_wall: Array, span: Span) -> None:
        bottom = self._uniform(0.5, 1.2)
        heights = bottom, bottom + self._scale * self._uniform(0.6, 1.1)
        self._mount(room_T_wall, span, heights, self._uniform(0.02, 0.06), "poster", self._uniform(0.4, 0.95))

    def _cabinet(self, room_T_wall: Array, span: Span) -> None:
        heights = 0.0, self._scale * self._uniform(0.7, 2.0)
        self._mount(room_T_wall, span, heights, self._uniform(0.3, 0.6), "furniture", self._uniform(0.2, 0.85))

    def _shelves(self, room_T_wall: Array, span: Span) -> None:
        depth = self._uniform(0.08, 0.3)
        shade = self._uniform(0.15, 0.4)
        for height in 0.8, 1.25, 1.7:
            self._mount(room_T_wall, span, (height, height + 0.035), depth, "trim", shade)
            left = self._uniform(span[0], span[1] - 0.4)
            heights = height + 0.035, height + self._uniform(0.2, 0.35)
            self._mount(room_T_wall, (left, left + 0.4), heights, 0.8 * depth, "poster", self._uniform(0.2, 0.8))

    def _leaning_board(self, room_T_wall: Array, span: Span) -> None:
        lean = self._uniform(0.15, 0.5)
        half = self._scale * self._uniform(0.5, 1.0)
        room_T_board = room_T_wall @ placed([sum(span) / 2, half * np.sin(lean) + 0.06, half * np.cos(lean)], 0.0, lean)
        self._box(room_T_board, [(span[1] - span[0]) / 2, 0.06, half], "furniture", self._uniform(0.2, 0.8))

    def _frame(self, room_T_wall: Array, span: Span, heights: Span, shade: float) -> None:
        for left in span[0] - 0.06, span[1]:
            self._mount(room_T_wall, (left, left + 0.06), heights, 0.05, "trim", shade)
        for bottom in heights[0] - 0.06, heights[1]:
            if bottom > 0.0:
                self._mount(room_T_wall, (span[0] - 0.06, span[1] + 0.06), (bottom, bottom + 0.06), 0.05, "trim", shade)

    def _mount(self, room_T_wall: Array, span: Span, heights: Span, depth: float, name: str, shade: float) -> None:
        """Fix a box to a wall."""
        room_T_box = room_T_wall @ placed([sum(span) / 2, depth / 2, sum(heights) / 2])
        half = [(span[1] - span[0]) / 2, depth / 2, (heights[1] - heights[0]) / 2]
        self._box(room_T_box, half, name, shade, hidden="-y-z" if heights[0] <= 0.0 else "-y")

    def _box(self, room_T_box: Array, half: Triple, name: str, shade: float, hidden: str = "") -> bool:
        """Add a box's faces, but for the `hidden` ones, if it keeps clear of the path."""
        outside = np.maximum(abs((self._path - room_T_box[:3, 3]) @ room_T_box[:3, :3]) - half, 0.0)
        if np.linalg.norm(outside, axis=1).min() < self._clearance_m:
            return False
        self.faces += [Face(rectangle, name, shade) for rectangle in box_faces(room_T_box, half, hidden)]
        return True
