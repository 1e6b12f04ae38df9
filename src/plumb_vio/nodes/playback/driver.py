"""The topics and frames of the RealSense driver (realsense2_camera 4.56), for the stand-in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Imu

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import pose
from plumb_vio.nodes.displays.tf import link
from plumb_vio.nodes.playback.player import Message, Sample, SensorPublishers
from plumb_vio.nodes.transport.runtime import HAS_TF, latched, ros_time
from plumb_vio.recordings.messages import Layout, layout_for
from plumb_vio.recordings.topics import Topics
from plumb_vio.records import Array, Frame

PREFIX = "/camera/camera"
WHEEL_TOPIC = "/wheel/odometry"
ACCEL_RATES_HZ = {"bmi055": (63, 250), "bmi085": (100, 200, 400)}  # the first is the default
TRANSPORTS = ("compressed", "compressedDepth", "zstd")  # those of image_transport_plugins that are CompressedImage
_LINK_T_OPTICAL = pose(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]), np.zeros(3))


@dataclass(frozen=True)
class DriverOptions:
    name: str = "camera"  # the first word of the frames
    streams: frozenset[str] = frozenset(("left", "right", "depth", "imu"))
    best_effort: bool = False
    has_udev_rules: bool = True  # without them the driver offers the IMU, but fails before it sends that or /tf_static


class StandIn:
    def __init__(self, node: Node, rig: Rig, prefix: str = PREFIX, options: DriverOptions | None = None) -> None:
        self._node = node
        self._link_T_body = _LINK_T_OPTICAL @ np.linalg.inv(rig.body_T_cameras[0])
        self._options = options = options or DriverOptions()
        layout = _layout(rig, prefix, options)
        topics = layout.topics
        reliability = ReliabilityPolicy.BEST_EFFORT if options.best_effort else ReliabilityPolicy.RELIABLE
        image_qos = QoSProfile(depth=1, reliability=reliability)  # as Fast DDS's system default
        self.sensors = SensorPublishers(node, layout, image_qos, qos_profile_sensor_data)
        self._infos = [
            (node.create_publisher(CameraInfo, topic, 10), _camera_info(rig, index, layout.image_frames[0]))
            for index, topic in enumerate(topics.infos)
        ]
        # These are offered and stay empty here. A node that took one for a sensor would never start.
        for topic in filter(None, (*topics.images, topics.depth)):
            for transport in TRANSPORTS:
                node.create_publisher(CompressedImage, f"{topic}/{transport}", image_qos)
        for half in ("gyro", "accel") if topics.imu else ():
            node.create_publisher(Imu, f"{prefix}/{half}/sample", qos_profile_sensor_data)
        if options.has_udev_rules or not topics.imu:
            self._send_static(_tree(rig, options.name))
        else:
            node.get_logger().error("The IMU cannot be opened: Permission denied.")

    def mount(self, base_T_link: Array, base: str = "base_link") -> None:
        """What robot_state_publisher would send, from a publisher of its own."""
        self._send_static([link(base, f"{self._options.name}_link", base_T_link)])

    def add_wheels(self, body_T_base: Array) -> None:
        """What a robot's base would send: wheel odometry, and where the camera is on it."""
        self.sensors.add_wheels(self._node, WHEEL_TOPIC)
        self.mount(np.linalg.inv(self._link_T_body @ body_T_base))

    def send(self, item: Message) -> None:
        if isinstance(item, Sample):
            if self.sensors.imu and self._options.has_udev_rules:
                self.sensors.send(item)
            return
        self.sensors.send(item)
        if not isinstance(item, Frame):
            return
        for publisher, info in self._infos:
            if publisher.get_subscription_count():
                info.header.stamp = ros_time(item.stamp_ns)
                publisher.publish(info)

    def _send_static(self, transforms: list[TransformStamped]) -> None:
        if HAS_TF:
            from tf2_msgs.msg import TFMessage

            self._node.create_publisher(TFMessage, "/tf_static", latched(1)).publish(TFMessage(transforms=transforms))


def _layout(rig: Rig, prefix: str, options: DriverOptions) -> Layout:
    real = layout_for("d435i", rig)

    def topic(name: str, stream: str) -> str:
        return name.replace(PREFIX, prefix) if stream in options.streams else ""

    def frame(name: str) -> str:
        return name.replace("camera", options.name, 1)

    images = tuple(filter(None, map(topic, real.topics.images, ("left", "right")))) if "left" in options.streams else ()
    topics = Topics(images, topic(real.topics.imu, "imu"), topic(real.topics.depth, "depth"))
    frames = tuple(map(frame, real.image_frames))
    return replace(real, topics=topics, image_frames=frames, imu_frame=frame(real.imu_frame))


def _camera_info(rig: Rig, index: int, left_frame: str) -> CameraInfo:
    """The right one names the left frame, and has the baseline."""
    camera = rig.cameras[index]
    fx, fy, cx, cy = camera.intrinsics
    k = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    p = np.c_[k, [fx * rig.right_T_left[0, 3] if index else 0.0, 0.0, 0.0]]
    matrices: dict[str, Any] = {"d": [0.0] * 5, "k": k.ravel(), "r": np.eye(3).ravel(), "p": p.ravel()}
    info = CameraInfo(height=camera.height, width=camera.width, distortion_model="plumb_bob", **matrices)
    info.header.frame_id = left_frame
    return info


def _tree(rig: Rig, name: str) -> list[TransformStamped]:
    """camera_link is at the left imager. Each stream has a frame with x forward, and below it an optical one."""
    link_T_body = _LINK_T_OPTICAL @ np.linalg.inv(rig.body_T_cameras[0])
    streams = ("gyro", "color") if rig.mode == "rgbd" else ("gyro", "infra1", "infra2")
    mounts = dict(zip(streams, (np.eye(4), *rig.body_T_cameras), strict=False))
    links = [("gyro_frame", "imu_frame", np.eye(4)), ("imu_frame", "imu_optical_frame", _LINK_T_OPTICAL)]
    for stream, body_T_optical in mounts.items():
        links.append(("link", f"{stream}_frame", link_T_body @ body_T_optical @ _LINK_T_OPTICAL.T))
        links.append((f"{stream}_frame", f"{stream}_optical_frame", _LINK_T_OPTICAL))
    links.append(("link", "aligned_depth_to_infra1_frame", np.eye(4)))
    links.append(("aligned_depth_to_infra1_frame", "infra1_optical_frame", _LINK_T_OPTICAL))  # its second parent
    return [link(f"{name}_{parent}", f"{name}_{child}", matrix) for parent, child, matrix in links]
