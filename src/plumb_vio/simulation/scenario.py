"""Everything that decides a simulated recording."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.presets import D435I, EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose

MOTIONS = ("flight", "walk", "drive", "rest", "creep", "loop", "twins", "ramp", "flat")
WHEELED_MOTIONS = ("drive", "creep", "ramp", "flat")
SCENES = ("rich", "bare", "curved")
FLAWS = ("calibration", "jitter", "imu-scale", "slow-accel", "people", "highlights", "shadows", "shutter")
FLAW_GROUPS = {"none": (), "all": FLAWS, "d435i": FLAWS[:-1]}  # its infrared cameras have global shutters

_FISHEYE = Camera(640, 480, (320.0, 319.5, 317.3, 242.1), "equidistant", (0.004, 0.002, -0.003, 0.0004))
_VGA = Camera(640, 480, (525.0, 525.0, 319.5, 239.5))
RIGS = {  # a stereo pair with its IMU, and frames a second
    "euroc": (EUROC, 20),
    "d435i": (D435I, 30),
    "fisheye": (replace(EUROC, cameras=(_FISHEYE, _FISHEYE)), 20),
    "vga": (replace(D435I, cameras=(_VGA, _VGA), right_T_left=pose(np.eye(3), np.array([-0.075, 0.0, 0.0]))), 30),
}
_SHORTEST_LAP_S = {"twins": 20.0, "flat": 120.0}
_LIMITS = {
    "duration_s": (0.1, 86400),
    "laps": (1, 10000),
    "time_shift_s": (-0.5, 0.5),
    "exposure_s": (0, 0.03),
    "flaw_scale": (-10, 10),
    "wheel_noise": (0, 10),
    "vibration": (0, 10),
    **dict.fromkeys(("start_s", "rest_s", "seed", "image_noise", "imu_noise", "day"), (0, math.inf)),
}


class Seed(IntEnum):
    """Each use of random numbers has a stream of its own, so that one option does not change what another gives."""

    PATH = 1
    IMU_NOISE = 2
    LAYOUT = 3
    TEXTURES = 4
    NOISE_BANK = 5
    IMAGE_NOISE = 6
    DOTS = 7
    FEATURES = 8
    DEPTH_NOISE = 9
    CALIBRATION = 10
    JITTER = 11
    IMU_SCALE = 12
    PEOPLE = 13
    CLOTHES = 14
    SHADOWS = 15
    VIBRATION = 16
    WHEEL_SIZES = 17
    WHEEL_SLIP = 18
    DAYLIGHT = 19
    FURNITURE_FATE = 20
    FURNITURE_PLACE = 21
    FURNITURE_SHAPE = 22
    WHEEL_CREEP = 23


@dataclass(frozen=True)
class Scenario:
    motion: str = "flight"  # one of MOTIONS, or an ASL folder whose IMU and true motion are used
    scene: str = "rich"
    rig: str = "euroc"
    duration_s: float = 20.0  # of one lap
    start_s: float = 0.0  # into the motion
    rest_s: float = 0.0  # standing still before the motion begins
    laps: int = 1  # above one the path closes, and every lap shows the same images
    seed: int = 0
    stereo: bool = True
    time_shift_s: float = 0.0  # t_imu = t_camera + shift; the calibration does not tell of it
    exposure_s: float = 0.006  # sets the motion blur
    image_noise: float = 2.0  # standard deviation at mid-grey, in grey levels
    imu_noise: float = 1.0  # scales the simulated IMU's noise and biases; zero gives a perfect one
    projector: bool = False
    depth: bool = False  # at the left camera
    flaws: str = ""  # names from FLAWS and FLAW_GROUPS, with commas between
    flaw_scale: float = 1.0  # multiplies their sizes; a negative one reverses the errors
    wheels: bool = False
    wheel_noise: float = 1.0  # scales the wheels' errors and slip; zero gives perfect ones
    vibration: float = 0.0  # one is that of small wheels on a hard floor
    day: int = 0  # in the flat, later days differ in route, furniture and light

    def __post_init__(self) -> None:
        for name, known in ("scene", SCENES), ("rig", RIGS):
            if getattr(self, name) not in known:
                raise InputError(f"There is no {name} '{getattr(self, name)}'. Choose from {', '.join(known)}.")
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if not (low <= value <= high and math.isfinite(value)):
                words = name.removesuffix("_s").replace("_", " ")
                raise InputError(f"The {words} cannot be {value}. Give a number from {low} to {high}.")
        object.__setattr__(self, "flaws", _spelled_out(self.flaws))
        self._check_motion()

    def _check_motion(self) -> None:
        if self.is_recorded and (self.laps > 1 or self.rest_s or self.vibration or self.rig in ("d435i", "vga")):
            raise InputError(
                f"Laps, a rest, vibration and the d435i and vga rigs need a simulated motion, not '{self.motion}'. "
                f"Choose from {', '.join(MOTIONS)}."
            )
        if self.is_closed and self.rest_s > 0.0:
            raise InputError("A closed path cannot begin at rest. Leave out the rest, or the laps and the loop.")
        if self.motion in ("twins", "ramp", "flat") and self.scene == "curved":
            raise InputError(f"The {self.motion} motion needs its own rooms. Choose the rich or the bare scene.")
        if self.is_closed and self.duration_s < (shortest_s := _SHORTEST_LAP_S.get(self.motion, 0.0)):
            raise InputError(f"A lap of the {self.motion} motion is long. Give a duration of {shortest_s:g} s or more.")
        if self.wheels and self.motion not in WHEELED_MOTIONS:
            raise InputError(f"Wheels need a motion on the floor. Choose from {', '.join(WHEELED_MOTIONS)}.")
        if self.day and self.motion != "flat":
            raise InputError("Only the flat changes from day to day. Choose the flat motion, or leave out the day.")

    def size_of(self, flaw: str) -> float:
        """The factor on one of FLAWS; zero if it is off."""
        return self.flaw_scale if flaw in self.flaws.split(",") else 0.0

    def generator(self, use: Seed, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, use, *keys])

    def daily_generator(self, use: Seed) -> np.random.Generator:
        """For what differs from one day to the next."""
        return self.generator(use, self.day) if self.day else self.generator(use)

    @property
    def is_recorded(self) -> bool:
        return self.motion not in MOTIONS

    @property
    def is_closed(self) -> bool:
        return self.laps > 1 or self.motion == "loop"

    @property
    def frame_rate_hz(self) -> int:
        return RIGS[self.rig][1]

    @property
    def frames_per_lap(self) -> int:
        return round(self.duration_s * self.frame_rate_hz)

    @property
    def lap_s(self) -> float:
        """The duration, as a whole number of frames."""
        return self.frames_per_lap / self.frame_rate_hz

    @property
    def disparity_px_m(self) -> float:
        """The focal length times the baseline, which decide how noisy depth is."""
        pair = RIGS[self.rig][0].rig()
        return pair.cameras[0].focal_px * float(np.linalg.norm(pair.right_T_left[:3, 3]))

    def make_rig(self) -> Rig:
        pair = RIGS[self.rig][0].rig()
        return replace(pair if self.stereo else pair.mono(), has_depth=self.depth)


def _spelled_out(flaws: str) -> str:
    """Without groups, and in the order of FLAWS, so that equal scenarios compare equal."""
    chosen: set[str] = set()
    for name in filter(None, map(str.strip, flaws.split(","))):
        if name not in (*FLAWS, *FLAW_GROUPS):
            raise InputError(f"There is no flaw '{name}'. Choose from {', '.join((*FLAWS, *FLAW_GROUPS))}.")
        chosen.update(FLAW_GROUPS.get(name, [name]))
    return ",".join(name for name in FLAWS if name in chosen)
