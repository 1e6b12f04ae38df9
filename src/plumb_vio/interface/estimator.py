"""`plumb_vio.Estimator`: the whole pipeline, fed from the caller's own loop."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import gtsam
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from plumb_vio import records
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError, NoPoseError
from plumb_vio.inertial.odometry import ImuOdometry
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.interface.arguments import SettingsLike, as_pixels, as_settings, as_stamp, as_vector
from plumb_vio.interface.session import Session, log_fault
from plumb_vio.outputs.collector import Collector
from plumb_vio.outputs.result import Result
from plumb_vio.outputs.saved_map import check_maps
from plumb_vio.recordings.depth import to_depth
from plumb_vio.recordings.images import EightBits, check_size
from plumb_vio.records import Array, Frame, ImuSamples
from plumb_vio.settings import Settings
from plumb_vio.warm_up import warm_up

_MOST_KEPT = 4000  # IMU samples and states that wait for the first image, or for a call of `latest`
_SHORTEST_FRAME_NS = 1_000_000
_FRAMES_TO_JUDGE_STAMPS = 10


@dataclass(frozen=True, eq=False)
class State:
    """The body at one instant, in the world of `odometry.tum`. The body is the IMU, or without one the left camera."""

    stamp_ns: int
    """On the IMU's clock."""
    position: Array
    """(3,) in metres."""
    quaternion: Array
    """(4,) x, y, z, w. It turns vectors of the body into the world."""
    velocity: Array
    """(3,) in m/s along the world's axes."""
    angular_velocity: Array
    """(3,) in rad/s about the body's axes."""
    covariance: Array
    """(15, 15) of rotation, position and velocity along the world's axes, then accelerometer bias and gyro bias."""
    status: str
    """One of "tracking", "weak_scale", "coasting" or "lost", as in `states.csv`. A lost pose was not estimated."""

    @property
    def world_T_body(self) -> Array:
        """The pose as a 4x4 matrix."""
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_quat(self.quaternion).as_matrix()
        matrix[:3, 3] = self.position
        return matrix


