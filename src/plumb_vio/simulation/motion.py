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
from plumb_vio.recordings.asl import read_imu
from plumb_vio.recordings.tables import read_table
from plumb_vio.records import Array, ImuSamples
from plumb_vio.simulation.paths import make_path
from plumb_vio.simulation.scenario import MOTIONS, Scenario

_EPOCH_NS = 1_700_000_000 * 10**9
_OPEN_PERIOD_S = 600.0
_GET_GOING_S = 2.0
_IMU_MARGIN_S = 0.1  # how long the IMU runs before the first image and after the last
_JUMP_M_S = 0.05
_FOLLOW_IMU_S = 0.25  # motion quicker than this is taken from the accelerometer, not from the true positions
_STEP_S = 2e-4  # of numerical derivatives
_CARRIER_R_CAMERA = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


class Motion(ABC):
    """Times are seconds after `epoch_ns`, on the IMU's clock. The first image is taken at the scenario's start."""

    epoch_ns: int
    imu: ImuSamples
    biases: Array  # (samples, 6) gyro, then accelerometer
    whole_path: Array  # (n, 3) everywhere the body goes, in the simulated part or not
    floor_z: float

    @abstractmethod
    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        """Positions and attitudes in the world."""

    def times_s(self, stamps_ns: Array) -> Array:
        return (np.asarray(stamps_ns, dtype=np.int64) - self.epoch_ns) * 1e-9

    def poses(self, times_s: Array) -> Array:
        positions, rotations = self.place(times_s)
        poses = np.tile(np.eye(4), (len(times_s), 1, 1))
        poses[:, :3, :3], poses[:, :3, 3] = rotations.as_matrix(), positions
        return poses

    def derivatives(self, times_s: Array) -> tuple[Array, Array]:
        """The velocity in the world, and the (n, 6) readings of a perfect gyro and accelerometer."""
        (p0, r0), (p1, r1), (p2, r2) = (self.place(times_s + step) for step in (-_STEP_S, 0.0, _STEP_S))
        force = r1.inv().apply((p0 - 2.0 * p1 + p2) / _STEP_S**2 + [0.0, 0.0, GRAVITY])
        return (p2 - p0) / (2.0 * _STEP_S), np.hstack([(r0.inv() * r2).as_rotvec() / (2.0 * _STEP_S), force])


class SimulatedMotion(Motion):
    def __init__(self, scenario: Scenario, rig: Rig) -> None:
        period_s = scenario.lap_s if scenario.is_closed else _OPEN_PERIOD_S
        self._path = make_path(scenario.motion, np.random.default_rng([scenario.seed, 1]), period_s)
        self._carrier_R_body = Rotation.from_matrix(_CARRIER_R_CAMERA @ rig.body_T_cameras[0][:3, :3].T)
        self._rest_s = scenario.rest_s
        self.epoch_ns, self.floor_z = _EPOCH_NS, 0.0
        self.whole_path = self._path(np.arange(0.0, period_s, 0.1))[0]
        self._measure(scenario, rig)

    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        if self._rest_s > 0.0:  # the path's own clock stands, then gathers speed without a jolt
            ramp = np.maximum(times_s - self._rest_s, 0.0) / _GET_GOING_S
            times_s = _GET_GOING_S * np.where(ramp < 1.0, ramp**4 * (2.5 - 3.0 * ramp + ramp**2), ramp - 0.5)
        positions, angles = self._path(times_s)
        return positions, Rotation.from_euler("ZYX", angles) * self._carrier_R_body

    def _measure(self, scenario: Scenario, rig: Rig) -> None:
        noise, generator = rig.imu, np.random.default_rng([scenario.seed, 2])
        first_s, last_s = _imu_span_s(scenario)
        ticks = np.arange(np.floor(first_s * noise.rate_hz), np.ceil(last_s * noise.rate_hz) + 1)
        stamps_ns = self.epoch_ns + np.round(ticks * 1e9 / noise.rate_hz).astype(np.int64)
        at_power_on = generator.normal(0.0, np.repeat([0.02, 0.06], 3))
        white, steps = generator.standard_normal((len(ticks), 2, 6)).transpose(1, 0, 2)
        white *= np.repeat([noise.gyro_density, noise.accel_density], 3) * np.sqrt(noise.rate_hz)
        steps *= np.repeat([noise.gyro_walk, noise.accel_walk], 3) / np.sqrt(noise.rate_hz)
        self.biases = scenario.imu_noise * (at_power_on + steps.cumsum(axis=0))
        readings = self.derivatives(self.times_s(stamps_ns))[1] + self.biases + scenario.imu_noise * white
        self.imu = ImuSamples(stamps_ns, readings[:, :3].copy(), readings[:, 3:].copy())


