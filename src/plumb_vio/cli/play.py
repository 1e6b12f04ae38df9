"""`plumb-vio play`: a recording onto topics."""

import argparse

from plumb_vio.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rate", type=options.positive, default=1.0, metavar="R", help="times real time (default: 1)")
    parser.add_argument("--loop", action="store_true", help="start again at the end, until Ctrl-C")
    options.add_recording(parser)


def main(args: argparse.Namespace) -> None:
    from plumb_vio.nodes.playback.player import play  # here, so that --help needs no ROS

    play(options.recording_of(args, options.settings_of(args)), args.rate, args.loop)
