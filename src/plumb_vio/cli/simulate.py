"""`plumb-vio simulate`: a rendered recording."""

import argparse

from numba.core import event

from plumb_vio.cli.options import CompileNotice
from plumb_vio.simulation.command import add_arguments, simulate

__all__ = ["add_arguments", "main"]


def main(args: argparse.Namespace) -> None:
    with event.install_listener("numba:compile", CompileNotice()):
        simulate(args)
