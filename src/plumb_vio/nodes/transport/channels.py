"""The private topics between the nodes, and the records that exist only to travel on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic

from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault
from plumb_vio.nodes.launch.graph import DENSE, LOOPS, MESH, PREINTEGRATOR, SMOOTHER, TRACKER, NodeKind
from plumb_vio.nodes.transport.codec import Record, Serialized, decode, encode
from plumb_vio.nodes.transport.intraprocess import COMPOSITION
from plumb_vio.nodes.transport.runtime import latched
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
    body_frame: str = ""  # the IMU's or, without one, the left images'. Empty until a message has named it
    origins: dict[str, str] = field(default_factory=dict)  # where each part of the calibration came from
    wheel_topic: str = ""  # of a played recording
    body_T_wheels: Array | None = None  # likewise

    def type_of(self, topic: str) -> str:
        return self.types[self.topics.sensors.index(topic)]


@dataclass(frozen=True)
class Played:
    """What a player says of its recording, which CameraInfo could not hold whole."""

    calibration: Calibration
    has_imu: bool
    has_depth: bool
    wheel_topic: str = ""
    left_T_wheels: Array | None = None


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
    is_behind: bool  # frames are queueing for the smoother


@dataclass(frozen=True)
class BaseState:
    """The frame that odometry is given for, and the latest state, from which a restarted smoother goes on."""

    child_frame: str
    body_T_child: Array
    is_base: bool  # TF links `frames.base` to the body, and the child is that frame
    state: State | None
    resets: int  # so far, as the last keyframe had them
    map_T_world: Array | None = None  # as last sent on /tf, from which a restarted loop closer goes on
    body_frame: str = ""


@dataclass(frozen=True)
class MapState:
    """All that the other mapping nodes follow, on one topic so that it comes in order."""

    correction: Correction
    loaded: str = ""  # the map's file
    load_id: int = 0  # changes when the loop closer has loaded a map other than that of its settings
    is_paused: bool = False
    parts_folder: str = ""  # into which each is asked to write its part of the map
    is_resumed: bool = False  # `loaded` is this run's own map, as saved before the loop closer died


@dataclass(frozen=True)
class MapOffset:
    """How the smoother's world lies in the map now. Both covariances are 6x6, of the body's rotation and position."""

    map_T_world: Array | None  # None while the rig's place in a loaded map is not known
    covariance: Array | None = None  # in the map
    odometry_covariance: Array | None = None  # in the world, at the same instant


@dataclass(frozen=True)
class KeyframeImage:
    number: int
    shed: int  # images since the last
    left: Array
    features: Features


@dataclass(frozen=True)
class DepthImages:
    """The camera's messages as they came, so that the tracker need not read them."""

    number: int
    shed: int
    left: Serialized
    depth: Serialized | None = None
    right: Serialized | None = None  # where depth comes from the stereo pair
    depth_warp: Array | None = None  # as in `Features`


@dataclass(frozen=True)
class Request:
    """For the next image."""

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


@dataclass(frozen=True)
class Channel(Generic[Record]):
    """Between composed nodes a record passes by reference, and goes over DDS only for those outside."""

    topic: str  # the leading underscore hides it from `ros2 topic list`
    kind: type[Record]
    depth: int
    source: NodeKind | None = None  # the one node that sends it

    @property
    def is_local(self) -> bool:
        return self.source is not None and self.source.name in COMPOSITION.members

    def sender(self, node: Node, named_by: Node | None = None) -> Callable[[Record], None]:
        topic = named_by.resolve_topic_name(self.topic) if named_by else self.topic
        publisher = node.create_publisher(PointCloud2, topic, latched(self.depth))
        if not self.is_local:
            return lambda record: publisher.publish(encode(record))
        local = COMPOSITION.topic(self.topic, self.depth)
        is_state = self.depth == 1  # which a subscriber that comes later needs too

        def send(record: Record) -> None:
            local.publish(record)
            if is_state or publisher.get_subscription_count():
                publisher.publish(encode(record))

        return send

    def listen(self, node: Node, callback: Callable[[Record], None]) -> None:
        if self.is_local:
            COMPOSITION.topic(self.topic, self.depth).subscribe(node, callback)
            return
        node.create_subscription(
            PointCloud2, self.topic, lambda cloud: callback(decode(self.kind, cloud)), latched(self.depth)
        )


PLANE_LABELS = "plane_labels"  # public: images from a segmentation network
SETUP = Channel("_setup", Setup, 1, TRACKER)
INCREMENTS = Channel("_increments", Increments, 500, PREINTEGRATOR)
BASE_STATE = Channel("_base_state", BaseState, 1, PREINTEGRATOR)
FEATURES = Channel("_features", Tracked, 30, TRACKER)
ESTIMATES = Channel("_estimates", Estimate, 30, SMOOTHER)
REFINEMENTS = Channel("_refinements", Refinement, 2, SMOOTHER)
PLANES = Channel("_planes", Planes, 5, MESH)
KEYFRAME_IMAGES = Channel("_keyframe_images", KeyframeImage, 2, TRACKER)
KEYFRAME_REQUESTS = Channel("_keyframe_images_requests", Request, 2, LOOPS)
DEPTH_IMAGES = Channel("_depth_images", DepthImages, 2, TRACKER)
DEPTH_REQUESTS = Channel("_depth_images_requests", Request, 2, DENSE)
MAP_STATE = Channel("_map_state", MapState, 1, LOOPS)
MAP_PLANES = Channel("_map_planes", Planes, 2, MESH)
MAP_OFFSET = Channel("_map_offset", MapOffset, 1, LOOPS)
REPORTS = Channel("_reports", Report, 100)


def played_calibration(left_topic: str) -> Channel[Played]:
    return Channel(info_topic(left_topic).rpartition("/")[0] + "/_calibration", Played, 1)
