"""`plumb-vio check`: the faults of a recording or of the live topics, ahead of a run."""

import argparse

from numba.core import event

from plumb_vio.checkup import Checkup
from plumb_vio.cli import options
from plumb_vio.errors import InputError, fault_of
from plumb_vio.settings import Settings

RECORDED_S = 60.0
LIVE_S = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", nargs="?", metavar="RECORDING", help="as for run (default: the live topics)")
    parser.add_argument("--start", type=float, default=0.0, metavar="S", help="seconds to skip from the first image")
    parser.add_argument(
        "--duration",
        type=options.positive,
        metavar="S",
        help=f"seconds to examine (default: {RECORDED_S:g} of a recording, {LIVE_S:g} of the live topics)",
    )
    options.add_rig_and_settings(parser)


def main(args: argparse.Namespace) -> None:
    settings = options.settings_of(args)
    with event.install_listener("numba:compile", options.CompileNotice()):
        checkup = _live(args, settings) if args.recording is None else _recorded(args, settings)
        faults = checkup.finish()
    print(*checkup.describe(), *(faults or ("No fault found.",)), sep="\n")
    if faults:
        codes = ", ".join(f"[{fault.code}]" for fault in faults)
        raise InputError(f"Found {codes}. The fix is printed with {'each' if len(faults) > 1 else 'it'}.")


def _recorded(args: argparse.Namespace, settings: Settings) -> Checkup:
    args.duration = args.duration or RECORDED_S
    recording = options.recording_of(args, settings)
    checkup = Checkup(recording.rig, settings)
    checkup.calibration_origins = recording.calibration_origins
    checkup.not_used = recording.not_used
    try:
        for message in recording.stream():
            checkup.add(message)
            if checkup.has_seen_enough:
                break
    except InputError as error:
        checkup.note(fault_of(error, "input_broken"))
    for fault in recording.faults:
        checkup.note(fault)
    return checkup


def _live(args: argparse.Namespace, settings: Settings) -> Checkup:
    if args.start:
        raise InputError("--start is for a recording. Name one, or leave it out to check the live topics.")
    from plumb_vio.nodes.inputs.check import check_live  # here, so that a recording needs no ROS

    return check_live(settings, args.calibration, args.cameras, args.use_imu, args.duration or LIVE_S)
