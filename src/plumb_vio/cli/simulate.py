"""`plumb-vio simulate`: a rendered recording."""

import argparse
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from numba.core import event
from tqdm import tqdm

from plumb_vio.cli.options import CompileNotice
from plumb_vio.errors import InputError
from plumb_vio.files import staged
from plumb_vio.records import Frame, ImuSamples
from plumb_vio.simulation import storage
from plumb_vio.simulation.scenario import FLAW_GROUPS, FLAWS, MOTIONS, RIGS, SCENES, Scenario

_CAMERAS = {
    "stereo": {"stereo": True, "depth": False},
    "mono": {"stereo": False, "depth": False},
    "rgbd": {"stereo": False, "depth": True},
    "stereo+depth": {"stereo": True, "depth": True},
}
_NUMBERS = (
    ("--duration", "duration_s", "S", "seconds, of one lap if there are several"),
    ("--start", "start_s", "S", "seconds into the motion at which to begin"),
    ("--rest", "rest_s", "S", "seconds of standing still before the motion begins"),
    ("--laps", "laps", "N", "close the path and go round it this often, with the same images in each lap"),
    ("--seed", "seed", "N", "decides the room, the path and the noise"),
    ("--time-shift", "time_shift_s", "S", "stamp the images this many seconds early, unknown to the calibration"),
    ("--exposure", "exposure_s", "S", "seconds that the shutter is open, which sets the motion blur"),
    ("--image-noise", "image_noise", "LEVELS", "standard deviation of a mid-grey pixel"),
    ("--imu-noise", "imu_noise", "FACTOR", "scales a simulated IMU's noise and biases"),
    ("--flaw-scale", "flaw_scale", "FACTOR", "scales the flaws; a negative factor reverses the errors"),
    ("--wheel-noise", "wheel_noise", "FACTOR", "scales the wheels' errors and slip"),
    ("--vibration", "vibration", "FACTOR", "shake the rig; 1 is a robot with small wheels on a hard floor"),
    ("--day", "day", "N", "in the flat, each later day has another route, other furniture and other light"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, text: str, **options: Any) -> None:
        parser.add_argument(flag, help=f"{text} (default: %(default)s)", **options)

    defaults = Scenario()
    parser.add_argument("out", type=Path, metavar="OUT", help="the folder to make")
    add(
        "--format", "an ASL folder, or a ROS 2 bag in either storage", choices=("asl", "mcap", "sqlite3"), default="asl"
    )
    add("--motion", f"{', '.join(MOTIONS)}, or a EuRoC folder whose IMU and true path to use", default=defaults.motion)
    add("--scene", "a textured room, a nearly plain one, or no planes at all", choices=SCENES, default=defaults.scene)
    add("--rig", "the cameras and IMU", choices=tuple(RIGS), default=defaults.rig)
    add("--cameras", "which images to render", choices=tuple(_CAMERAS), default="stereo")
    flaws = f"with commas between, any of {', '.join(FLAWS)}; or {', '.join(FLAW_GROUPS)}"
    add("--flaws", f"what a real rig and world have: {flaws}", metavar="NAMES", default="none")
    for flag, name, metavar, text in _NUMBERS:
        add(flag, text, dest=name, metavar=metavar, type=type(getattr(defaults, name)), default=getattr(defaults, name))
    parser.add_argument("--wheels", action="store_true", help="add wheel odometry, for a motion on the floor")
    parser.add_argument("--projector", action="store_true", help="throw a depth camera's dots onto the scene")
    parser.add_argument("--no-cache", action="store_true", help="neither use nor keep a copy in the cache folder")


def main(args: argparse.Namespace) -> None:
    given: dict[str, Any] = vars(args) | _CAMERAS[args.cameras]
    scenario = Scenario(**{field.name: given[field.name] for field in fields(Scenario)})
    if args.out.exists() and (not args.out.is_dir() or any(args.out.iterdir())):
        raise InputError(f"{args.out} exists already. Remove it, or choose another name.")
    watch = partial(_progress, scenario.frames_per_lap)
    with event.install_listener("numba:compile", CompileNotice()), staged(args.out) as out:
        if args.no_cache:
            source = out.with_name(f"{out.name}.asl")
            storage.write_recording(source, scenario, watch)
        else:
            source = storage.cached_recording(scenario, watch)
        if args.format != "asl":
            storage.convert_to_bag(source, out, args.format)
        elif args.no_cache:
            source.rename(out)
        else:
            shutil.copytree(source, out)
    print(f"Wrote {args.out}: {scenario.laps * scenario.frames_per_lap} frames, {scenario.laps * scenario.lap_s:g} s.")


def _progress(frames: int, stream: Iterable[ImuSamples | Frame]) -> Iterator[ImuSamples | Frame]:
    with tqdm(total=frames, desc="Rendering", unit="frame", disable=None, leave=False) as bar:
        for item in stream:
            yield item
            bar.update(isinstance(item, Frame))
