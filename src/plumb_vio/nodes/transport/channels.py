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
from plumb_vio.nodes.transport.codec import Record, decode, encode
from plumb_vio.recordings.topics import Topics, info_topic
from plumb_vio.records import Array, Correction, Features, Increments, Keyframe, Planes, State


@dataclass(frozen=True)
class Setup:
    """The sensors, as the tracker found them."""

    rig: Rig
    topics: Topics
    types: tuple[str, ...]  # of `topics.sensors`
    is_played: bool = False  # by `play` or `replay`, which give a frame's depth its stamp
    depth_unit_m: float = 0.0
    camera_frame: str = ""  # the left images' frame, where that is the body's

    def type_of(self, topic: str) -> str:
        return self.types[self.topics.sensors.index(topic)]


@dataclass(frozen=True)
class Played:
    """What a player says of its recording, which CameraInfo could not hold whole."""

    calibration: Calibration
    has_imu: bool
    has_depth: bool


@dataclass(frozen=True)
class Tracked:
    number: int  # of the frame. Unlike its stamp, it only ever rises
    features: Features
    arrival_ns: int  # when the image arrived, by the wall clock
    is_preview: bool = False  # a keyframe's points, sent ahead of it on live input


@dataclass(frozen=True)
class Estimate:
    """What the smoother made of one frame."""

    number: int
    frame_stamp_ns: int
    state: State | None
    keyframe: Keyframe | None
    time_jumps: int  # what was drawn before the last one no longer belongs to this world


@dataclass(frozen=True)
class Refinement:
    """What the smoother has learnt that helps the tracker."""

    rig: Rig
    gyro_bias: Array


@dataclass(frozen=True)
class Anchor:
    """The frame that odometry is given for, and the latest state, from which a restarted smoother goes on."""

    child_frame: str
    body_T_child: Array
    state: State | None
    resets: int  # so far, as the last keyframe had them


@dataclass(frozen=True)
class MapOffset:
    map_T_world: Array | None  # as it is now. None until the rig has been located in a loaded map


@dataclass(frozen=True)
class KeyframeParcel:
    number: int
    shed: int  # parcels since the last
    left: Array
    features: Features


@dataclass(frozen=True)
class DepthParcel:
    """The camera's messages, serialized as they came, so that the tracker need not read them."""

    number: int
    shed: int
    left: bytes
    depth: bytes | None


@dataclass(frozen=True)
class Request:
    """For the next parcel."""

    is_first: bool = False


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

    @property
    def requests(self) -> "Channel[Request]":
        return Channel(f"{self.topic}_requests", Request, 1)

    def sender(self, node: Node, named_by: Node | None = None) -> Callable[[Record], None]:
        topic = named_by.resolve_topic_name(self.topic) if named_by else self.topic
        publisher = node.create_publisher(PointCloud2, topic, latched(self.depth))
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
REFINEMENTS = Channel("_refinements", Refinement, 1)
PLANES = Channel("_planes", Planes, 5)
KEYFRAME_IMAGES = Channel("_keyframe_images", KeyframeParcel, 2)
DEPTH_IMAGES = Channel("_depth_images", DepthParcel, 2)
CORRECTIONS = Channel("_corrections", Correction, 1)
MAP_OFFSET = Channel("_map_offset", MapOffset, 1)
REPORTS = Channel("_reports", Report, 100)


def played_calibration(left_topic: str) -> Channel[Played]:
    return Channel(info_topic(left_topic).rpartition("/")[0] + "/_calibration", Played, 1)
