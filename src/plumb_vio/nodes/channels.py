"""The private topics between the nodes, and the records that exist only to travel on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault
from plumb_vio.nodes.codec import Record, decode, encode
from plumb_vio.recordings.topics import info_topic
from plumb_vio.records import Array, Features, Increments, Keyframe, Planes, State
from plumb_vio.structure.shapes import Landmarks, Mesh


@dataclass(frozen=True)
class Setup:
    """The sensors, as the tracker found them."""

    rig: Rig
    imu_topic: str


@dataclass(frozen=True)
class Tracked:
    features: Features
    arrival_ns: int  # when the image arrived, by the wall clock
    is_preview: bool = False  # a keyframe's points, sent ahead of it on live input


@dataclass(frozen=True)
class Estimate:
    """What the smoother made of one frame."""

    frame_stamp_ns: int
    state: State | None
    keyframe: Keyframe | None
    time_jumps: int  # what was drawn before the last one no longer belongs to this world


@dataclass(frozen=True)
class Anchor:
    """The frame that odometry is given for, and the latest state, from which a restarted smoother goes on."""

    child_frame: str
    body_T_child: Array
    state: State | None


@dataclass(frozen=True)
class Scene:
    mesh: Mesh
    planes: Planes
    landmarks: Landmarks


@dataclass(frozen=True)
class Report:
    """A node's progress, by which a player paces itself, and its faults since the last report."""

    node: str
    is_ready: bool
    taken: int  # inputs dealt with, the shed ones included
    given: int
    cpu_s: float  # in its stage
    faults: tuple[Fault, ...]


def latched(depth: int) -> QoSProfile:
    """Reliable, with the last messages kept for a subscriber that is discovered late."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@dataclass(frozen=True)
class Channel(Generic[Record]):
    topic: str  # the leading underscore hides it from `ros2 topic list`
    kind: type[Record]
    depth: int

    def sender(self, node: Node) -> Callable[[Record], None]:
        publisher = node.create_publisher(PointCloud2, self.topic, latched(self.depth))
        return lambda record: publisher.publish(encode(record))

    def listen(self, node: Node, callback: Callable[[Record], None]) -> None:
        node.create_subscription(
            PointCloud2, self.topic, lambda cloud: callback(decode(self.kind, cloud)), latched(self.depth)
        )


PLANE_LABELS = "plane_labels"  # public: images from a segmentation network
SETUP = Channel("_setup", Setup, 1)
INCREMENTS = Channel("_increments", Increments, 500)
ANCHOR = Channel("_anchor", Anchor, 1)
FEATURES = Channel("_features", Tracked, 30)
ESTIMATES = Channel("_estimates", Estimate, 30)
PLANES = Channel("_planes", Planes, 5)
SCENE = Channel("_scene", Scene, 1)  # sent to each new subscriber
REPORTS = Channel("_reports", Report, 100)


def played_calibration(left_topic: str) -> Channel[Calibration]:
    """Where `play` offers a recording's calibration, which CameraInfo could not hold whole."""
    return Channel(info_topic(left_topic).rpartition("/")[0] + "/_calibration", Calibration, 1)
