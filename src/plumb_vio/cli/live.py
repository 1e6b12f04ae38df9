"""`plumb-vio live`: the nodes on live topics."""

import argparse

from plumb_vio.cli import options
from plumb_vio.files import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser, required=False)
    options.add_load_map(parser)
    options.add_composed(parser)
    options.add_rig_and_settings(parser)


def main(args: argparse.Namespace) -> None:
    from plumb_vio.nodes.launch.live import live  # here, so that --help needs no ROS
    from plumb_vio.nodes.parameters import Parameters

    settings = options.settings_of(args)
    options.check_maps(settings)
    if args.out:
        check_writable(args.out)
    live(Parameters(settings, tuple(args.calibration), args.cameras, args.use_imu), args.out, args.composed)
