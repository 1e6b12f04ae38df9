"""`plumb-vio export`: a run, or the room in a saved map, as the files that other tools read."""

import argparse
from pathlib import Path

from plumb_vio.errors import InputError
from plumb_vio.outputs.export.formats import FORMATS, MOST_IMAGES, export_run
from plumb_vio.outputs.export.saved_run import SavedRun
from plumb_vio.outputs.room import export_room


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="SOURCE", help="the --out folder of a run, or a map.plumb")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the files")
    parser.add_argument(
        "--format", action="append", default=[], choices=FORMATS, help="for a run; repeatable (default: all)"
    )
    parser.add_argument("--recording", type=Path, metavar="RECORDING", help="the run's recording, if it has moved")
    parser.add_argument(
        "--max-images", type=int, default=MOST_IMAGES, metavar="N", help="the most keyframes (default: %(default)s)"
    )


def main(args: argparse.Namespace) -> None:
    if args.max_images < 1:
        raise InputError(f"--max-images is {args.max_images}. Give 1 or more.")
    if args.source.is_dir():
        lines = export_run(SavedRun(args.source, args.recording), args.out, args.format, args.max_images)
    elif args.format or args.recording:
        raise InputError(f"--format and --recording are for a run. Give its folder in place of {args.source}.")
    else:
        lines = export_room(args.source, args.out)
    print(*lines, sep="\n")
