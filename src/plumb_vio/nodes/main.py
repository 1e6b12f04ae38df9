"""`plumb-vio-node NAME [NAME ...] [--ros-args ...]`: a node, or several composed into one process."""

import argparse
import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from plumb_vio.environment import set_up_libraries
from plumb_vio.errors import PlumbError
from plumb_vio.nodes.launch.graph import DENSE, EXECUTABLE, NAMESPACE, NODES, TRACKER, NodeKind
from plumb_vio.nodes.launch.restarts import START_FAILED
from plumb_vio.nodes.launch.run_folder import RunFolder
from plumb_vio.nodes.launch.signals import on_ending_signals
from plumb_vio.nodes.memory import be_frugal
from plumb_vio.nodes.transport.network import Network

if TYPE_CHECKING:
    from plumb_vio.nodes.container import Container

LEAVING_S = 10  # DDS can hang as it shuts down beside peers that do the same. Then the alarm ends the process
TOOLS = ("recorder", "wait")  # nodes that wrap no stage


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    own = argv.index("--ros-args") if "--ros-args" in argv else len(argv)
    args = _parser().parse_args(argv[:own])
    set_up_libraries()
    run = RunFolder(args.run)
    name = args.nodes[0]
    containers: list[Container] = []
    try:
        if name in TOOLS:
            return _run_tool(name, argv[own:], args, run)
        kinds = [NODES[each] for each in dict.fromkeys(args.nodes) if each in NODES]
        if args.child:
            threading.Thread(target=_end_with_parent, args=(kinds,), daemon=True).start()
        if _run(kinds, argv[own:], args, run, containers.append):
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except PlumbError as error:
        return _fail(run, name, str(error), error.exit_status)
    except Exception as error:
        if containers and containers[0].has_started:
            raise
        traceback.print_exc()
        return _fail(run, name, _cause_of(error), START_FAILED)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=EXECUTABLE,
        description="Run one of Plumb VIO's nodes, or several in one process. --ros-args may follow. "
        "`wait` only waits until the nodes are ready for navigation.",
    )
    parser.add_argument("nodes", nargs="+", choices=[*NODES, *TOOLS])
    parser.add_argument("--timeout", type=float, metavar="S", help="for wait: give up after this long, with status 1")
    for option in "--run", "--out", "--recording":
        parser.add_argument(option, type=Path, help=argparse.SUPPRESS)
    for flag in "--child", "--lossless", "--replayed", "--recorded":
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    return parser


def _run(
    kinds: list[NodeKind],
    ros_arguments: list[str],
    args: argparse.Namespace,
    run: RunFolder,
    on_loaded: "Callable[[Container], None]",
) -> bool:
    """Returns whether to start afresh, which is the only way to make DDS look at the network again."""
    on_ending_signals(lambda: os._exit(0))  # there is nothing to keep yet, and numba can swallow a KeyboardInterrupt
    be_frugal()
    gc.disable()  # importing makes many objects and no garbage
    from plumb_vio.nodes.transport.runtime import ros_nodes

    network = Network()
    names = [kind.name for kind in kinds]
    options = {"namespace": NAMESPACE, "automatically_declare_parameters_from_overrides": True}
    with ros_nodes(names, ros_arguments, TRACKER in kinds or DENSE in kinds, **options) as nodes:
        from plumb_vio.nodes.base import Terms  # slow imports come now, while DDS discovers its peers
        from plumb_vio.nodes.container import Container

        container = Container(nodes, kinds, Terms(run, args.lossless, args.replayed, args.recorded))
        on_loaded(container)
        on_ending_signals(container.end)
        is_afresh = container.run(network)
        signal.alarm(LEAVING_S)
    signal.alarm(0)
    if is_afresh:
        for name in names:
            run.forget(name)
    return is_afresh


def _run_tool(name: str, ros_arguments: list[str], args: argparse.Namespace, run: RunFolder) -> int:
    if name == "wait":
        from plumb_vio.nodes.launch.readiness import wait_until_ready

        return wait_until_ready(ros_arguments, args.timeout)
    from plumb_vio.nodes.launch.live import record_launch

    record_launch(ros_arguments, run, args.out, args.recording)
    return 0


def _cause_of(error: Exception) -> str:
    cause = f"{type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}."
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, ImportError) or any(frame.name == "<module>" for frame in frames):
        return (
            f"{cause} {sys.executable} lacks a library, or has one that does not fit. Install and build as "
            "docs/robot.md says: `make install`, and then `colcon build`."
        )
    return cause


def _fail(run: RunFolder, name: str, cause: str, status: int) -> int:
    print(f"{name}: {cause}", file=sys.stderr)
    run.note_failure(name, cause)
    return status


def _end_with_parent(kinds: list[NodeKind]) -> None:
    """The parent holds our standard input open, so it closes however the parent ends."""
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(sum(kind.ending_s for kind in kinds))
    os._exit(0)


if __name__ == "__main__":
    sys.exit(main())
