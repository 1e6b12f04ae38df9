"""A stand-in for the RealSense driver, for trying the graph without a camera.

    plumb-vio simulate walk --rig d435i --motion walk
    python -m plumb_vio.nodes.stand_in walk

It publishes a recording with the driver's topics, frames and QoS, stamped by the wall clock, with the IMU in bursts.
A time offset, depth and the projector's dots are options of the simulator. Depth beside one camera goes out as that
of the colour camera.
"""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import Pose, TransformStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.rotations import pose
from plumb_vio.nodes.displays.odometry import fill_pose
from plumb_vio.nodes.displays.tf import place
from plumb_vio.nodes.playback.player import Pace, Sample, SensorPublishers, timeline
from plumb_vio.nodes.transport.channels import latched
from plumb_vio.nodes.transport.runtime import HAS_TF, NO_LOG_FILES, ros_node, ros_time
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.depth import millimetres
from plumb_vio.recordings.messages import layout_for
from plumb_vio.recordings.topics import Topics
from plumb_vio.records import Array, Frame, ImuSamples

PREFIX = "/camera/camera"
BURST_NS = 16_000_000  # gyro samples wait for the next one of the accelerometer, at 63 Hz
IMAGE_DELAY_NS = 20_000_000  # exposure, read-out and USB
_LINK_T_OPTICAL = pose(np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]]), np.zeros(3))


class StandIn:
    def __init__(self, node: Node, rig: Rig, prefix: str = PREFIX, best_effort: bool = False) -> None:
        real = layout_for("d435i", rig)
        imu, depth, *images = (
            topic.replace(PREFIX, prefix) for topic in (real.topics.imu, real.topics.depth, *real.topics.images)
        )
        layout = replace(real, topics=Topics(tuple(images), imu, depth))
        reliability = ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        self.sensors = SensorPublishers(
            node, layout, QoSProfile(depth=10, reliability=reliability), qos_profile_sensor_data
        )
        self._infos = [
            (node.create_publisher(CameraInfo, topic, 10), _camera_info(rig, index, layout.image_frames[0]))
            for index, topic in enumerate(layout.topics.infos)
        ]
        if HAS_TF:
            from tf2_msgs.msg import TFMessage

            node.create_publisher(TFMessage, "/tf_static", latched(1)).publish(TFMessage(transforms=_tree(rig)))

    def send(self, item: Sample | Frame) -> None:
        self.sensors.send(item)
        if isinstance(item, Frame):
            for publisher, info in self._infos:
                if publisher.get_subscription_count():
                    info.header.stamp = ros_time(item.stamp_ns)
                    publisher.publish(info)


def as_driver(stream: Iterable[ImuSamples | Frame], shift_ns: int) -> Iterator[tuple[int, Sample | Frame]]:
    """Each message with its stamp shifted and its depth in millimetres, and when the driver would send it."""
    for due_ns, item in timeline(stream, IMAGE_DELAY_NS):
        if isinstance(item, Sample):
            due_ns += -due_ns % BURST_NS
        elif item.depth is not None:
            item = replace(item, depth=millimetres(item.depth))
        yield due_ns + shift_ns, replace(item, stamp_ns=item.stamp_ns + shift_ns)


def _camera_info(rig: Rig, index: int, left_frame: str) -> CameraInfo:
    """The right one names the left frame, and has the baseline."""
    camera = rig.cameras[index]
    fx, fy, cx, cy = camera.intrinsics
    k = np.array([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
    p = np.c_[k, [fx * rig.right_T_left[0, 3] * index, 0.0, 0.0]]
    matrices = {"d": [0.0] * 5, "k": k.ravel(), "r": np.eye(3).ravel(), "p": p.ravel()}
    info = CameraInfo(height=camera.height, width=camera.width, distortion_model="plumb_bob", **matrices)
    info.header.frame_id = left_frame
    return info


def _tree(rig: Rig) -> list[TransformStamped]:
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
    return [static_transform(f"camera_{parent}", f"camera_{child}", matrix) for parent, child, matrix in links]


def static_transform(parent: str, child: str, parent_T_child: Array) -> TransformStamped:
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id = parent
    place(message, fill_pose(Pose(), parent_T_child))
    return message


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording")
    parser.add_argument("--prefix", default=PREFIX, help="drivers before 4.55.1 use /camera")
    parser.add_argument("--best-effort", action="store_true", help="for the images; the IMU always is")
    parser.add_argument("--rate", type=float, default=1.0, help="times real time")
    own = argv.index("--ros-args") if "--ros-args" in argv else len(argv)
    args = parser.parse_args(argv[:own])
    recording = open_recording(args.recording)
    with (
        ros_node("camera", argv[own:] or NO_LOG_FILES, is_bulky=True, namespace="camera") as node,
        suppress(KeyboardInterrupt),
    ):
        driver, pace = StandIn(node, recording.rig, args.prefix, args.best_effort), Pace(args.rate)
        for due_ns, item in as_driver(recording.stream(), time.time_ns() - recording.first_stamp_ns):
            time.sleep(pace.wait_s(due_ns))
            driver.send(item)


if __name__ == "__main__":
    main(sys.argv[1:])
