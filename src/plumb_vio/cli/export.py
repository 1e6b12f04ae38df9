"""`plumb-vio export`: the room in a saved map, as the files that other tools read."""

import argparse
from pathlib import Path

from plumb_vio.outputs.room import export_room


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="MAP", help="a map.plumb")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")


def main(args: argparse.Namespace) -> None:
    for line in export_room(args.source, args.out):
        print(line)
