"""Which nodes there are and how they are started. The launch files, `replay` and `live` all read this.

`ros2 launch` imports it under the system's Python, so it needs nothing but the standard library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plumb_vio.errors import InputError

PACKAGE = "plumb_vio"
EXECUTABLE = "plumb-vio-node"
NAMESPACE = "plumb"
RESPAWN_DELAY_S = 0.5


@dataclass(frozen=True)
class NodeKind:
    name: str
    stage: str  # as the pipeline calls it
    factory: str  # module:class, within this package
    upstream: str | None  # the node whose every output it takes; None for a sensor
    backlog: int  # how many inputs a lossless replay lets wait for it


PREINTEGRATOR = NodeKind("imu_preintegrator", "preintegrator", "imu_node:ImuNode", None, 200)
TRACKER = NodeKind("feature_tracker", "tracker", "tracker_node:TrackerNode", None, 4)
SMOOTHER = NodeKind("smoother", "smoother", "smoother_node:SmootherNode", TRACKER.name, 4)
MESH = NodeKind("mesh_detector", "mesh", "mesh_node:MeshNode", SMOOTHER.name, 4)
NODES = {kind.name: kind for kind in (PREINTEGRATOR, TRACKER, SMOOTHER, MESH)}

# What the RealSense driver is given: both infrared streams without the projector's dots, and one IMU topic.
D435I_DRIVER = {
    "enable_color": False,
    "enable_depth": False,
    "enable_infra": False,
    "enable_infra1": True,
    "enable_infra2": True,
    "enable_gyro": True,
    "enable_accel": True,
    "enable_sync": True,
    "gyro_fps": 200,
    "unite_imu_method": 2,
    "depth_module.infra_profile": "848x480x30",
    "depth_module.emitter_enabled": 0,
}


def driver_environment(environment: Mapping[str, str], config: Path) -> dict[str, str]:
    """What to add for a camera's driver: the Fast DDS profile in the folder `config`, unless the user has one."""
    names = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")  # until Jazzy, and from Kilted
    name = names[0] if environment.get("ROS_DISTRO") == "jazzy" else names[1]
    return {} if any(map(environment.get, names)) else {name: str(config / "fastdds.xml")}


def chosen_nodes(names: str) -> list[NodeKind]:
    """From a list with commas, or "all"."""
    wanted = list(NODES) if names == "all" else [name.strip() for name in names.split(",") if name.strip()]
    for name in wanted:
        if name not in NODES:
            raise InputError(f"There is no node {name!r}. Give all, or some of {','.join(NODES)}.")
    return [NODES[name] for name in dict.fromkeys(wanted)]


def node_parameters(
    settings: Mapping[str, Any], calibration: Sequence[str] = (), cameras: str | None = None, config: str = ""
) -> dict[str, Any]:
    """The ROS parameters that every node is given. `settings` has dotted keys, and wins over `config`."""
    sources = {"calibration": list(calibration), "cameras": cameras, "config": config}
    return {**settings, **{name: value for name, value in sources.items() if value}}
