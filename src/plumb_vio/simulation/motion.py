"""The body's true motion and what its IMU reads, either simulated or taken from a recording."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial.transform import Rotation

from plumb_vio.calibration.rig import GRAVITY, Rig
from plumb_vio.errors import InputError
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings.asl import read_imu
from plumb_vio.recordings.tables import read_table
from plumb_vio.records import Array, ImuSamples
from plumb_vio.simulation.paths import MOUNTS_M, PITCHES, make_path, make_vibration
from plumb_vio.simulation.scenario import MOTIONS, Scenario, Seed

_EPOCH_NS = 1_700_000_000 * 10**9
_DAY_NS = 86_400 * 10**9
_OPEN_PERIOD_S = 600.0
_GET_GOING_S = 2.0
_IMU_MARGIN_S = 0.1  # how long the IMU runs before the first image and after the last
_JUMP_M_S = 0.05
_FOLLOW_IMU_S = 0.25  # motion quicker than this is taken from the accelerometer, not from the true positions
_STEP_S = 2e-4  # of numerical derivatives
_POWER_ON_BIAS_SIGMAS = (0.02, 0.06)  # rad/s and m/s^2

GYRO, ACCEL = slice(0, 3), slice(3, 6)  # the columns of readings and biases
_POSITION, _QUATERNION = slice(0, 3), slice(3, 7)  # the columns of a recorded motion's spline
_CARRIER_R_CAMERA = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


class Motion(ABC):
    """Times are seconds after `epoch_ns`, on the IMU's clock. The first image is taken at the scenario's start."""

    epoch_ns: int
    imu: ImuSamples
    biases: Array  # (samples, 6)
    whole_path: Array  # (n, 3) everywhere the body goes, in the simulated part or not
    floor_z: float
    span_s: tuple[float, float] = (-np.inf, np.inf)  # the times at which the motion is known

    @abstractmethod
    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        """Positions and attitudes in the world."""

    def times_s(self, stamps_ns: Array) -> Array:
        return (np.asarray(stamps_ns, dtype=np.int64) - self.epoch_ns) * 1e-9

    def poses(self, times_s: Array) -> Array:
        return _poses(*self.place(times_s))

    def derivatives(self, times_s: Array) -> tuple[Array, Array]:
        """The velocity in the world, and the (n, 6) readings of a perfect gyro and accelerometer."""
        (p0, r0), (p1, r1), (p2, r2) = (self.place(times_s + step) for step in (-_STEP_S, 0.0, _STEP_S))
        force = r1.inv().apply((p0 - 2.0 * p1 + p2) / _STEP_S**2 + [0.0, 0.0, GRAVITY])
        return (p2 - p0) / (2.0 * _STEP_S), np.hstack([(r0.inv() * r2).as_rotvec() / (2.0 * _STEP_S), force])


class SimulatedMotion(Motion):
    def __init__(self, scenario: Scenario, rig: Rig) -> None:
        period_s = scenario.lap_s if scenario.is_closed else _OPEN_PERIOD_S
        self._name = scenario.motion
        self._path = make_path(scenario, period_s)
        self._vibration = make_vibration(scenario, period_s) if scenario.vibration else None
        self._carrier_R_body = Rotation.from_matrix(_CARRIER_R_CAMERA @ rig.body_T_cameras[0][:3, :3].T)
        self._rest_s = scenario.rest_s
        self.epoch_ns = _EPOCH_NS + scenario.day * _DAY_NS
        self.floor_z = 0.0
        self.whole_path = self._path(np.arange(0.0, period_s, 0.1))[0]
        self._measure(scenario, rig)

    @property
    def body_T_base(self) -> Array:
        """Of a wheeled robot. The base has x ahead and z up, on the floor between the wheels."""
        base_R_body = Rotation.from_euler("y", PITCHES.get(self._name, 0.0)) * self._carrier_R_body
        return np.linalg.inv(pose(base_R_body.as_matrix(), MOUNTS_M[self._name]))

    def base_poses(self, times_s: Array) -> Array:
        """`world_T_base` as the wheels go, which is without the vibration."""
        positions, angles = self._path(self._path_clock(times_s)[0])
        return _poses(positions, Rotation.from_euler("ZYX", angles) * self._carrier_R_body) @ self.body_T_base

    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        path_times_s, pace = self._path_clock(times_s)
        positions, angles = self._path(path_times_s)
        if self._vibration:
            shifts, tilts = self._vibration(times_s)
            positions = positions + pace[:, None] * shifts
            angles = angles + pace[:, None] * tilts
        return positions, Rotation.from_euler("ZYX", angles) * self._carrier_R_body

    def _path_clock(self, times_s: Array) -> tuple[Array, Array]:
        """The path's own time, and how fast it runs. It stands during the rest, then gathers speed without a jolt."""
        if not self._rest_s:
            return times_s, np.ones(len(times_s))
        x = np.maximum(times_s - self._rest_s, 0.0) / _GET_GOING_S
        path_times_s = _GET_GOING_S * np.where(x < 1.0, x**4 * (2.5 - 3.0 * x + x**2), x - 0.5)
        return path_times_s, np.where(x < 1.0, x**3 * (10.0 - 15.0 * x + 6.0 * x**2), 1.0)

    def _measure(self, scenario: Scenario, rig: Rig) -> None:
        noise = rig.imu
        generator = scenario.daily_generator(Seed.IMU_NOISE)
        first_s, last_s = _imu_span_s(scenario)
        ticks = np.arange(np.floor(first_s * noise.rate_hz), np.ceil(last_s * noise.rate_hz) + 1)
        stamps_ns = self.epoch_ns + np.round(ticks * 1e9 / noise.rate_hz).astype(np.int64)
        at_power_on = generator.normal(0.0, np.repeat(_POWER_ON_BIAS_SIGMAS, 3))
        white, steps = generator.standard_normal((len(ticks), 2, 6)).transpose(1, 0, 2)
        white *= np.repeat([noise.gyro_density, noise.accel_density], 3) * np.sqrt(noise.rate_hz)
        steps *= np.repeat([noise.gyro_walk, noise.accel_walk], 3) / np.sqrt(noise.rate_hz)
        self.biases = scenario.imu_noise * (at_power_on + steps.cumsum(axis=0))
        readings = self.derivatives(self.times_s(stamps_ns))[1] + self.biases + scenario.imu_noise * white
        self.imu = ImuSamples(stamps_ns, readings[:, GYRO].copy(), readings[:, ACCEL].copy())


