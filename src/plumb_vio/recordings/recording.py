"""What every kind of recording offers, and the rules that they share."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from plumb_vio.calibration.partial import Calibration
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault, InputError
from plumb_vio.recordings.stamps import timeline
from plumb_vio.recordings.topics import Topics
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array, Frame, ImuSamples, WheelSamples
from plumb_vio.settings.topics import TopicSettings

IMU_MARGIN_NS = 500_000_000  # of the IMU, this much is kept before the first image and after the last
IMU_PATIENCE_NS = 1_000_000_000  # images may outlast the IMU by this much before the recording counts as broken
PAIR_TOLERANCE_NS = 2_000_000  # left and right images this close show one instant
DEPTH_TOLERANCE_NS = 20_000_000  # a depth camera's two streams are seldom triggered together

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Recording:
    name: str
    rig: Rig
    frame_count: int  # an estimate, for a part of a bag
    first_stamp_ns: int  # of the first frame, on the camera's clock
    stream: Callable[[], Iterator[ImuSamples | Frame]]  # in time order; raises InputError where the recording breaks
    truth: Trajectory | None = None  # of the rig's body
    faults: tuple[Fault, ...] = ()
    topics: Topics | None = None  # of a bag
    imu_T_camera: Array | None = None  # of an IMU that is calibrated but not used
    calibrations: tuple[str, ...] = ()  # the sources that the user named
    calibration_origins: Mapping[str, str] = field(default_factory=dict)  # where each part of the rig came from
    not_used: tuple[str, ...] = ()  # what was found beside the recording or its calibration and left out, and why
    input: Mapping[str, Any] = field(default_factory=dict)  # what it takes to open the same part again, for JSON
    wheel: WheelSamples | None = None  # all of the recording's, in order

    def stream_with_wheel(self) -> Iterator[ImuSamples | WheelSamples | Frame]:
        """`stream`, with the wheel's samples up to each frame, and the one after, in front of that frame."""
        wheel = self.wheel
        if wheel is None:
            yield from self.stream()
            return
        shift_ns = round(self.rig.time_shift_s * 1e9)
        times_ns = timeline(wheel.stamps_ns)
        start = int(np.searchsorted(times_ns, self.first_stamp_ns + shift_ns - IMU_MARGIN_NS))
        for message in self.stream():
            if isinstance(message, Frame):
                end = min(int(np.searchsorted(times_ns, message.stamp_ns + shift_ns)) + 1, len(times_ns))
                if end > start:
                    rows = slice(start, end)
                    yield WheelSamples(
                        wheel.stamps_ns[rows], wheel.speeds[rows], wheel.yaw_rates[rows], wheel.body_T_base
                    )
                    start = end
            yield message


@dataclass(frozen=True)
class Selection:
    """Which part of a recording is wanted, and with what calibration."""

    calibrations: tuple[str, ...] = ()
    cameras: str | None = None
    start_s: float = 0.0
    duration_s: float | None = None
    topics: TopicSettings = field(default_factory=TopicSettings)
    use_imu: bool = True
    wants_dense: bool = True  # otherwise depth beside a stereo pair is not read
    wants_colour: bool = False  # otherwise frames have colour only beside depth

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

    def needed(self, rig: Rig) -> Rig:
        return replace(rig, has_depth=False) if rig.is_stereo and not self.wants_dense else rig

    def cameras_of(self, origin: object, has_right: bool, has_depth: bool) -> str | None:
        """None leaves it to the calibration whether there is a pair."""
        if self.cameras == "stereo" and not has_right:
            rest = "rgbd" if has_depth else "mono"
            raise InputError(f"{origin} has images of one camera only. Use --cameras {rest}.")
        if self.cameras == "rgbd" and not has_depth:
            raise InputError(f"{origin} has no depth images. Leave out --cameras rgbd.")
        return self.cameras or (None if has_right else "rgbd" if has_depth else "mono")


