"""The launch files' arguments, and the parameters that they stand for. It needs only the standard library."""

from pathlib import Path
from typing import Any

from plumb_vio.errors import InputError
from plumb_vio.nodes.launch import graph

_INPUTS = ("left", "right", "depth", "imu")

# Each argument's default and description.
COMMON: dict[str, tuple[Any, str]] = {
    "rviz": ("false", "Whether to open RViz."),
    "namespace": (graph.NAMESPACE, "Of the nodes and their topics."),
    "config": ("", "A YAML file of settings."),
    "calibration": ("", "Kalibr, OpenVINS or ASL files or folders, or a preset; commas between several."),
    "cameras": ("", "stereo, rgbd or mono. Empty uses all."),
    "use_imu": ("true", "Whether to use an IMU."),
    "out": ("", "A folder for the files of a run, which are written at the end."),
    "load_map": ("", "A map.plumb to localize in: the setting map.load."),
    "initial_pose": ("", "Where the robot starts in that map, as 'x y yaw': the setting map.initial_pose."),
    "extend_map": ("", "Whether to add to the loaded map: the setting map.extend."),
    "save_map": ("", "Where the map is saved: the setting map.save."),
    "dense": ("", "Whether to build a dense map. Empty does where there is depth; true also from a stereo pair."),
    "wheel": ("", "A nav_msgs/Odometry topic of the wheels: the setting topics.wheel."),
    "nodes": ("all", f"Which nodes run on this host: all, or some of {','.join(graph.NODES)}."),
    "composed": ("false", "Whether the nodes share one process."),
    "base_frame": ("", "The setting frames.base."),
    "odom_frame": ("", "The setting frames.odom."),
    "map_frame": ("", "The setting frames.map."),
    "publish_tf": ("", "The setting frames.publish_tf."),
    "publish_odom_tf": ("", "False sends only map to odom: the setting frames.publish_odom_tf."),
    "planar": ("", "Whether TF has no height, roll and pitch: the setting frames.planar."),
    "tf_namespace": ("", "Use /NAME/tf, tf_static and initialpose, as Nav2 does for one of several robots."),
    "use_sim_time": ("false", "Whether ROS time follows /clock."),
}
VIO: dict[str, tuple[Any, str]] = {name: ("", f"The setting topics.{name}. Empty finds the topic.") for name in _INPUTS}
D435I: dict[str, tuple[Any, str]] = {
    "driver": ("true", "Whether to start the driver. Give false if it runs already."),
    "serial_no": ("", "Which camera, where there are several."),
    "camera_name": ("camera", "The driver's node, and the first word of its frames."),
    "camera_namespace": ("", "The driver's namespace. Empty means camera, or the argument namespace if that is given."),
    "accel_fps": ("250", "250 for a camera with a BMI055. With a BMI085, the driver calls that invalid: give 200."),
    "cameras": ("stereo", "stereo or mono for the infrared cameras, or rgbd for colour and depth."),
    "dense": ("", "Whether to stream depth, and build a dense map from it. Empty only publishes a loaded map's."),
}
EUROC: dict[str, tuple[Any, str]] = {
    "bag": (None, "A EuRoC bag, folder or zip as downloaded, or any other recording."),
    "rate": ("1.0", "Times real time."),
    "loop": ("false", "Whether to start again at the end."),
    "use_sim_time": ("true", COMMON["use_sim_time"][1]),
}

# The settings that arguments stand for.
_TEXTS = {
    **{f"{name}_frame": f"frames.{name}" for name in ("base", "odom", "map")},
    **{name: f"topics.{name}" for name in _INPUTS},
    "wheel": "topics.wheel",
    "initial_pose": "map.initial_pose",
}
_PATHS = {"load_map": "map.load", "save_map": "map.save"}
_SWITCHES = {
    **{name: f"frames.{name}" for name in ("publish_tf", "publish_odom_tf", "planar")},
    "extend_map": "map.extend",
    "dense": "dense.enabled",
}
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


class Arguments(dict[str, str]):
    @property
    def nodes(self) -> list[graph.NodeKind]:
        return graph.chosen_nodes(self["nodes"])

    @property
    def calibrations(self) -> list[str]:
        return [source.strip() for source in self["calibration"].split(",") if source.strip()]

    @property
    def camera_namespace(self) -> str:
        """Robots that differ in their namespace get drivers that do too."""
        own = self["namespace"].strip("/")
        return self["camera_namespace"].strip("/") or ("camera" if own in ("", graph.NAMESPACE) else own)

    def path(self, name: str) -> str:
        return str(Path(self[name]).expanduser().absolute())

    def truth(self, name: str) -> bool:
        if self[name].lower() not in _TRUTHS:
            raise InputError(f"The argument {name} is {self[name]!r}. Give true or false.")
        return _TRUTHS[self[name].lower()]

    def in_namespace(self, topic: str) -> str:
        return f"/{self['namespace'].strip('/')}".rstrip("/") + f"/{topic}"

    def tf_remappings(self) -> list[tuple[str, str]]:
        namespace = self["tf_namespace"].strip("/")
        return [(topic, f"/{namespace}{topic}") for topic in ("/tf", "/tf_static", "/initialpose") if namespace]

    def node_parameters(self) -> dict[str, Any]:
        settings: dict[str, Any] = {key: self[name] for name, key in _TEXTS.items() if self.get(name)}
        settings |= {key: self.path(name) for name, key in _PATHS.items() if self[name]}
        settings |= {key: self.truth(name) for name, key in _SWITCHES.items() if self[name]}
        if settings.get("dense.enabled") and self["cameras"] == "mono":
            raise InputError("dense:=true needs depth, which cameras:=mono leaves out. Give cameras:=stereo or rgbd.")
        if settings.get("dense.enabled"):
            settings["dense_fallback"] = True
        elif "driver" in self and not self["dense"] and not self["load_map"]:
            settings["dense.enabled"] = False
        if "driver" in self and (self.truth("driver") or self["camera_namespace"]):  # never another robot's camera
            settings["topics.namespace"] = f"/{self.camera_namespace}"
        if self["out"]:
            settings.setdefault("map.save", str(Path(self.path("out")) / "map.plumb"))
        parameters = graph.node_parameters(
            settings, self.calibrations, self["cameras"], self.truth("use_imu"), self["config"]
        )
        return parameters | {"use_sim_time": self.truth("use_sim_time")}

    def driver_parameters(self) -> dict[str, Any]:
        """For the RealSense driver. The projector's dots would be tracked in infrared, but not in colour."""
        if not self["accel_fps"].isdecimal():
            raise InputError(f"The argument accel_fps is {self['accel_fps']!r}. Give 250 or 200.")
        is_rgbd = self["cameras"] == "rgbd"
        is_dense = bool(self["dense"]) and self.truth("dense")
        return {
            "camera_name": self["camera_name"],
            **({"serial_no": self["serial_no"]} if self["serial_no"] else {}),
            "enable_color": is_rgbd,
            "enable_depth": is_rgbd or is_dense,
            "align_depth.enable": is_rgbd,
            "enable_infra": False,
            **dict.fromkeys(("enable_infra1", "enable_infra2"), not is_rgbd),
            **dict.fromkeys(("enable_gyro", "enable_accel"), self.truth("use_imu")),
            "enable_sync": True,
            "gyro_fps": 200,
            "accel_fps": int(self["accel_fps"]),
            "unite_imu_method": 2,
            **dict.fromkeys(("depth_module.infra_profile", "depth_module.depth_profile"), "848x480x30"),
            "rgb_camera.color_profile": "848x480x30",
            "depth_module.emitter_enabled": int(is_rgbd),
        }
