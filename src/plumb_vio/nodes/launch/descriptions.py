"""The graph as `ros2 launch` descriptions. Like `graph.py`, it runs under the system's Python."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch import graph
from plumb_vio.nodes.launch.arguments import COMMON, D435I, EUROC, VIO, Arguments
from plumb_vio.nodes.launch.restarts import NodeError, Restarts, in_words
from plumb_vio.nodes.launch.run_folder import RunFolder, new_run_folder

ALL_ENDING_S = sum(kind.ending_s for kind in graph.NODES.values())  # since some nodes wait for others as they end
_FOLDERS: list[Any] = []


def vio() -> LaunchDescription:
    """The nodes, for any rig whose driver runs."""
    return _description(VIO, _rviz)


def d435i() -> LaunchDescription:
    """The RealSense driver and the nodes."""
    return _description(D435I, lambda arguments: [*_driver(arguments), *_rviz(arguments)])


def euroc() -> LaunchDescription:
    """A recording, played into the nodes."""
    return _description(EUROC, _player)


def _description(
    own: Mapping[str, tuple[Any, str]], others: Callable[[Arguments], list[ExecuteProcess]]
) -> LaunchDescription:
    declared = {**COMMON, **own}

    def actions(context: Any) -> list[ExecuteProcess]:
        arguments = Arguments({name: context.launch_configurations[name] for name in declared})
        return [*others(arguments), *_nodes(arguments)]

    declarations = [DeclareLaunchArgument(name, default_value=d, description=t) for name, (d, t) in declared.items()]
    return LaunchDescription([*declarations, OpaqueFunction(function=actions)])


def _nodes(arguments: Arguments) -> list[ExecuteProcess]:
    parameters = arguments.node_parameters()
    out = Path(arguments.path("out")) if arguments["out"] else None
    run = RunFolder(lasting_folder(out))
    restarts = Restarts(run)
    names = [kind.name for kind in arguments.nodes if kind is not graph.DENSE or parameters.get("dense.enabled", True)]
    groups = [names] if arguments.truth("composed") and names else [[name] for name in names]

    def process(group: list[str], options: list[str], on_exit: Callable[[int], None], respawn: bool) -> Node:
        return Node(
            package=graph.PACKAGE,
            executable=graph.EXECUTABLE,
            exec_name=group[0] if len(group) == 1 else "plumb_nodes",
            namespace=arguments["namespace"],
            arguments=[*group, "--run", str(run.path), *options],
            parameters=[_typed(parameters)],
            remappings=arguments.tf_remappings(),
            output="screen",
            respawn=respawn,
            respawn_delay=graph.RESPAWN_DELAY_S,
            sigterm_timeout=str(ALL_ENDING_S),
            on_exit=lambda event, context: None if context.is_shutdown else on_exit(event.returncode),
        )

    def stage_process(group: list[str]) -> Node:
        return process(group, ["--recorded"] if out else [], lambda status: restarts.allow(group, status), True)

    def on_recorder_exit(status: int) -> None:
        raise NodeError(f"The recorder {in_words(status)}. {run.failure(graph.RECORDER)}")

    processes = [stage_process(group) for group in groups]
    if out is not None:
        options = ["--out", str(out), *(["--recording", arguments.path("bag")] if "bag" in arguments else [])]
        processes.append(process([graph.RECORDER], options, on_recorder_exit, False))
    return processes


def _driver(arguments: Arguments) -> list[ExecuteProcess]:
    """The driver runs where the tracker does."""
    if not arguments.truth("driver") or graph.TRACKER not in arguments.nodes:
        return []
    share_of("realsense2_camera", "ros-$ROS_DISTRO-realsense2-camera, or give driver:=false")
    driver = Node(
        package="realsense2_camera",
        executable="realsense2_camera_node",
        namespace=arguments.camera_namespace,
        name=arguments["camera_name"],
        parameters=[_typed(arguments.driver_parameters())],
        remappings=arguments.tf_remappings(),
        additional_env=graph.roomy_environment(os.environ),
        output="screen",
        respawn=True,
        respawn_delay=graph.RESPAWN_DELAY_S,
    )
    return [driver]


def _player(arguments: Arguments) -> list[ExecuteProcess]:
    """The launch ends with the recording or, if RViz is still open then, with that."""
    options = ["--rate", arguments["rate"], *["--loop"] * arguments.truth("loop")]
    options += [] if arguments.truth("use_imu") else ["--no-imu"]
    options += [f"--calibration={source}" for source in arguments.calibrations]
    options += [f"--{name}={arguments[name]}" for name in ("cameras", "config") if arguments[name]]
    options += [f"--set=topics.wheel={arguments['wheel']}"] if arguments["wheel"] else []
    command = [ExecutableInPackage("plumb-vio", graph.PACKAGE), "play", *options, arguments.path("bag")]

    running = {"player", "rviz"} if arguments.truth("rviz") else {"player"}

    def on_exit(name: str, event: Any, context: Any) -> Shutdown | None:
        if context.is_shutdown:
            return None
        if name == "player" and event.returncode != 0:
            raise InputError(f"The player {in_words(event.returncode)}, for the reason above.")
        running.discard(name)
        return None if running else Shutdown(reason="The recording has ended.")

    player = ExecuteProcess(cmd=command, name="player", output="screen", on_exit=partial(on_exit, "player"))
    return [player, *_rviz(arguments, partial(on_exit, "rviz"))]


def _rviz(arguments: Arguments, on_exit: Any = None) -> list[ExecuteProcess]:
    """The configuration names the default namespace, which is remapped to the one in use."""
    if not arguments.truth("rviz"):
        return []
    share_of("rviz2", "ros-$ROS_DISTRO-rviz2, or give rviz:=false")
    config = share_of(graph.PACKAGE) / "config" / "plumb.rviz"
    displays = yaml.safe_load(config.read_text(encoding="utf-8"))["Visualization Manager"]["Displays"]
    topics = [display["Topic"]["Value"] for display in displays if "Topic" in display]
    remappings = [(topic, arguments.in_namespace(topic.rpartition("/")[2])) for topic in topics]
    viewer = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(config), *(["-f", arguments["map_frame"]] if arguments["map_frame"] else [])],
        remappings=[*remappings, *arguments.tf_remappings()],
        parameters=[{"use_sim_time": arguments.truth("use_sim_time")}],
        on_exit=on_exit,
    )
    return [viewer]


def lasting_folder(out: Path | None) -> Path:
    """It is removed when the launch ends."""
    _FOLDERS.append(new_run_folder(out))
    return Path(_FOLDERS[-1].name)


def share_of(package: str, fix: str = "it") -> Path:
    try:
        return Path(get_package_share_directory(package))
    except PackageNotFoundError:
        raise InputError(f"The ROS package {package} is missing. Install {fix}.") from None


def _typed(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Keeps text from being read as YAML, which would make a number of a serial number."""
    return {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in parameters.items()
    }
