"""`plumb-vio run`: every stage in this process."""

import argparse

from numba.core import event

from plumb_vio.cli import options
from plumb_vio.interface.session import Session
from plumb_vio.outputs.collecting import collecting
from plumb_vio.outputs.terminal import deferred_interrupt, say
from plumb_vio.warm_up import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser)
    options.add_load_map(parser)
    options.add_recording(parser)


def main(args: argparse.Namespace) -> None:
    recording, settings = options.inputs_of(args)
    with collecting(args.out, recording.rig, settings, recording) as collector:
        with event.install_listener("numba:compile", options.CompileNotice()):
            warm_up(recording.rig, settings)
        session = Session(recording.rig, settings, collector, say)
        with deferred_interrupt() as interrupted:
            session.play(recording, interrupted)