class RecordedMotion(Motion):
    """A real IMU, and splines through the true poses that were measured with it.

    EuRoC's true positions jump by up to 13 cm from one sample to the next. Images that did so would contradict the IMU,
    so the jumps are taken out; the path that results is the simulated recording's truth.
    """

    def __init__(self, scenario: Scenario) -> None:
        imu_file, truth_file = motion_files(scenario.motion)
        imu = read_imu(imu_file)
        truth = read_table(truth_file, 7)
        stamps_ns, rows = np.unique(truth.stamps_ns, return_index=True)
        values = truth.numbers[rows]
        self.epoch_ns = int(max(stamps_ns[0], imu.stamps_ns[0]))
        times_s = self.times_s(stamps_ns)
        length_s = min(times_s[-1], self.times_s(imu.stamps_ns)[-1])
        if scenario.start_s + scenario.lap_s > length_s:
            raise InputError(f"The motion in {scenario.motion} lasts {length_s:.1f} s. Ask for a part within that.")
        quaternions = np.roll(values[:, _QUATERNION], -1, axis=1)  # the file has w first
        quaternions[1:] *= np.cumprod(np.sign(np.sum(quaternions[1:] * quaternions[:-1], axis=1)))[:, None]
        self._spline = CubicSpline(times_s, np.hstack([_without_jumps(times_s, values[:, _POSITION]), quaternions]))
        imu_times_s = self.times_s(imu.stamps_ns)
        within = (imu_times_s >= 0.0) & (imu_times_s <= length_s) & (np.diff(imu_times_s, prepend=-np.inf) > 0.0)
        biases = self._fit_biases(imu_times_s[within], np.hstack([imu.gyro, imu.accel])[within])
        self._follow(imu_times_s[within], imu.accel[within] - biases(imu_times_s[within])[:, ACCEL])
        self.whole_path = self._spline(np.arange(0.0, length_s, 0.1))[:, _POSITION]
        self.floor_z = float(self.whole_path[:, 2].min()) - 0.7
        self.span_s = 0.0, length_s

        first, last = np.searchsorted(imu_times_s, _imu_span_s(scenario))
        self.imu = ImuSamples(imu.stamps_ns[first:last], imu.gyro[first:last], imu.accel[first:last])
        self.biases = biases(np.clip(self.times_s(self.imu.stamps_ns), 0.0, length_s))

    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        values = self._spline(times_s)
        return values[:, _POSITION], Rotation.from_quat(values[:, _QUATERNION])

    def _fit_biases(self, times_s: Array, readings: Array) -> BSpline:
        """What the IMU reads beyond the true motion, averaged over some ten seconds: not every truth lists it."""
        excess = np.column_stack([times_s, readings - self.derivatives(times_s)[1]])
        means = np.array([part.mean(axis=0) for part in np.array_split(excess, max(int(times_s[-1] / 10.0), 2))])
        return make_interp_spline(means[:, 0], means[:, 1:], k=1)

    def _follow(self, times_s: Array, forces: Array) -> None:
        """Keep the slow part of the true velocity, and take the quick part from the accelerometer."""
        values = self._spline(times_s)
        accelerations = self.place(times_s)[1].apply(forces) - [0.0, 0.0, GRAVITY]
        velocities = cumulative_trapezoid(accelerations, times_s, axis=0, initial=0.0)
        positions = cumulative_trapezoid(velocities, times_s, axis=0, initial=0.0)
        width = _FOLLOW_IMU_S / np.median(np.diff(times_s))
        drift = gaussian_filter1d(np.diff(values[:, _POSITION] - positions, axis=0), width, axis=0, mode="nearest")
        values[1:, _POSITION] = values[0, _POSITION] + positions[1:] + drift.cumsum(axis=0)
        self._spline = CubicSpline(times_s, values)


