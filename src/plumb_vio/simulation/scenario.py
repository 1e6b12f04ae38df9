"""Everything that decides a simulated recording."""

import math
from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.presets import D435I, EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose

MOTIONS = ("flight", "walk", "drive", "rest", "creep", "loop", "twins")
SCENES = ("rich", "bare", "curved")

_FISHEYE = Camera(640, 480, (320.0, 319.5, 317.3, 242.1), "equidistant", (0.004, 0.002, -0.003, 0.0004))
_VGA = Camera(640, 480, (525.0, 525.0, 319.5, 239.5))
RIGS = {  # a stereo pair with its IMU, and frames a second
    "euroc": (EUROC, 20),
    "d435i": (D435I, 30),
    "fisheye": (replace(EUROC, cameras=(_FISHEYE, _FISHEYE)), 20),
    "vga": (replace(D435I, cameras=(_VGA, _VGA), right_T_left=pose(np.eye(3), np.array([-0.075, 0.0, 0.0]))), 30),
}
_SHORTEST_TWIN_LAP_S = 20.0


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

    def __post_init__(self) -> None:
        for name, known in ("scene", SCENES), ("rig", RIGS):
            if getattr(self, name) not in known:
                raise InputError(f"There is no {name} '{getattr(self, name)}'. Choose from {', '.join(known)}.")
        limits = {"duration_s": (0.1, 86400), "laps": (1, 10000), "time_shift_s": (-0.5, 0.5), "exposure_s": (0, 0.03)}
        for name in (*limits, "start_s", "rest_s", "seed", "image_noise", "imu_noise"):
            (low, high), value = limits.get(name, (0, math.inf)), getattr(self, name)
            if not (low <= value <= high and math.isfinite(value)):
                words = name.removesuffix("_s").replace("_", " ")
                raise InputError(f"The {words} cannot be {value}. Give a number from {low} to {high}.")
        if self.is_recorded and (self.laps > 1 or self.rest_s > 0.0 or self.rig in ("d435i", "vga")):
            raise InputError(
                f"Laps, a rest and the d435i and vga rigs need a simulated motion, not '{self.motion}'. "
                f"Choose from {', '.join(MOTIONS)}."
            )
        if self.is_closed and self.rest_s > 0.0:
            raise InputError("A closed path cannot begin at rest. Leave out the rest, or the laps and the loop.")
        if self.motion == "twins" and self.scene == "curved":
            raise InputError("The twins motion leads through two rooms. Choose the rich or the bare scene.")
        if self.motion == "twins" and self.is_closed and self.duration_s < _SHORTEST_TWIN_LAP_S:
            raise InputError(f"A lap of the twin rooms is long. Give a duration of {_SHORTEST_TWIN_LAP_S:g} s or more.")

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
