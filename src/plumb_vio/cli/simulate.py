"""`plumb-vio simulate`: a rendered recording."""

import argparse

from numba.core import event

from plumb_vio.cli.options import CompileNotice
from plumb_vio.simulation import command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_arguments(parser)


def main(args: argparse.Namespace) -> None:
    with event.install_listener("numba:compile", CompileNotice()):
        command.simulate(args)
