"""The options that several verbs share."""

import argparse
import math
import sys
from pathlib import Path

from numba.core import event

from plumb_vio.calibration.presets import PRESETS
from plumb_vio.calibration.sources import FORMATS_IN_WORDS
from plumb_vio.outputs.saved_map import check_maps
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import flatten, from_flat, load_settings


def positive(text: str) -> float:
    if not 0.0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def add_recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", metavar="RECORDING", help="a bag, a video, a folder of images, or a dataset's folder or archive"
    )
    parser.add_argument("--start", type=float, default=0.0, metavar="S", help="seconds to skip from the first image")
    parser.add_argument("--duration", type=positive, metavar="S", help="seconds to use (default: all)")
    add_rig_and_settings(parser)


def add_rig_and_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--calibration",
        action="append",
        default=[],
        metavar="X",
        help=f"a file or folder of {FORMATS_IN_WORDS}, or one of {', '.join(PRESETS)}; repeatable "
        "(default: what the input carries)",
    )
    parser.add_argument("--cameras", choices=("stereo", "rgbd", "mono"), help="which cameras to use (default: all)")
    parser.add_argument("--no-imu", dest="use_imu", action="store_false", help="use only the cameras")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a YAML file of settings")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="one setting; repeatable")


def add_out(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--out", type=Path, required=required, metavar="DIR", help="the folder for the results")


def add_composed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--composed", action="store_true", help="run all nodes in one process, which takes less memory")


def add_load_map(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--load-map", type=Path, metavar="FILE", help="a map.plumb to localize in")


def settings_of(args: argparse.Namespace) -> Settings:
    settings = load_settings(args.config, args.set)
    if path := vars(args).get("load_map"):
        return from_flat(flatten(settings) | {"map.load": str(path.expanduser().absolute())})
    return settings


def recording_of(args: argparse.Namespace, settings: Settings) -> Recording:
    chosen = args.calibration, args.cameras, args.start, args.duration
    return open_recording(args.recording, *chosen, settings.topics, args.use_imu, wants_dense=settings.dense.enabled)


def inputs_of(args: argparse.Namespace) -> tuple[Recording, Settings]:
    """For a run, with all that can be found wrong or unexpected said before it starts."""
    settings = settings_of(args)
    recording = recording_of(args, settings)
    check_maps(settings, recording.rig)
    for entry in recording.not_used:
        print(f"Not used: {entry}.", flush=True)
    if args.use_imu and not (recording.rig.has_imu or any(fault.code == "no_imu" for fault in recording.faults)):
        print(f"{recording.name} has no IMU, so the poses will be the camera's.", flush=True)
    return recording, settings


class CompileNotice(event.Listener):
    """Explains the wait the first time that numba compiles a kernel instead of loading it."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, event: event.Event) -> None:
        if not self._said:
            self._said = True
            print("Compiling kernels for this machine. This happens once and takes a minute or two.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        """There is nothing to add when a kernel is done."""