def _poses(positions: Array, rotations: Rotation) -> Array:
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = rotations.as_matrix()
    poses[:, :3, 3] = positions
    return poses


def _without_jumps(times_s: Array, positions: Array) -> Array:
    intervals_s = np.diff(times_s)[:, None]
    velocities = np.diff(positions, axis=0) / intervals_s
    usual = median_filter(velocities, (5, 1), mode="nearest")
    velocities = np.where(np.linalg.norm(velocities - usual, axis=1, keepdims=True) > _JUMP_M_S, usual, velocities)
    return np.vstack([positions[:1], positions[0] + np.cumsum(velocities * intervals_s, axis=0)])


def motion_files(folder: str) -> tuple[Path, Path]:
    """The IMU and the true states of an ASL folder."""
    for root in Path(folder) / "mav0", Path(folder):
        files = root / "imu0" / "data.csv", root / "state_groundtruth_estimate0" / "data.csv"
        if all(file.is_file() for file in files):
            return files
    raise InputError(
        f"'{folder}' is not a motion. Choose from {', '.join(MOTIONS)}, "
        "or give an ASL folder with imu0 and state_groundtruth_estimate0."
    )


def _imu_span_s(scenario: Scenario) -> tuple[float, float]:
    margin_s = _IMU_MARGIN_S + abs(scenario.time_shift_s)
    return scenario.start_s - margin_s, scenario.start_s + scenario.laps * scenario.lap_s + margin_s
