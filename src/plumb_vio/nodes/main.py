"""`plumb-vio-node NAME [--ros-args ...]`: one node, as the launch files, `replay` and `live` start it."""

import argparse
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from plumb_vio.environment import set_up_libraries
from plumb_vio.errors import PlumbError
from plumb_vio.nodes.launch.graph import DENSE, EXECUTABLE, NAMESPACE, NODES, TRACKER, NodeKind
from plumb_vio.nodes.transport.network import Network

if TYPE_CHECKING:
    from plumb_vio.nodes.base import StageNode

NETWORK_CHECK_S = 1.0
LEAVING_S = 10  # DDS can hang as it shuts down beside peers that do the same. Then the alarm ends the process


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    own = argv.index("--ros-args") if "--ros-args" in argv else len(argv)
    parser = argparse.ArgumentParser(
        prog=EXECUTABLE, description="Run one of Plumb VIO's nodes. --ros-args may follow."
    )
    parser.add_argument("node", choices=NODES)
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)  # with the folder in which to hand over
    for flag in "--lossless", "--replayed":
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args(argv[:own])
    set_up_libraries()
    if args.child:
        threading.Thread(target=_end_with_parent, args=(NODES[args.node],), daemon=True).start()
    try:
        if _run(NODES[args.node], argv[own:], args):
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except PlumbError as error:
        print(f"{args.node}: {error}", file=sys.stderr)
        return error.exit_status
    return 0


def _run(kind: NodeKind, ros_arguments: list[str], args: argparse.Namespace) -> bool:
    """Returns whether to start afresh, which is the only way to make DDS look at the network again."""
    _on_signal(lambda: os._exit(0))  # there is nothing to keep yet, and numba can swallow a KeyboardInterrupt
    gc.disable()  # importing makes many objects and no garbage
    from plumb_vio.nodes.transport.runtime import ros_node

    network = Network()
    options = {"namespace": NAMESPACE, "automatically_declare_parameters_from_overrides": True}
    with ros_node(kind.name, ros_arguments, kind in (TRACKER, DENSE), **options) as node:
        from plumb_vio.nodes.base import Terms  # slow imports come now, while DDS discovers its peers
        from plumb_vio.nodes.parameters import read_parameters
        from plumb_vio.nodes.transport.handover import Handover

        parameters = read_parameters(node)
        module, _, factory = kind.factory.partition(":")
        make = getattr(import_module(f"plumb_vio.nodes.{module}"), factory)
        gc.freeze()
        gc.enable()
        stage = make(node, kind, parameters, Terms(args.lossless, args.replayed, Handover(args.child)))
        gc.collect()
        gc.freeze()  # or a full collection, which walks all of numba's objects, would hold up several frames
        _on_signal(stage.end)
        with stage.resources:
            is_afresh = _spin(stage, network)
            stage.finish()
            signal.alarm(LEAVING_S)
    signal.alarm(0)
    return is_afresh


def _spin(stage: "StageNode", network: Network) -> bool:
    from plumb_vio.nodes.transport.runtime import spin_until

    while not spin_until(stage.node, lambda: stage.is_over, NETWORK_CHECK_S):
        if late := ", ".join(network.latecomers()):
            if not stage.has_started:
                stage.node.get_logger().info(f"Starting afresh, to use {late}.")
                return True
            stage.node.get_logger().warning(
                f"[network] {late} came up after this node, so other hosts cannot reach the node through it. "
                "If they must, start the nodes again, and at boot only once the network is online."
            )
    if stage.error is not None:
        raise stage.error
    return False


def _on_signal(action: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def _end_with_parent(kind: NodeKind) -> None:
    """The parent holds our standard input open, so it closes however the parent ends."""
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(kind.ending_s)
    os._exit(0)


if __name__ == "__main__":
    sys.exit(main())
