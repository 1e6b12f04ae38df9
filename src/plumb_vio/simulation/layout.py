"""A scene before it is painted: its surfaces, their shades and their light."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rotations import pose
from plumb_vio.records import Array

LAMPS = 4  # in each room

Triple = Array | Sequence[float]


@dataclass(frozen=True)
class Light:
    """The light in one room."""

    lamps: Array  # (LAMPS, 3)
    reach_m: float  # at this distance a lamp is half as bright
    power: float = 1.0  # of the lamps
    daylight: float = 1.0  # of the windows, and of the light that comes from all round


@dataclass(frozen=True)
class Layout:
    surfaces: Surfaces
    shades: Array  # each surface's mean reflectance. Surfaces beyond the last repeat the textures of the first ones
    lights: tuple[Light | None, ...]  # for each surface; None lights it evenly
    texture_seeds: tuple[tuple[int, ...], ...] = ()  # where given, a surface keeps its texture whatever else changes
    texel_m: float | None = None  # None chooses it by the scene's area


def placed(position: Triple, yaw: float = 0.0, roll: float = 0.0) -> Array:
    return pose(Rotation.from_euler("ZX", [yaw, roll]).as_matrix(), np.array(position))


def box_faces(world_T_box: Array, half: Triple, hidden: str = "") -> list[Array]:
    """The rectangles of a box with these half-sizes. `hidden` names those to leave out, as in "-z+z"."""
    centre = world_T_box[:3, 3]
    sides = (world_T_box[:3, :3] * half).T
    return [
        np.array([centre + sign * sides[axis], sign * sides[axis - 2], sides[axis - 1]])
        for axis in range(3)
        for sign, label in ((1.0, "+"), (-1.0, "-"))
        if label + "xyz"[axis] not in hidden
    ]