class Estimator:
    """Give it each IMU sample and each image as it arrives, from one thread at a time.

    Making one loads the kernels, or compiles them the first time, so do that before the camera starts.
    """

    def __init__(self, rig: Rig, settings: SettingsLike = None) -> None:
        if not isinstance(rig, Rig):
            raise InputError(f"rig is a {type(rig).__name__}. Make one with plumb_vio.load_rig or plumb_vio.make_rig.")
        self._settings = as_settings(settings)
        self._set_up(rig)
        self._imu_rate = _ImuRateStates(rig, self._settings)
        self._samples_before_images: deque[ImuSamples] = deque(maxlen=_MOST_KEPT)
        self._factors_before_images: list[tuple[list[int], Callable[..., gtsam.NonlinearFactor]]] = []
        self._first_stamps_ns: list[int] = []
        self._left_bits = EightBits()
        self._right_bits = EightBits()
        self._newest: State | None = None
        self._has_had_imu = False
        self._has_had_right = False
        self._is_finished = False

    def add_imu(self, stamp_ns: int, gyro: ArrayLike, accel: ArrayLike) -> list[State]:
        """One sample, in rad/s and in m/s² with gravity in it. Returns the states of the images that waited for it."""
        self._check_running()
        if not self._rig.has_imu:
            raise InputError("This rig has no IMU. Give its calibration a camera-IMU transform, or leave out add_imu.")
        stamps_ns = np.array([as_stamp(stamp_ns)], np.int64)
        sample = ImuSamples(stamps_ns, as_vector(gyro, "gyro")[None], as_vector(accel, "accel")[None])
        self._has_had_imu = True
        if not self._first_stamps_ns:
            self._samples_before_images.append(sample)
        self._imu_rate.add(sample)
        return self._add(sample)

    def add_images(
        self, stamp_ns: int, left: ArrayLike, right: ArrayLike | None = None, depth: ArrayLike | None = None
    ) -> list[State]:
        """The images of one instant, grey or BGR. Returns the states that are complete now, one an image.

        `depth` is aligned with `left`, in metres if it is floats and in millimetres if it is integers.
        """
        self._check_running()
        frame = self._frame(as_stamp(stamp_ns), left, right, depth)
        if frame.depth is not None and not self._rig.has_depth:
            self._take_up_depth()
        self._check_stamp_unit(frame.stamp_ns)
        self._has_had_right |= frame.right is not None
        return self._add(frame)

    def add_factor(self, stamp_ns: int | Sequence[int], make_factor: Callable[..., gtsam.NonlinearFactor]) -> None:
        """Adds a GTSAM factor on the body's pose at this stamp of the IMU's clock, or on its poses at several.

        `make_factor` is called with a key for each stamp, which stands for a `Pose3` in the world of `odometry`. It
        returns a factor, such as a `GPSFactor`, which then takes part in solving and marginalization.
        """
        self._check_running()
        stamps_ns = [as_stamp(each) for each in np.ravel(np.array(stamp_ns, dtype=object))]
        self._session.pipeline.add_factor(stamps_ns, make_factor)
        if not self._first_stamps_ns:
            self._factors_before_images.append((stamps_ns, make_factor))

    def latest(self) -> State | None:
        """The state at the newest IMU sample, or None before the first pose. Without an IMU it is the newest image's.

        Like the `odometry` topic, it spreads each correction over a moment, so that a controller sees no step.
        """
        state = self._imu_rate.newest() if self._rig.has_imu else None
        return self._newest if state is None else _public(state)

    def finish(self) -> Result:
        """Ends the run: processes the images that still wait, and adjusts the whole map."""
        if not self._is_finished:
            self._is_finished = True
            self._session.finish()
        if self._collector.has_poses:
            return self._collector.result()
        if self._first_stamps_ns and self._rig.has_imu and not self._has_had_imu:
            raise NoPoseError("The rig has an IMU, but add_imu was never called. Call it, or load_rig with imu=False.")
        if self._first_stamps_ns and self._rig.is_stereo and not self._has_had_right:
            raise NoPoseError("The rig is a stereo pair, but no right image came. Use load_rig with cameras='mono'.")
        raise self._collector.no_pose_error()

    def _set_up(self, rig: Rig) -> None:
        check_maps(self._settings, rig)
        warm_up(rig, self._settings)
        self._rig = rig
        self._collector = Collector(rig, self._settings, on_fault=log_fault)
        self._session = Session(rig, self._settings, self._collector)

    def _take_up_depth(self) -> None:
        """Calibration files do not say that a camera has depth, so the first images do."""
        if self._first_stamps_ns:
            raise InputError("Depth came after the first images had none. Use load_rig with cameras='rgbd'.")
        self._set_up(replace(self._rig, has_depth=True))
        for sample in self._samples_before_images:
            self._session.add(sample)
        for stamps_ns, make_factor in self._factors_before_images:
            self._session.pipeline.add_factor(stamps_ns, make_factor)

    def _frame(self, stamp_ns: int, left: ArrayLike, right: ArrayLike | None, depth: ArrayLike | None) -> Frame:
        cameras = self._rig.cameras
        pixels = as_pixels(left, "left")
        frame = Frame(stamp_ns, check_size(self._left_bits.grey(pixels), cameras[0], "The left image"))
        if right is not None:
            if not self._rig.is_stereo:
                raise InputError(
                    "A right image was given, but this rig has one camera. Calibrate both, or leave it out."
                )
            grey = self._right_bits.grey(as_pixels(right, "right"))
            frame = replace(frame, right=check_size(grey, cameras[1], "The right image"))
        if depth is not None:
            unit_m = self._settings.topics.depth_unit_m
            metres = to_depth(as_pixels(depth, "depth", is_depth=True), cameras[0], "The depth image", unit_m)
            frame = replace(frame, depth=metres, colour=self._left_bits.colour(pixels))
        return frame

    def _check_stamp_unit(self, stamp_ns: int) -> None:
        if len(self._first_stamps_ns) < _FRAMES_TO_JUDGE_STAMPS:
            self._first_stamps_ns.append(stamp_ns)
            steps_ns = np.diff(self._first_stamps_ns)
            if len(steps_ns) == _FRAMES_TO_JUDGE_STAMPS - 1 and 0 <= np.median(steps_ns) < _SHORTEST_FRAME_NS:
                raise InputError(f"The images' stamps are {np.median(steps_ns):.0f} ns apart. Give nanoseconds.")

    def _check_running(self) -> None:
        if self._is_finished:
            raise InputError("This Estimator has finished. Make a new one for another run.")

    def _add(self, message: ImuSamples | Frame) -> list[State]:
        states = []
        for step in self._session.add(message):
            if step.state:
                self._imu_rate.add(step.state)
                self._newest = _public(step.state)
                states.append(self._newest)
        return states


class _ImuRateStates:
    """Carries the smoother's states forward with the IMU. It works only when asked, so it costs others nothing."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._preintegrator = Preintegrator(rig, settings)
        self._odometry = ImuOdometry(rig.with_gravity(settings.imu.gravity))
        self._waiting: deque[ImuSamples | records.State] = deque(maxlen=_MOST_KEPT)

    def add(self, item: ImuSamples | records.State) -> None:
        self._waiting.append(item)

    def newest(self) -> records.State | None:
        while self._waiting:
            item = self._waiting.popleft()
            if isinstance(item, ImuSamples):
                self._odometry.advance(self._preintegrator.add(item))
            else:
                self._odometry.correct(item)
        self._preintegrator.faults.drain()  # the pipeline has reported them
        return self._odometry.newest()


def _public(state: records.State) -> State:
    return State(
        stamp_ns=int(state.stamp_ns),
        position=state.world_T_body[:3, 3].copy(),
        quaternion=Rotation.from_matrix(state.world_T_body[:3, :3]).as_quat(),
        velocity=state.velocity.copy(),
        angular_velocity=state.angular_velocity.copy(),
        covariance=state.covariance.copy(),
        status=state.status.name.lower(),
    )
