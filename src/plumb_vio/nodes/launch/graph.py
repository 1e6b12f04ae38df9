"""Which nodes there are and how they are started. The launch files, `replay` and `live` all read this.

`ros2 launch` imports it under the system's Python, so it needs nothing but the standard library.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plumb_vio.errors import InputError

PACKAGE = "plumb_vio"
EXECUTABLE = "plumb-vio-node"
NAMESPACE = "plumb"
RECORDER = "recorder"  # the node that writes the files of a live run
RESPAWN_DELAY_S = 0.5


@dataclass(frozen=True)
class NodeKind:
    name: str
    stage: str  # as the pipeline calls it
    factory: str  # module:class, within this package
    upstream: str | None  # the node whose every output it takes; None for a sensor
    backlog: int  # how many inputs a lossless replay lets wait for it
    ending_s: float = 3.0  # how long it may take to end

    def idle_reason(self, settings: Any, has_depth: bool) -> str:
        """Why the node has nothing to do, if that is so."""
        if self is LOOPS and not (settings.loops.enabled or settings.map.load):
            return "loops.enabled is false"
        if self is DENSE and not settings.dense.enabled:
            return "dense.enabled is false"
        has_input = has_depth or settings.dense.stereo or settings.map.load
        return "there is no depth" if self is DENSE and not has_input else ""


PREINTEGRATOR = NodeKind("imu_preintegrator", "preintegrator", "imu_preintegrator:ImuNode", None, 200)
TRACKER = NodeKind("feature_tracker", "tracker", "feature_tracker:TrackerNode", None, 4)
SMOOTHER = NodeKind("smoother", "smoother", "smoother:SmootherNode", TRACKER.name, 4)
MESH = NodeKind("mesh_detector", "mesh", "mesh_detector:MeshNode", SMOOTHER.name, 4, ending_s=30.0)
LOOPS = NodeKind("loop_closer", "loops", "loop_closer:LoopNode", SMOOTHER.name, 8, ending_s=300.0)
DENSE = NodeKind("dense_mapper", "dense", "dense_mapper:DenseNode", SMOOTHER.name, 4, ending_s=120.0)
NODES = {kind.name: kind for kind in (PREINTEGRATOR, TRACKER, SMOOTHER, MESH, LOOPS, DENSE)}


def roomy_environment(environment: Mapping[str, str]) -> dict[str, str]:
    """What to add for a process that sends images or maps: our Fast DDS profile, unless the user has one."""
    names = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")  # until Jazzy, and from Kilted
    has_old_wheels = any(Path(sys.prefix).glob("lib/libfastrtps.so*"))
    name = names[0] if has_old_wheels or environment.get("ROS_DISTRO") in ("humble", "iron", "jazzy") else names[1]
    return {} if any(map(environment.get, names)) else {name: str(Path(__file__).parents[1] / "fastdds.xml")}


def chosen_nodes(names: str) -> list[NodeKind]:
    """From a list with commas, or "all"."""
    wanted = list(NODES) if names == "all" else [name.strip() for name in names.split(",") if name.strip()]
    for name in wanted:
        if name not in NODES:
            raise InputError(f"There is no node {name!r}. Give all, or some of {','.join(NODES)}.")
    return [NODES[name] for name in dict.fromkeys(wanted)]


def node_parameters(
    settings: Mapping[str, Any],
    calibration: Sequence[str] = (),
    cameras: str | None = None,
    use_imu: bool = True,
    config: str = "",
) -> dict[str, Any]:
    """The ROS parameters that every node is given. `settings` has dotted keys, and wins over `config`."""
    sources = {"calibration": list(calibration), "cameras": cameras, "config": config}
    return {**settings, "use_imu": use_imu, **{name: value for name, value in sources.items() if value}}
