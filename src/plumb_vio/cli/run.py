"""`plumb-vio run`: every stage in this process."""

import argparse
from functools import partial
from pathlib import Path

from numba.core import event

from plumb_vio.cli import options
from plumb_vio.interface.session import Session
from plumb_vio.outputs.collecting import collecting
from plumb_vio.outputs.terminal import deferred_interrupt, say
from plumb_vio.outputs.viewer import Viewer
from plumb_vio.warm_up import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser)
    options.add_load_map(parser)
    parser.add_argument("--view", action="store_true", help="show the run as it goes, in Rerun")
    parser.add_argument("--rrd", type=Path, metavar="FILE", help="write what --view shows into a file for Rerun")
    options.add_recording(parser)


def main(args: argparse.Namespace) -> None:
    recording, settings = options.inputs_of(args)
    with collecting(args.out, recording.rig, settings, recording) as collector:
        viewer = Viewer(recording.rig, args.view, args.rrd) if args.view or args.rrd else None
        with event.install_listener("numba:compile", options.CompileNotice()):
            warm_up(recording.rig, settings)
        session = Session(recording.rig, settings, collector, say)
        if viewer:
            session.on_step = partial(viewer.show, session.pipeline)
            session.on_finish = partial(viewer.finish, session.pipeline)
        with deferred_interrupt() as interrupted:
            session.play(recording, interrupted)
