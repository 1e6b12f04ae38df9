"""The `plumb-vio` command: it picks a verb, and turns errors into one line and an exit status.

A verb's module is imported only when that verb is asked for, and has `add_arguments(parser)` and `main(args)`.
"""

import argparse
import errno
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from plumb_vio import __version__
from plumb_vio.environment import set_up_libraries
from plumb_vio.errors import InputError, PlumbError, os_error_in_words

_VERBS = {
    "run": "Estimate from a recording, in one process and without ROS.",
    "replay": "Play a recording through the ROS 2 nodes, and write the same files as run.",
    "live": "Start the ROS 2 nodes on live topics.",
    "play": "Only publish a recording, with /clock.",
    "check": "Examine a recording, or the live topics, and name each fault with its fix.",
    "compile": "Compile all kernels now, so that the first run or launch does not have to.",
    "export": "Write a run for COLMAP, nerfstudio, KITTI, glTF or Foxglove, or the grid and meshes of a saved map.",
    "simulate": "Write a rendered recording with its truth.",
    "evaluate": "Score a run against the truth: ATE and RPE, with SE(3) alignment, or Sim(3) if it is up to scale.",
}

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    set_up_libraries()
    argv = sys.argv[1:] if argv is None else argv
    try:
        args = _parser(argv[0] if argv else "").parse_args(argv)
        args.main(args)
    except PlumbError as error:
        return _fail(error, error.exit_status)
    except OSError as error:
        if error.filename is None and error.errno != errno.ENOSPC:  # it is not about a path, so it is a bug
            raise
        return _fail(os_error_in_words(error), InputError.exit_status)
    except ModuleNotFoundError as error:
        return _fail(_missing_module(error), InputError.exit_status)
    except KeyboardInterrupt:
        return _fail("Interrupted.", _INTERRUPTED)
    return 0


def _parser(verb: str) -> argparse.ArgumentParser:
    parser = _Parser(prog="plumb-vio", description="Visual-inertial odometry and a mesh of the room.")
    parser.add_argument("--version", action="version", version=f"plumb-vio {__version__}")
    verbs = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in _VERBS.items():
        options = verbs.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == verb:
            module = import_module(f"plumb_vio.cli.{name}")
            module.add_arguments(options)
            options.set_defaults(main=module.main)
    return parser


def _missing_module(error: ModuleNotFoundError) -> str:
    package = (error.name or "").partition(".")[0]
    if package in ("rclpy", "cv_bridge", "rcl_interfaces", "builtin_interfaces") or package.endswith(
        ("_msgs", "_srvs")
    ):
        return (
            f"This command needs ROS 2, but {package} cannot be imported. Source your ROS's setup.bash, or where there "
            "is none, install this package with its extra: pip install '.[ros]'. `plumb-vio run` needs no ROS."
        )
    return f"The Python module {error.name} is missing. Install this package with its dependencies: pip install ."


def _fail(message: object, status: int) -> int:
    text = "".join(letter if letter.isprintable() else " " for letter in str(message))
    print(f"plumb-vio: {text}", file=sys.stderr)
    return status
