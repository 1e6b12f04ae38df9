"""Which of a bag's or a robot's topics are the cameras, the depth and the IMU."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from os.path import commonpath

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.settings.topics import TopicSettings

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
IMU = "sensor_msgs/msg/Imu"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

ALIGNING = "a RealSense does so with align_depth.enable:=true"

_SIDES = (("infra1", "infra2"), ("fisheye1", "fisheye2"), ("cam0", "cam1"), ("left", "right"))
_NOT_A_VIEW = re.compile(r"depth(?!_?cam|ai)|disparity|confidence|tracks_image|labels", re.IGNORECASE)
_COLOUR = re.compile(r"/(colou?r|rgb)/|image_colou?r")
_DEPTH = re.compile(r"(?!.*(confidence|rgb_to_depth|colou?rized)).*depth(?!_?cam|ai)", re.IGNORECASE)
_DEPTH_OF_INFRA1 = re.compile(r"/aligned_depth_to_infra1/|/depth/image_rect_raw")
_ALIGNED_DEPTH = re.compile(r"depth_to_(colou?r|rgb)|registered|/depth0/")
_HALF_AN_IMU = re.compile(r"/(gyro|accel)/sample$")
_TRANSPORT = re.compile(r"/compressed(Depth)?$")  # the forms of image_transport that can be decoded
_OTHER_TRANSPORT = re.compile(r"/(zstd|theora|ffmpeg|foxglove|libav|svtav1|avif|h26[45])$")


@dataclass(frozen=True)
class Topics:
    images: tuple[str, ...]  # left, and right if there is one
    imu: str  # empty if there is none
    depth: str = ""

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(topic for topic in (*self.images, self.depth, self.imu) if topic)

    @property
    def infos(self) -> tuple[str, ...]:
        return tuple(info_topic(topic) for topic in self.images)

    @property
    def is_euroc(self) -> bool:
        return self.imu in (EUROC.imu_topic, "") and self.images[0].startswith("/cam0/image_raw")

    @property
    def is_realsense(self) -> bool:
        return "/infra1/" in self.images[0] or self.is_realsense_colour

    @property
    def is_realsense_colour(self) -> bool:
        return "/aligned_depth_to_color/" in self.depth or self.is_realsense_unaligned

    @property
    def is_realsense_unaligned(self) -> bool:
        """The driver's default: colour, and the infrared camera's depth."""
        return "/color/" in self.images[0] and bool(_DEPTH_OF_INFRA1.search(self.depth))

    @property
    def is_depth_aligned(self) -> bool:
        """By the names. Of other depth they do not tell."""
        return bool((_DEPTH_OF_INFRA1 if "/infra1/" in self.images[0] else _ALIGNED_DEPTH).search(self.depth))

    @property
    def is_rectified(self) -> bool:
        return "image_rect" in self.images[0]

    def of(self, rig: Rig) -> "Topics":
        """Those that this rig uses."""
        imu = self.imu if rig.has_imu else ""
        depth = self.depth if rig.has_depth else ""
        return Topics(self.images[: len(rig.cameras)], imu, depth)


def absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def raw_topic(topic: str) -> str:
    """An image topic without its transport."""
    return _TRANSPORT.sub("", absolute(topic))


def info_topic(image_topic: str) -> str:
    return raw_topic(image_topic).rpartition("/")[0] + "/camera_info"


def find_topics(
    types: Mapping[str, str],
    chosen: TopicSettings,
    named: Calibration,
    origin: object,
    cameras: str | None = None,
    use_imu: bool = True,
    can_align: bool = False,
) -> Topics:
    """`types` gives each topic's message type. Of the sensors that are asked for, a pair, depth or IMU may be missing.

    Topics `chosen` in the settings must exist. Those `named` in the calibration are used if they do. Depth that is
    plainly another camera's is refused, unless the caller `can_align` it.
    """
    if chosen.namespace:
        types = _within(types, chosen, named)
        origin = f"{origin}, under {absolute(chosen.namespace)},"
    streams = image_streams(types)
    imus = sorted(topic for topic, kind in types.items() if kind == IMU)
    for key in ("left", "right", "depth", "imu") if use_imu else ("left", "right", "depth"):
        topic = getattr(chosen, key)
        usable = imus if key == "imu" else sorted(streams)
        if topic and raw_topic(topic) not in usable:
            raise InputError(f"{origin} has no {topic}. Set topics.{key} to one that it has: {_listed(usable)}.")
    wanted = (chosen.left, chosen.right or _right_of(chosen.left)) if chosen.left else named.image_topics or ()
    images = [raw_topic(topic) for topic in wanted]
    if not images or images[0] not in streams:
        images = _find_views(sorted(streams), cameras, origin, sorted(types))
    if chosen.right:
        images = [images[0], raw_topic(chosen.right)]
    images = [name for name in images if name in streams][: 1 if cameras in ("mono", "rgbd") else 2]
    depth = ""
    if cameras != "mono":
        depth = raw_topic(chosen.depth) if chosen.depth else _find_depth(sorted(streams), images)
    imu = _find_imu(imus, chosen.imu or named.imu_topic or "", images[0], origin) if use_imu else ""
    topics = Topics(tuple(streams[name] for name in images), imu, streams.get(depth, ""))
    if topics.is_realsense_unaligned and not (can_align or chosen.depth):
        raise unaligned(origin, topics)
    return topics


def image_streams(types: Mapping[str, str]) -> dict[str, str]:
    """The topic to read for each stream of images, by the stream's raw name.

    image_transport offers a stream in every form that has a plugin, each on a topic below the raw one. None of those
    is another camera. Raw images are best. Only depth is taken as `compressedDepth`, which is empty for other images.
    """
    raw = {topic for topic, kind in types.items() if kind == IMAGE}
    compressed = sorted(topic for topic, kind in types.items() if kind == COMPRESSED_IMAGE)
    bases = raw | {raw_topic(topic) for topic in compressed if _TRANSPORT.search(topic)}
    streams: dict[str, str] = {}
    for topic in compressed:
        name = raw_topic(topic)
        is_decodable = name != topic or not (_OTHER_TRANSPORT.search(topic) or topic.rpartition("/")[0] in bases)
        if is_decodable and (name not in streams or _DEPTH.match(name)):
            streams[name] = topic
    return streams | {topic: topic for topic in raw}


def _within(types: Mapping[str, str], chosen: TopicSettings, named: Calibration) -> dict[str, str]:
    """The topics under `topics.namespace`, and those that are asked for by name."""
    prefix = absolute(chosen.namespace).rstrip("/") + "/"
    names = (chosen.left, chosen.right, chosen.depth, chosen.imu, named.imu_topic)
    asked = {raw_topic(name) for name in names if name}
    return {topic: kind for topic, kind in types.items() if topic.startswith(prefix) or raw_topic(topic) in asked}


def unaligned(origin: object, topics: Topics) -> InputError:
    return InputError(
        f"[depth_unaligned] In {origin}, {topics.depth} is not aligned with {topics.images[0]}. Have the driver align "
        f"it ({ALIGNING}), name it in topics.depth if it is aligned, or use --cameras mono."
    )


def _right_of(topic: str) -> str:
    return next((topic.replace(left, right) for left, right in _SIDES if left in topic), "")


def _find_views(streams: list[str], cameras: str | None, origin: object, every_topic: list[str]) -> list[str]:
    """A pair is best, then colour with its depth; with `rgbd` asked for, the other way round."""
    names = [name for name in streams if not _NOT_A_VIEW.search(name)]
    depths = [name for name in streams if _DEPTH.match(name)]
    colours = [name for name in names if _COLOUR.search(name)]
    colours = [name for name in colours if "rect" in name] or colours
    with_depth = colours if len(colours) == 1 and any(map(_ALIGNED_DEPTH.search, depths)) else []
    if cameras == "rgbd" and with_depth:
        return with_depth
    for left, right in _SIDES:
        lefts = [name for name in names if left in name and name.replace(left, right) in streams]
        if len(lefts) == 1:
            return [lefts[0], lefts[0].replace(left, right)]
    infrared = [name for name in names if "/infra1/" in name]
    for choice in ([] if cameras == "mono" else with_depth, infrared, names, colours if depths else []):
        if len(choice) == 1:
            return choice
    if not names and any(map(_OTHER_TRANSPORT.search, every_topic)):
        raise InputError(f"{origin} has images only in a transport that cannot be read. Use raw or compressed ones.")
    if not names:
        raise InputError(f"{origin} has no camera images. Record them too; its topics are: {_listed(every_topic)}.")
    raise InputError(
        f"{origin} has several cameras: {_listed(names)}. Choose with the settings topics.left and topics.right."
    )


def _find_depth(streams: list[str], images: list[str]) -> str:
    """Beside a pair, only depth that by its name is the left camera's. A lone camera takes any that may be its own."""
    left = images[0]
    depths = [name for name in streams if _DEPTH.match(name) and name not in images]
    if "/infra1/" in left:
        found = [name for name in depths if _DEPTH_OF_INFRA1.search(name)]
    elif len(images) > 1:
        found = [name for name in depths if name.endswith("/depth_registered") or "/depth0/" in name]
    else:
        found = [name for name in depths if _ALIGNED_DEPTH.search(name)] or depths
    return max(found, key=lambda name: len(commonpath([name, left])), default="")


def _find_imu(all_imus: list[str], named: str, left_image: str, origin: object) -> str:
    imus = [topic for topic in all_imus if not _HALF_AN_IMU.search(topic)]
    if all_imus and not imus:
        raise InputError(
            f"{origin} has the gyro and the accelerometer apart. Start the driver with unite_imu_method:=2, or use "
            "--no-imu."
        )
    if not imus:
        return ""
    prefix = re.sub(r"/[^/]+/[^/]+$", "", left_image)
    beside = [topic for topic in imus if topic in (f"{prefix}/imu", f"{prefix}/imu0", f"{prefix}/imu/data")]
    for choice in ([topic for topic in imus if topic == absolute(named)], imus, beside):
        if len(choice) == 1:
            return choice[0]
    raise InputError(f"{origin} has several IMUs: {_listed(imus)}. Choose with the setting topics.imu.")


def _listed(topics: list[str]) -> str:
    return ", ".join(topics[:8]) + (", ..." if len(topics) > 8 else "") or "none"
