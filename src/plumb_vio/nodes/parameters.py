"""The settings as described, read-only ROS parameters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from plumb_vio.calibration.rig import Rig
from plumb_vio.calibration.sources import load_calibration
from plumb_vio.errors import InputError
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import entries, flatten, from_flat, load_settings

_OF_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


@dataclass(frozen=True)
class Parameters:
    settings: Settings
    calibration: tuple[str, ...]
    cameras: str | None
    use_imu: bool
    dense_fallback: bool = False

    def with_fallback(self, settings: Settings, rig: Rig) -> Settings:
        """With `dense.stereo` on, if that is asked for where a stereo rig has no depth."""
        if not (self.dense_fallback and rig.is_stereo and not rig.has_depth):
            return settings
        return settings.model_copy(update={"dense": settings.dense.model_copy(update={"stereo": True})})


def read_parameters(node: Node) -> Parameters:
    """The node must have declared its overrides by itself, so that a misspelt one can be refused here."""
    given = {
        name: each.value for name, each in node.get_parameters_by_prefix("").items() if not name.startswith(_OF_ROS)
    }
    for name in given:
        node.undeclare_parameter(name)
    config = given.pop("config", "")
    cameras = given.pop("cameras", "")
    sources = given.pop("calibration", "")
    calibration = tuple(str(source) for source in (sources if isinstance(sources, list) else [sources]) if source)
    if cameras not in ("", "stereo", "rgbd", "mono"):
        raise InputError(f"The parameter cameras is {cameras!r}. Give stereo, rgbd or mono, or leave it out.")
    use_imu = _switch(given, "use_imu", True)
    dense_fallback = _switch(given, "dense_fallback", False)
    settings = from_flat(flatten(load_settings(Path(str(config)).expanduser() if config else None)) | given)
    load_calibration(calibration)  # a wrong file is said at once, not when the camera appears

    _declare(node, "config", config, "A YAML file of settings. The other parameters win over it.")
    _declare(node, "calibration", list(calibration) or "", "Files, folders or presets, over CameraInfo and TF.")
    _declare(node, "cameras", cameras, "Which cameras to use. Empty means all.", "stereo, rgbd, mono")
    _declare(node, "use_imu", use_imu, "Whether to use an IMU. If so, the nodes wait for one.")
    _declare(node, "dense_fallback", dense_fallback, "Whether a stereo rig without depth gets dense.stereo.")
    values = flatten(settings)
    for entry in entries():
        _declare(node, entry.key, values[entry.key], entry.description, entry.limits)
    return Parameters(settings, calibration, cameras or None, use_imu, dense_fallback)


def _switch(given: dict[str, Any], name: str, default: bool) -> bool:
    if not isinstance(value := given.pop(name, default), bool):
        raise InputError(f"The parameter {name} is {value!r}. Give true or false.")
    return value


def _declare(node: Node, name: str, value: Any, description: str, limits: str = "") -> None:
    descriptor = ParameterDescriptor(description=description, additional_constraints=limits, read_only=True)
    node.declare_parameter(name, "" if value is None else value, descriptor, ignore_override=True)
