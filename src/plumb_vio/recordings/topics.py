"""Which of a bag's or a robot's topics are the cameras and the IMU."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.presets import EUROC
from plumb_vio.errors import InputError
from plumb_vio.settings.topics import TopicSettings

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
IMU = "sensor_msgs/msg/Imu"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
TRANSFORMS = "tf2_msgs/msg/TFMessage"

_SIDES = (("infra1", "infra2"), ("fisheye1", "fisheye2"), ("cam0", "cam1"), ("left", "right"))
_NOT_A_VIEW = re.compile(r"depth|disparity|confidence|tracks_image|labels", re.IGNORECASE)
_HALF_AN_IMU = re.compile(r"/(gyro|accel)/sample$")


@dataclass(frozen=True)
class Topics:
    images: tuple[str, ...]  # left, and right if there is one
    imu: str

    @property
    def infos(self) -> tuple[str, ...]:
        return tuple(info_topic(topic) for topic in self.images)

    @property
    def is_euroc(self) -> bool:
        return self.imu == EUROC.imu_topic and self.images[0].startswith("/cam0/image_raw")

    @property
    def is_realsense(self) -> bool:
        return "/infra1/" in self.images[0]

    @property
    def is_rectified(self) -> bool:
        return "image_rect" in self.images[0]


def no_imu(origin: object, missing: str) -> InputError:
    return InputError(f"{origin} has no IMU ({missing}), and Plumb VIO needs one. Record the IMU with the images.")


def absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def info_topic(image_topic: str) -> str:
    return image_topic.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"


def find_topics(types: Mapping[str, str], chosen: TopicSettings, named: Calibration, origin: object) -> Topics:
    """`types` gives each topic's message type.

    Topics `chosen` in the settings must exist. Those `named` in the calibration are used if they do.
    """
    for key, topic in chosen:
        kinds = (IMU,) if key == "imu" else (IMAGE, COMPRESSED_IMAGE)
        usable = sorted(name for name, kind in types.items() if kind in kinds)
        if topic and not {absolute(topic), absolute(topic) + "/compressed"}.intersection(usable):
            raise InputError(f"{origin} has no {topic}. Set topics.{key} to one that it has: {_listed(usable)}.")
    wanted = (chosen.left, chosen.right or _right_of(chosen.left)) if chosen.left else named.image_topics or ()
    images = _find_images(types, wanted, origin)
    if chosen.right:
        images = images[0], *_find_images(types, (chosen.right,), origin)
    return Topics(images, _find_imu(types, chosen.imu or named.imu_topic or "", images[0], origin))


def _right_of(topic: str) -> str:
    return next((topic.replace(left, right) for left, right in _SIDES if left in topic), "")


def _find_images(types: Mapping[str, str], named: tuple[str, ...], origin: object) -> tuple[str, ...]:
    # Each view once, by its raw name, and as raw images where both forms exist.
    views = {topic.removesuffix("/compressed"): topic for topic, kind in types.items() if kind == COMPRESSED_IMAGE}
    views |= {topic: topic for topic, kind in types.items() if kind == IMAGE}
    wanted = [absolute(topic).removesuffix("/compressed") for topic in named]
    if wanted and wanted[0] in views:
        return tuple(views[name] for name in wanted if name in views)
    names = sorted(name for name in views if not _NOT_A_VIEW.search(name))
    for left, right in _SIDES:
        lefts = [name for name in names if left in name and name.replace(left, right) in views]
        if len(lefts) == 1:
            return views[lefts[0]], views[lefts[0].replace(left, right)]
    names = [name for name in names if "/infra1/" in name] or names
    if len(names) == 1:
        return (views[names[0]],)
    if not names:
        raise InputError(f"{origin} has no camera images. Record them too; its topics are: {_listed(sorted(types))}.")
    raise InputError(
        f"{origin} has several cameras: {_listed(names)}. Choose with the settings topics.left and topics.right."
    )


def _find_imu(types: Mapping[str, str], named: str, left_image: str, origin: object) -> str:
    all_imus = sorted(topic for topic, kind in types.items() if kind == IMU)
    imus = [topic for topic in all_imus if not _HALF_AN_IMU.search(topic)]
    if all_imus and not imus:
        raise InputError(
            f"{origin} has the gyro and the accelerometer apart. Start the driver with unite_imu_method:=2."
        )
    if not imus:
        raise no_imu(origin, f"no {IMU} topic")
    prefix = re.sub(r"/[^/]+/[^/]+$", "", left_image.removesuffix("/compressed"))
    beside = [topic for topic in imus if topic in (f"{prefix}/imu", f"{prefix}/imu0", f"{prefix}/imu/data")]
    for choice in ([topic for topic in imus if topic == absolute(named)], imus, beside):
        if len(choice) == 1:
            return choice[0]
    raise InputError(f"{origin} has several IMUs: {_listed(imus)}. Choose with the setting topics.imu.")


def _listed(topics: list[str]) -> str:
    return ", ".join(topics[:8]) + (", ..." if len(topics) > 8 else "") or "none"
