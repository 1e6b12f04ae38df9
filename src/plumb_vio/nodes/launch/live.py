"""The nodes on live topics: `live` starts them for those who have no `ros2 launch`, and a recorder writes the files."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rclpy.node import Node

from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError, NoPoseError
from plumb_vio.nodes.launch.graph import NAMESPACE, NODES, RECORDER, node_parameters
from plumb_vio.nodes.launch.processes import changed_settings, running_nodes
from plumb_vio.nodes.launch.recorder import Recorder
from plumb_vio.nodes.launch.run_folder import RunFolder
from plumb_vio.nodes.launch.signals import orderly_ending
from plumb_vio.nodes.parameters import Parameters, read_parameters
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Report, Setup
from plumb_vio.nodes.transport.executors import spin_for, spin_until
from plumb_vio.nodes.transport.runtime import ros_node
from plumb_vio.outputs.collecting import collecting
from plumb_vio.outputs.folder import USUAL_NAMES, OutputFolder
from plumb_vio.recordings import open_recording

CHECK_S = 0.2


@dataclass(frozen=True)
class _Graph:
    """The nodes, as a recorder sees them."""

    run: RunFolder
    interrupted: threading.Event
    check: Callable[[], None]
    stop: Callable[[], None]  # returns when they have ended


def live(asked: Parameters, out: Path | None, is_composed: bool = False) -> None:
    """Until Ctrl-C."""
    settings = asked.settings
    load_calibration(asked.calibration)  # a wrong file is said once, not by each node
    changed = changed_settings(settings)
    if out is not None:
        OutputFolder(out, settings, asked.calibration).check(USUAL_NAMES)
        changed.setdefault("map.save", str(out.absolute() / "map.plumb"))
    parameters = node_parameters(changed, asked.calibration, asked.cameras, asked.use_imu)
    names = [name for name, kind in NODES.items() if not kind.idle_reason(settings, asked.cameras != "mono")]
    with orderly_ending() as interrupted, running_nodes(parameters, names, (), out, is_composed) as children:
        graph = _Graph(children.run, interrupted, lambda: children.check(respawn=True), children.stop)
        if out is None:
            while not interrupted.is_set():
                time.sleep(CHECK_S)
                graph.check()
            return
        with ros_node(RECORDER, namespace=NAMESPACE, start_parameter_services=False) as node:
            _record(node, graph, asked, out, None)


def record_launch(ros_arguments: Sequence[str], run: RunFolder, out: Path | None, played: Path | None) -> None:
    """The recorder of `ros2 launch ... out:=`. The launch ends it together with the nodes, and it waits for those."""
    if out is None:
        raise InputError("The recorder is started by a launch file's argument out:=.")
    options = {"namespace": NAMESPACE, "automatically_declare_parameters_from_overrides": True}
    with orderly_ending() as interrupted, ros_node(RECORDER, ros_arguments, False, **options) as node:

        def wait_for_nodes() -> None:
            spin_until(node, lambda: not any(map(run.is_running, NODES)), sum(k.ending_s for k in NODES.values()))

        asked = read_parameters(node)
        OutputFolder(out, asked.settings, asked.calibration).check(USUAL_NAMES)
        _record(node, _Graph(run, interrupted, lambda: None, wait_for_nodes), asked, out, played)


def _record(node: Node, graph: _Graph, asked: Parameters, out: Path, played: Path | None) -> None:
    """`played` is the recording that the sensors' topics come from, whose truth scores the run."""
    recording = None
    if played is not None:
        settings = asked.settings
        recording = open_recording(
            played,
            asked.calibration,
            asked.cameras,
            topics=settings.topics,
            use_imu=asked.use_imu,
            wants_dense=settings.dense.enabled,
        )
    setups: list[Setup] = []
    channels.SETUP.listen(node, setups.append)
    while not spin_until(node, lambda: setups or graph.interrupted.is_set(), CHECK_S):
        graph.check()
    if not setups:
        raise NoPoseError("No pose was estimated, since no sensors with a calibration were found.")
    setup = setups[0]
    with collecting(
        out, setup.rig, asked.with_fallback(asked.settings, setup.rig), recording, asked.calibration
    ) as collector:
        if recording is None:
            collector.add_calibration_origins(setup.origins)
        recorder = Recorder(node, graph.run, collector, is_replay=False, is_played=played is not None)
        channels.REPORTS.sender(node)(Report(RECORDER, True, 0, 0, 0.0, ()))  # for a player that waits
        try:
            while not graph.interrupted.is_set():
                spin_for(node, CHECK_S)
                graph.check()
        finally:
            graph.stop()
            recorder.finish()
