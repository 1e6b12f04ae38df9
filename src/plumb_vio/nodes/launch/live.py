"""`live`: starts the nodes on live topics and keeps them running, for those who have no `ros2 launch`."""

import threading
from collections.abc import Sequence
from pathlib import Path

from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import NoPoseError
from plumb_vio.nodes.launch.graph import NAMESPACE, NODES, node_parameters
from plumb_vio.nodes.launch.processes import Children, changed_settings, running_nodes
from plumb_vio.nodes.launch.recorder import Recorder
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Setup
from plumb_vio.nodes.transport.runtime import ros_node, spin_until
from plumb_vio.outputs.collecting import collecting
from plumb_vio.outputs.terminal import deferred_interrupt
from plumb_vio.settings import Settings

CHECK_S = 0.2


def live(settings: Settings, calibration: Sequence[str], out: Path | None, cameras: str | None, use_imu: bool) -> None:
    """Until Ctrl-C."""
    load_calibration(calibration)  # a wrong file is said once, not by each node
    defaults = {"map.save": str(out.absolute() / "map.plumb")} if out else {}
    parameters = node_parameters(defaults | changed_settings(settings), calibration, cameras, use_imu)
    names = [name for name, kind in NODES.items() if not kind.idle_reason(settings, has_depth=cameras != "mono")]
    with deferred_interrupt() as interrupted, running_nodes(parameters, names) as children:
        if out is not None:
            _record(children, settings, calibration, out, interrupted)
            return
        while not interrupted.wait(CHECK_S):
            children.check(respawn=True)


def _record(
    children: Children, settings: Settings, calibration: Sequence[str], out: Path, interrupted: threading.Event
) -> None:
    with ros_node("recorder", namespace=NAMESPACE, start_parameter_services=False) as node:
        setups: list[Setup] = []
        channels.SETUP.listen(node, setups.append)
        while not spin_until(node, lambda: setups or interrupted.is_set(), CHECK_S):
            children.check(respawn=True)
        if not setups:
            raise NoPoseError("No pose was estimated, since no sensors with a calibration were found.")
        with collecting(out, setups[0].rig, settings, calibrations=calibration) as collector:
            recorder = Recorder(node, children, collector, is_replay=False)
            try:
                while not spin_until(node, interrupted.is_set, CHECK_S):
                    children.check(respawn=True)
            finally:
                recorder.finish()
