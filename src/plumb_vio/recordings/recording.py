"""What every kind of recording offers, and the rules that they share."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault, InputError
from plumb_vio.recordings.topics import Topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame, ImuSamples
from plumb_vio.settings.topics import TopicSettings

IMU_MARGIN_NS = 500_000_000  # of the IMU, this much is kept before the first image and after the last
IMU_PATIENCE_NS = 1_000_000_000  # images may outlast the IMU by this much before the recording counts as broken
PAIR_TOLERANCE_NS = 2_000_000  # left and right images this close show one instant

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Recording:
    name: str
    rig: Rig
    frame_count: int  # an estimate, for a part of a bag
    first_stamp_ns: int  # of the first frame, on the camera's clock
    stream: Callable[[], Iterator[ImuSamples | Frame]]  # in time order; raises InputError where the recording breaks
    truth: Trajectory | None = None
    faults: tuple[Fault, ...] = ()
    topics: Topics | None = None  # of a bag


@dataclass(frozen=True)
class Selection:
    """Which part of a recording is wanted, and with what calibration."""

    calibrations: tuple[str, ...] = ()
    cameras: str | None = None
    start_s: float = 0.0
    duration_s: float | None = None
    topics: TopicSettings = field(default_factory=TopicSettings)

    def __post_init__(self) -> None:
        if not 0.0 <= self.start_s < 1e9:
            raise InputError(f"--start is {self.start_s:g}. Give the seconds from the first image, 0 or more.")
        if self.duration_s is not None and not self.duration_s > 0.0:
            raise InputError(f"--duration is {self.duration_s:g}. Give a number of seconds above 0.")

    @property
    def is_whole(self) -> bool:
        return self.start_s == 0.0 and self.duration_s is None

    def bounds_ns(self, first_stamp_ns: int) -> tuple[int, int]:
        """From where, and until before where. Both are a little early, so that jitter cannot move an image across."""
        start_ns = first_stamp_ns + round(self.start_s * 1e9) - 100_000
        return start_ns, start_ns + round(min(self.duration_s or 1e9, 1e9) * 1e9)

    def nothing_in(self, origin: object, length_ns: int) -> InputError:
        return InputError(
            f"{origin} has no images at --start {self.start_s:g}: they span {length_ns / 1e9:.1f} s. Start earlier."
        )

    def cameras_of(self, origin: object, has_right: bool) -> str | None:
        if self.cameras == "stereo" and not has_right:
            raise InputError(f"{origin} has images of one camera only. Use --cameras mono.")
        return self.cameras if has_right else "mono"


def take_partner(stamped: deque[tuple[int, _Item]], stamp_ns: int) -> _Item | None:
    """The item of this instant, if there is one. It and all before it are taken out."""
    for index, (own_ns, item) in enumerate(stamped):
        if abs(own_ns - stamp_ns) <= PAIR_TOLERANCE_NS:
            for _ in range(index + 1):
                stamped.popleft()
            return item
    return None


def clocks_differ(origin: object, image_minus_imu_ns: int) -> InputError:
    return InputError(
        f"[clock_offset] In {origin} the images' stamps are {abs(image_minus_imu_ns) / 1e9:.3f} s "
        f"{'ahead of' if image_minus_imu_ns > 0 else 'behind'} the IMU's. "
        "Stamp both from one clock, or give the difference as timeshift_cam_imu in the calibration."
    )


def imu_ends(origin: object, after_ns: int) -> InputError:
    return InputError(
        f"{origin} ends {max(after_ns, 0) / 1e9:.1f} s after the first image, but the images go on. "
        "Copy the recording again, or end there with --duration."
    )


def unsynchronised(origin: object) -> InputError:
    return InputError(
        f"[stereo_unsynchronised] In {origin} no right image has a stamp within {PAIR_TOLERANCE_NS / 1e6:g} ms of a "
        "left one's. Trigger the cameras together, or use --cameras mono."
    )
