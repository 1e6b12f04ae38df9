"""`plumb-vio replay`: a recording through the nodes."""

import argparse

from plumb_vio.cli import options
from plumb_vio.outputs.collecting import collecting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser)
    options.add_load_map(parser)
    parser.add_argument(
        "--rate",
        type=options.positive,
        metavar="R",
        help="play at R times real time, shedding images if need be (default: as fast as the nodes go, losing none)",
    )
    options.add_composed(parser)
    options.add_recording(parser)


def main(args: argparse.Namespace) -> None:
    from plumb_vio.nodes.playback.replay import replay  # here, so that --help needs no ROS

    recording, settings = options.inputs_of(args)
    with collecting(args.out, recording.rig, settings, recording) as collector:
        replay(recording, settings, collector, args.out, args.rate, args.composed)
