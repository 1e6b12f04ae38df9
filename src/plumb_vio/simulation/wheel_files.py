"""Simulated wheels as an ASL sensor folder, and as the messages of a ROS 2 bag."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from plumb_vio.recordings.bagfile import message_types
from plumb_vio.recordings.messages import Entry
from plumb_vio.simulation.wheels import RATE_HZ, Wheels

WHEEL_TOPIC = "/wheel/odometry"
_BASE_FRAME = "base_link"


def write_wheel_folder(folder: Path, wheels: Wheels) -> None:
    folder.mkdir()
    rows = zip(wheels.stamps_ns.tolist(), wheels.speeds.tolist(), wheels.yaw_rates.tolist(), strict=True)
    lines = [f"{stamp_ns},{speed:.9g},{yaw_rate:.9g}\n" for stamp_ns, speed, yaw_rate in rows]
    (folder / "data.csv").write_text("#timestamp [ns],speed [m s^-1],yaw_rate [rad s^-1]\n" + "".join(lines))
    matrix = {"cols": 4, "rows": 4, "data": wheels.body_T_base.ravel().tolist()}
    sensor = {"sensor_type": "wheel", "T_BS": matrix, "rate_hz": RATE_HZ}
    (folder / "sensor.yaml").write_text(yaml.safe_dump(sensor, default_flow_style=None, sort_keys=False))


def wheel_messages(wheels: Wheels, imu_frame: str) -> Iterator[Entry]:
    """Where the IMU is on the base, then nav_msgs/Odometry whose pose is dead-reckoned from its twist."""
    types = message_types(False).types

    def geometry(kind: str, *fields: Any) -> Any:
        return types[f"geometry_msgs/msg/{kind}"](*fields)

    def header(stamp_ns: int, frame: str) -> Any:
        return types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9)), frame)

    stamps_ns = wheels.stamps_ns.tolist()
    base_T_body = np.linalg.inv(wheels.body_T_base)
    rotation = geometry("Quaternion", *Rotation.from_matrix(base_T_body[:3, :3]).as_quat())
    mount = geometry("Transform", geometry("Vector3", *base_T_body[:3, 3]), rotation)
    link = geometry("TransformStamped", header(stamps_ns[0], _BASE_FRAME), imu_frame, mount)
    yield "/tf_static", stamps_ns[0], types["tf2_msgs/msg/TFMessage"]([link])

    yaws = np.cumsum(wheels.yaw_rates) / RATE_HZ
    places = np.cumsum(wheels.speeds / RATE_HZ * np.exp(1j * (yaws - wheels.yaw_rates / RATE_HZ / 2)))
    unknown = np.zeros(36)
    for stamp_ns, place, yaw, speed, rate in zip(stamps_ns, places, yaws, wheels.speeds, wheels.yaw_rates, strict=True):
        heading = geometry("Quaternion", 0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2))
        pose = geometry("Pose", geometry("Point", place.real, place.imag, 0.0), heading)
        twist = geometry("Twist", geometry("Vector3", speed, 0.0, 0.0), geometry("Vector3", 0.0, 0.0, rate))
        parts = geometry("PoseWithCovariance", pose, unknown), geometry("TwistWithCovariance", twist, unknown)
        yield WHEEL_TOPIC, stamp_ns, types["nav_msgs/msg/Odometry"](header(stamp_ns, "odom"), _BASE_FRAME, *parts)
