"""Faults that show in the IMU alone. Rows are those of `IncrementBuffer.between`."""

from collections import deque

import numpy as np

from plumb_vio.calibration.rig import GRAVITY, ImuNoise
from plumb_vio.errors import Fault
from plumb_vio.inertial.buffer import DURATION, FORCE, SIGNALS
from plumb_vio.records import Array

PLAUSIBLE_FORCE = (6.0, 15.0)  # m/s^2, as a median over a second or more
SLOWEST_HZ = 80.0
RANGES = np.array([np.radians([250.0, 500.0, 1000.0, 2000.0]), GRAVITY * np.array([2.0, 4.0, 8.0, 16.0])])
STRONG_TONE = 2.4  # m/s^2; EuRoC's rotors stay below it
USUAL_DENSITIES = np.array([[5e-5, 0.03], [4e-4, 0.3]])  # gyro, accelerometer: from a fine MEMS unit to a very poor one

_SENSORS = (("gyro", "rad/s", "gyroscope_noise_density"), ("accelerometer", "m/s^2", "accelerometer_noise_density"))


class GravityCheck:
    """Whatever the motion, the specific force stays near gravity's for most of any few seconds."""

    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.is_undecided = False  # it looks wrong, but it is too early to say how
        self._forces: deque[float] = deque(maxlen=40)  # one for each tenth of a second

    def inspect(self, rows: Array) -> None:
        parts = min(max(round(10.0 * rows[:, DURATION].sum()), 1), len(rows))
        means = rows[: len(rows) // parts * parts, FORCE].reshape(parts, -1, 3).mean(axis=1)
        self._forces.extend(np.linalg.norm(means, axis=1).tolist())
        forces = sorted(self._forces)
        low, usual, high = (forces[round(share * (len(forces) - 1))] for share in (0.15, 0.5, 0.85))
        self.is_undecided = not PLAUSIBLE_FORCE[0] < usual < PLAUSIBLE_FORCE[1]
        self.fault = None
        if self.is_undecided and len(forces) >= 12:
            self.fault = Fault(
                "accel_units",
                f"the accelerometer reads {usual:.2f} where gravity is {GRAVITY} m/s^2: "
                + _unit_advice(usual, is_steady=high - low < 0.45 * usual),
            )


def _unit_advice(force: float, is_steady: bool) -> str:
    if is_steady and 0.85 < force < 1.15:
        return f"it is probably in g; multiply it by {GRAVITY}"
    if force < 0.7 or (force < 4.0 and not is_steady):
        return "gravity has probably been removed; publish the raw acceleration, which includes it"
    return f"its unit or range setting is wrong; scale it by about {GRAVITY / force:.3g} to give m/s^2"


class SignalCheck:
    """What degrades the estimate without voiding it. Each call takes about a second of rows."""

    def __init__(self, noise: ImuNoise) -> None:
        self.fault: Fault | None = None
        self._stated = (noise.gyro_density, noise.accel_density)
        self._quietest = np.full(2, np.inf)
        self._seconds = self._shaken = self._slow = 0

    def inspect(self, rows: Array) -> None:
        rows = rows[1:-1]  # those at the ends are cut short
        if len(rows) < 4:
            return
        interval_s = float(np.sort(rows[:, DURATION])[len(rows) // 2])
        self._seconds += 1
        faults = (_clipping(rows), self._rate(interval_s), self._vibration(rows, interval_s))
        self.fault = next(filter(None, faults), None) or self._noise(rows, interval_s)

    def _rate(self, interval_s: float) -> Fault | None:
        self._slow = self._slow + 1 if interval_s * SLOWEST_HZ > 1.0 else 0
        if self._slow < 2:
            return None
        return Fault(
            "imu_rate",
            f"the IMU gives {1.0 / interval_s:.0f} samples a second, which misses quick motion; set it to 200 or more",
        )

    def _vibration(self, rows: Array, interval_s: float) -> Fault | None:
        amplitude, hertz = _strongest_tone(rows[:, FORCE], interval_s)
        self._shaken = self._shaken + 1 if amplitude > STRONG_TONE else 0
        if self._shaken < 3:
            return None
        return Fault(
            "vibration",
            f"the IMU shakes by {amplitude:.1f} m/s^2 at {hertz:.0f} Hz, which costs accuracy; balance what spins, or "
            "mount the camera and IMU together on dampers",
        )

    def _noise(self, rows: Array, interval_s: float) -> Fault | None:
        """Motors make any IMU noisier than stated, so only a value that is also unusual is blamed."""
        unusual = [not low <= stated <= high for stated, (low, high) in zip(self._stated, USUAL_DENSITIES, strict=True)]
        if not any(unusual):
            return None
        # Each row is the mean of two samples, so its second difference has the variance of one sample.
        densities = np.sqrt(
            (np.diff(rows[:, SIGNALS], 2, axis=0) ** 2).reshape(-1, 2, 3).mean(axis=(0, 2)) * interval_s
        )
        self._quietest = np.minimum(self._quietest, densities)
        for (sensor, _, key), stated, seen, is_unusual in zip(
            _SENSORS, self._stated, self._quietest, unusual, strict=True
        ):
            if is_unusual and self._seconds >= 3 and seen > 0.0 and not 0.05 < seen / stated < 5.0:
                return Fault(
                    "imu_noise",
                    f"{key} is {stated:.2g}, but at its quietest the {sensor} shows {seen:.2g}; give the "
                    "continuous-time density from the data sheet or an Allan plot",
                )
        return None


def _clipping(rows: Array) -> Fault | None:
    """A signal that rests at one of the usual full scales."""
    sizes = np.abs(rows[:, SIGNALS])
    peaks = sizes.max(axis=0)
    for axis in np.flatnonzero(peaks > 0.95 * RANGES[:, 0].repeat(3)):
        at_a_range = np.abs(peaks[axis] / RANGES[axis // 3] - 1.0).min() < 0.05
        if at_a_range and np.count_nonzero(sizes[:, axis] > 0.996 * peaks[axis]) >= 3:
            sensor, unit, _ = _SENSORS[axis // 3]
            return Fault(
                "imu_clipping",
                f"the {sensor}'s {'xyz'[axis % 3]} axis was clipped at {peaks[axis]:.1f} {unit}, so motion was "
                "missed; raise its range, or mount it on dampers",
            )
    return None


def _strongest_tone(forces: Array, interval_s: float) -> tuple[float, float]:
    """Amplitude and frequency, above what a body does and below what increments average away."""
    forces = forces - forces.mean(axis=0)
    if np.vdot(forces, forces) < 0.5 * len(forces) * (0.2 * STRONG_TONE) ** 2:
        return 0.0, 0.0
    window = np.hanning(len(forces))
    cycles = np.fft.rfftfreq(size := 2 << len(forces).bit_length())
    band = (cycles > 12.0 * interval_s) & (cycles < 0.43)
    if not band.any():
        return 0.0, 0.0
    spectrum = np.linalg.norm(np.fft.rfft(forces.T * window, size)[:, band], axis=0)
    spectrum *= 2.0 / window.sum() / np.cos(np.pi * cycles[band])
    return float(spectrum.max()), float(cycles[band][spectrum.argmax()] / interval_s)
