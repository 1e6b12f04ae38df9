"""The graph as `ros2 launch` descriptions. Like `graph.py`, it runs under the system's Python."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch import graph

Arguments = Mapping[str, str]

# Each argument's default and description.
_COMMON = {
    "rviz": ("false", "Whether to open RViz."),
    "namespace": (graph.NAMESPACE, "Of the nodes and their topics."),
    "config": ("", "A YAML file of settings."),
    "calibration": ("", "Kalibr, OpenVINS or ASL files or folders, or a preset; commas between several."),
    "cameras": ("", "stereo, rgbd or mono. Empty uses all."),
    "use_imu": ("true", "Whether to use an IMU."),
    "load_map": ("", "A map.plumb to localize in: the setting map.load."),
    "extend_map": ("", "Whether to add to the loaded map: the setting map.extend."),
    "save_map": ("", "Where the service save_map and Ctrl-C write the map: the setting map.save."),
    "dense": ("", "Whether to build a dense map, where there is depth: the setting dense.enabled."),
    "nodes": ("all", f"Which nodes run on this host: all, or some of {','.join(graph.NODES)}."),
    "base_frame": ("", "The setting frames.base."),
    "publish_tf": ("", "The setting frames.publish_tf."),
    "use_sim_time": ("false", "Whether ROS time follows /clock."),
}
_INPUTS = ("left", "right", "depth", "imu")
# The settings that arguments stand for.
_TEXTS = {"base_frame": "frames.base", **{name: f"topics.{name}" for name in _INPUTS}}
_PATHS = {"load_map": "map.load", "save_map": "map.save"}
_SWITCHES = {"publish_tf": "frames.publish_tf", "extend_map": "map.extend", "dense": "dense.enabled"}
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def vio() -> LaunchDescription:
    """The nodes, for any rig whose driver runs."""
    own = {name: ("", f"The setting topics.{name}. Empty finds the topic.") for name in _INPUTS}
    return _description(own, lambda arguments: [])


def d435i() -> LaunchDescription:
    """The RealSense driver and the nodes."""
    own = {
        "driver": ("true", "Whether to start the driver. Give false if it runs already."),
        "serial_no": ("", "Which camera, where there are several."),
        "cameras": ("stereo", "stereo or mono for the infrared cameras, or rgbd for colour and depth."),
        "dense": ("false", "Whether to stream depth, and build a dense map from it."),
    }
    return _description(own, _driver)


def euroc() -> LaunchDescription:
    """A recording, played into the nodes."""
    own = {
        "bag": (None, "A EuRoC bag, folder or zip as downloaded, or any other recording."),
        "rate": ("1.0", "Times real time."),
        "loop": ("false", "Whether to start again at the end."),
        "use_sim_time": ("true", _COMMON["use_sim_time"][1]),
    }
    return _description(own, _player)


def _description(
    own: Mapping[str, tuple[Any, str]], sensors: Callable[[Arguments], list[ExecuteProcess]]
) -> LaunchDescription:
    declared = {**_COMMON, **own}

    def actions(context: Any) -> list[ExecuteProcess]:
        arguments = {name: context.launch_configurations[name] for name in declared}
        return [*sensors(arguments), *_nodes(arguments), *_rviz(arguments)]

    declarations = [DeclareLaunchArgument(name, default_value=d, description=t) for name, (d, t) in declared.items()]
    return LaunchDescription([*declarations, OpaqueFunction(function=actions)])


def _nodes(arguments: Arguments) -> list[ExecuteProcess]:
    settings: dict[str, Any] = {key: arguments[name] for name, key in _TEXTS.items() if arguments.get(name)}
    settings |= {key: _path(arguments[name]) for name, key in _PATHS.items() if arguments[name]}
    settings |= {key: _truth(arguments, name) for name, key in _SWITCHES.items() if arguments[name]}
    if settings.get("dense.enabled") and arguments["cameras"] == "mono":
        raise InputError("dense:=true needs depth, which cameras:=mono leaves out. Give cameras:=stereo or rgbd.")
    parameters = graph.node_parameters(
        settings, _calibrations(arguments), arguments["cameras"], _truth(arguments, "use_imu"), arguments["config"]
    )
    return [
        Node(
            package=graph.PACKAGE,
            executable=graph.EXECUTABLE,
            exec_name=kind.name,
            name=kind.name,
            namespace=arguments["namespace"],
            arguments=[kind.name],
            parameters=[_typed(parameters | {"use_sim_time": _truth(arguments, "use_sim_time")})],
            output="screen",
            respawn=True,
            respawn_delay=graph.RESPAWN_DELAY_S,
            sigterm_timeout=str(max(kind.ending_s, 5.0)),
            on_exit=_stop_on_bad_input,
        )
        for kind in graph.chosen_nodes(arguments["nodes"])
        if kind is not graph.DENSE or settings.get("dense.enabled", True)
    ]


def _driver(arguments: Arguments) -> list[ExecuteProcess]:
    """The driver runs where the tracker does."""
    if not _truth(arguments, "driver") or graph.TRACKER not in graph.chosen_nodes(arguments["nodes"]):
        return []
    _require("realsense2_camera", "ros-$ROS_DISTRO-realsense2-camera, or give driver:=false")
    serial = {"serial_no": arguments["serial_no"]} if arguments["serial_no"] else {}
    is_dense = bool(arguments["dense"]) and _truth(arguments, "dense")
    parameters = graph.d435i_parameters(arguments["cameras"], _truth(arguments, "use_imu"), is_dense)
    driver = Node(
        package="realsense2_camera",
        executable="realsense2_camera_node",
        namespace="camera",
        name="camera",
        parameters=[_typed(parameters | serial)],
        additional_env=graph.roomy_environment(os.environ),
        output="screen",
        respawn=True,
        respawn_delay=graph.RESPAWN_DELAY_S,
    )
    return [driver]


def _player(arguments: Arguments) -> list[ExecuteProcess]:
    options = ["--rate", arguments["rate"], *["--loop"] * _truth(arguments, "loop")]
    options += [] if _truth(arguments, "use_imu") else ["--no-imu"]
    options += [f"--calibration={source}" for source in _calibrations(arguments)]
    options += [f"--{name}={arguments[name]}" for name in ("cameras", "config") if arguments[name]]
    command = [ExecutableInPackage("plumb-vio", graph.PACKAGE), "play", *options]
    bag = _path(arguments["bag"])
    return [ExecuteProcess(cmd=[*command, bag], name="player", output="screen", on_exit=_stop_on_bad_input)]


def _rviz(arguments: Arguments) -> list[ExecuteProcess]:
    """The configuration names the default namespace, which is remapped to the one in use."""
    if not _truth(arguments, "rviz"):
        return []
    _require("rviz2", "ros-$ROS_DISTRO-rviz2, or give rviz:=false")
    config = _config_folder() / "plumb.rviz"
    displays = yaml.safe_load(config.read_text(encoding="utf-8"))["Visualization Manager"]["Displays"]
    topics = [display["Topic"]["Value"] for display in displays if "Topic" in display]
    namespace = f"/{arguments['namespace'].strip('/')}".rstrip("/")
    viewer = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config)],
        remappings=[(topic, f"{namespace}/{topic.rpartition('/')[2]}") for topic in topics],
        parameters=[{"use_sim_time": _truth(arguments, "use_sim_time")}],
    )
    return [viewer]


def _stop_on_bad_input(event: Any, context: Any) -> None:
    """Starting it again would only give the same error."""
    if event.returncode == InputError.exit_status and not context.is_shutdown:
        raise InputError(f"{event.process_name} refused its input, for the reason above.")


def _config_folder() -> Path:
    return Path(get_package_share_directory(graph.PACKAGE)) / "config"


def _require(package: str, fix: str) -> None:
    try:
        get_package_share_directory(package)
    except PackageNotFoundError:
        raise InputError(f"The ROS package {package} is missing. Install {fix}.") from None


def _path(text: str) -> str:
    return str(Path(text).expanduser().absolute())


def _calibrations(arguments: Arguments) -> list[str]:
    return [source.strip() for source in arguments["calibration"].split(",") if source.strip()]


def _truth(arguments: Arguments, name: str) -> bool:
    if arguments[name].lower() not in _TRUTHS:
        raise InputError(f"The argument {name} is {arguments[name]!r}. Give true or false.")
    return _TRUTHS[arguments[name].lower()]


def _typed(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Keeps text from being read as YAML, which would make a number of a serial number."""
    return {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in parameters.items()
    }
