"""The description of `nav2.launch.py`. Plumb VIO takes the place of Nav2's map server and AMCL."""

from pathlib import Path
from typing import Any

import yaml
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription, OpaqueFunction
from launch.launch_description import LaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch_ros.actions import Node

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch import graph
from plumb_vio.nodes.launch.arguments import Arguments
from plumb_vio.nodes.launch.descriptions import lasting_folder, share_of
from plumb_vio.nodes.launch.overlay import overlaid

_ARGUMENTS = {
    "robot_params": ("", "Your robot's Nav2 parameters. Empty takes nav2_bringup's, which are a TurtleBot's."),
    "lidar": ("true", "Whether the robot has a /scan. Without one, the costmaps know only Plumb VIO's grid."),
    "plumb_namespace": (graph.NAMESPACE, "The namespace of Plumb VIO's nodes."),
    "use_sim_time": ("false", "Whether ROS time follows /clock."),
}


def description() -> LaunchDescription:
    declarations = [DeclareLaunchArgument(name, default_value=d, description=t) for name, (d, t) in _ARGUMENTS.items()]
    return LaunchDescription([*declarations, OpaqueFunction(function=_actions)])


def _actions(context: Any) -> list[Node]:
    arguments = Arguments({name: context.launch_configurations[name] for name in _ARGUMENTS})
    bringup = share_of("nav2_bringup", "ros-$ROS_DISTRO-nav2-bringup")
    config = share_of(graph.PACKAGE) / "config"
    own = Path(arguments.path("robot_params")) if arguments["robot_params"] else bringup / "params/nav2_params.yaml"
    overlays = [config / "nav2_overlay.yaml", *([] if arguments.truth("lidar") else [config / "nav2_no_lidar.yaml"])]
    merged = lasting_folder(None) / "nav2_params.yaml"
    merged.write_text(yaml.safe_dump(overlaid(own, overlays, arguments["plumb_namespace"])), encoding="utf-8")
    navigation = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(str(bringup / "launch/navigation_launch.py")),
        launch_arguments=[("params_file", str(merged)), ("use_sim_time", arguments["use_sim_time"])],
    )

    def on_exit(event: Any, context: Any) -> IncludeLaunchDescription | None:
        if context.is_shutdown:
            return None
        if event.returncode != 0:
            raise InputError("Nav2 was not started, since the wait for Plumb VIO failed for the reason above.")
        return navigation

    namespace = arguments["plumb_namespace"]
    options = {"package": graph.PACKAGE, "executable": graph.EXECUTABLE, "exec_name": "wait", "output": "screen"}
    return [Node(namespace=namespace, arguments=["wait"], on_exit=on_exit, **options)]