class RecordedMotion(Motion):
    """A real IMU, and splines through the true poses that were measured with it.

    EuRoC's true positions jump by up to 13 cm from one sample to the next. Images that did so would contradict the IMU,
    so the jumps are taken out; the path that results is the simulated recording's truth.
    """

    def __init__(self, scenario: Scenario) -> None:
        imu_file, truth_file = motion_files(scenario.motion)
        imu, truth = read_imu(imu_file), read_table(truth_file, 7)
        stamps_ns, rows = np.unique(truth.stamps_ns, return_index=True)
        values = truth.numbers()[rows]
        self.epoch_ns = int(max(stamps_ns[0], imu.stamps_ns[0]))
        times_s = self.times_s(stamps_ns)
        length_s = min(times_s[-1], self.times_s(imu.stamps_ns)[-1])
        if scenario.start_s + scenario.lap_s > length_s:
            raise InputError(f"The motion in {scenario.motion} lasts {length_s:.1f} s. Ask for a part within that.")
        quaternions = values[:, [4, 5, 6, 3]]
        quaternions[1:] *= np.cumprod(np.sign(np.sum(quaternions[1:] * quaternions[:-1], axis=1)))[:, None]
        self._spline = CubicSpline(times_s, np.hstack([_without_jumps(times_s, values[:, :3]), quaternions]))
        imu_times_s = self.times_s(imu.stamps_ns)
        within = (imu_times_s >= 0.0) & (imu_times_s <= length_s) & (np.diff(imu_times_s, prepend=-np.inf) > 0.0)
        biases = self._fit_biases(imu_times_s[within], np.hstack([imu.gyro, imu.accel])[within])
        self._follow(imu_times_s[within], imu.accel[within] - biases(imu_times_s[within])[:, 3:])
        self.whole_path = self._spline(np.arange(0.0, length_s, 0.1))[:, :3]
        self.floor_z = float(self.whole_path[:, 2].min()) - 0.7

        first, last = np.searchsorted(imu_times_s, _imu_span_s(scenario))
        self.imu = ImuSamples(imu.stamps_ns[first:last], imu.gyro[first:last], imu.accel[first:last])
        self.biases = biases(np.clip(self.times_s(self.imu.stamps_ns), 0.0, length_s))

    def place(self, times_s: Array) -> tuple[Array, Rotation]:
        values = self._spline(times_s)
        return values[:, :3], Rotation.from_quat(values[:, 3:])

    def _fit_biases(self, times_s: Array, readings: Array) -> BSpline:
        """What the IMU reads beyond the true motion, averaged over some ten seconds: not every truth lists it."""
        excess = np.column_stack([times_s, readings - self.derivatives(times_s)[1]])
        means = np.array([part.mean(axis=0) for part in np.array_split(excess, max(int(times_s[-1] / 10.0), 2))])
        return make_interp_spline(means[:, 0], means[:, 1:], k=1)

    def _follow(self, times_s: Array, forces: Array) -> None:
        """Keep the slow part of the true velocity, and take the quick part from the accelerometer."""
        values, accelerations = self._spline(times_s), self.place(times_s)[1].apply(forces) - [0.0, 0.0, GRAVITY]
        velocities = cumulative_trapezoid(accelerations, times_s, axis=0, initial=0.0)
        positions = cumulative_trapezoid(velocities, times_s, axis=0, initial=0.0)
        width = _FOLLOW_IMU_S / np.median(np.diff(times_s))
        drift = gaussian_filter1d(np.diff(values[:, :3] - positions, axis=0), width, axis=0, mode="nearest")
        values[1:, :3] = values[0, :3] + positions[1:] + drift.cumsum(axis=0)
        self._spline = CubicSpline(times_s, values)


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