def calibrated(recording: Recording, calibration: Calibration, selection: Selection) -> Recording:
    """The recording, with what its calibration says beyond the rig."""
    recording = replace(
        recording,
        calibrations=selection.calibrations,
        calibration_origins=calibration.origins_for(recording.rig),
        not_used=tuple(dict.fromkeys((*recording.not_used, *calibration.not_used))),
    )
    return _allowing_for_no_imu(recording, calibration, selection)


def _allowing_for_no_imu(recording: Recording, calibration: Calibration, selection: Selection) -> Recording:
    """Where the calibration tells of an IMU that is not used, the frames go onto its clock and its truth to the camera.

    If the user did not ask for that, the IMU was probably meant to be recorded, which is worth a warning.
    """
    if recording.rig.has_imu:
        return recording
    if shift_ns := round((calibration.time_shift_s or 0.0) * 1e9):
        stream = partial(_shifted, recording.stream, shift_ns)
        recording = replace(recording, first_stamp_ns=recording.first_stamp_ns + shift_ns, stream=stream)
    imu_T_camera = calibration.body_T_left
    faults = recording.faults
    if imu_T_camera is None or np.allclose(imu_T_camera, np.eye(4)):
        return recording
    if selection.use_imu:
        loss = "which way is up" if recording.rig.is_metric else "the scale and which way is up"
        message = (
            f"the calibration has an IMU but the recording has none, so {loss} cannot be known; record the IMU too, "
            "or give --no-imu"
        )
        faults += (Fault("no_imu", message),)
    truth = recording.truth and recording.truth.of_part(imu_T_camera)
    return replace(recording, truth=truth, faults=faults, imu_T_camera=imu_T_camera)


def _shifted(stream: Callable[[], Iterator[ImuSamples | Frame]], shift_ns: int) -> Iterator[Frame]:
    return (replace(frame, stamp_ns=frame.stamp_ns + shift_ns) for frame in stream() if isinstance(frame, Frame))


def take_partner(stamped: deque[tuple[int, _Item]], stamp_ns: int) -> _Item | None:
    """The item of this instant, if there is one. It and all before it are taken out."""
    for index, (own_ns, item) in enumerate(stamped):
        if abs(own_ns - stamp_ns) <= PAIR_TOLERANCE_NS:
            for _ in range(index + 1):
                stamped.popleft()
            return item
    return None


def take_depth(stamped: deque[tuple[int, _Item]], stamp_ns: int) -> _Item | None:
    """The nearest item, if it is near enough. Those before it are taken out; it may be the next image's nearest too."""
    apart_ns, index = min(((abs(own_ns - stamp_ns), i) for i, (own_ns, _) in enumerate(stamped)), default=(0, None))
    if index is None or apart_ns > DEPTH_TOLERANCE_NS:
        return None
    for _ in range(index):
        stamped.popleft()
    return stamped[0][1]


def clocks_differ(origin: object, image_minus_imu_ns: int) -> InputError:
    return InputError(
        f"[clock_offset] In {origin} the images' stamps are {abs(image_minus_imu_ns) / 1e9:.3f} s "
        f"{'ahead of' if image_minus_imu_ns > 0 else 'behind'} the IMU's. "
        "Stamp both from one clock, or give the difference as timeshift_cam_imu in the calibration."
    )


def imu_ends(origin: object, after_ns: int) -> InputError:
    return InputError(
        f"{origin} ends {max(after_ns, 0) / 1e9:.1f} s after the first image, but the images go on. "
        "Copy the recording again, end there with --duration, or use --no-imu."
    )


def unsynchronised(origin: object) -> InputError:
    return InputError(
        f"[stereo_unsynchronised] In {origin} no right image has a stamp within {PAIR_TOLERANCE_NS / 1e6:g} ms of a "
        "left one's. Trigger the cameras together, or use --cameras mono."
    )


def depth_unsynchronised(origin: object) -> InputError:
    return InputError(
        f"[depth_unsynchronised] In {origin} no depth image has a stamp within {DEPTH_TOLERANCE_NS / 1e6:g} ms of the "
        "camera's. Stamp both from one clock (a RealSense: enable_sync:=true), or use --cameras mono."
    )
