"""How far each increment can be trusted. A calibration gives the noise at rest; in use it is higher."""

import numpy as np

from plumb_vio.calibration.rig import GRAVITY, ImuNoise
from plumb_vio.compiled import kernel
from plumb_vio.records import Array

GYRO, ACCEL = range(2)  # the places in each pair below
_FORCE_X = 3  # a sample is an angular rate, and then a specific force
_START, _END = range(2)  # of an interval
VIBRATION_POWER = (0.3, 0.6)  # much of a vibration integrates away: noise grows as this power of the measured excess
VIBRATION_MEMORY_S = 0.5
SCALE_ERROR = 0.005  # per root hertz: the accelerometer's errors of scale and axis, as noise that grows with the load
GAP_S = 0.05
GAP_ERROR = (0.3, 1.5)  # rad/s, m/s^2: how far the true signals may be from a guess where there are no samples
SMALLEST_RANGE = (4.3, 19.0)  # a reading that stands still beyond the smallest range that an IMU has is clipped
CLIPPED_NOISE = (0.3, 10.0)


class NoiseModel:
    def __init__(self, noise: ImuNoise, scale: float) -> None:
        self._at_rest = np.array([noise.gyro_density, noise.accel_density])
        self._scale = scale
        self._slope = np.zeros(6)
        self._vibration = np.zeros(2)

    def densities(self, dt: Array, ends: Array) -> Array:
        """(n, 2) densities for the next intervals, from their lengths and the (n, 2, 6) samples at their ends."""
        return _densities(dt, ends, self._at_rest, self._scale, self._slope, self._vibration)


@kernel
def _densities(dt: Array, ends: Array, at_rest: Array, scale: float, slope: Array, vibration: Array) -> Array:
    """`vibration` follows the squared density of a white noise with the signals' second differences."""
    out = np.empty((len(dt), 2))
    for n in range(len(dt)):
        span = min(dt[n], GAP_S)
        fx, fy, fz = ends[n, _END, _FORCE_X], ends[n, _END, _FORCE_X + 1], ends[n, _END, _FORCE_X + 2]
        load = np.sqrt(fx**2 + fy**2 + fz**2) - GRAVITY
        for sensor in (GYRO, ACCEL):
            power = 0.0
            is_clipped = False
            for i in range(3 * sensor, 3 * sensor + 3):
                change = ends[n, _END, i] - ends[n, _START, i]
                power += (change - slope[i]) ** 2 / 18.0 * span
                is_clipped |= abs(change) < 1e-6 and abs(ends[n, _END, i]) > SMALLEST_RANGE[sensor]
                slope[i] = change
            vibration[sensor] += (power - vibration[sensor]) * span / VIBRATION_MEMORY_S
            excess = max(vibration[sensor] / at_rest[sensor] ** 2, 1.0)
            variance = (scale * at_rest[sensor]) ** 2 * excess ** VIBRATION_POWER[sensor]
            variance += (SCALE_ERROR * load) ** 2 if sensor == ACCEL else 0.0
            variance += GAP_ERROR[sensor] ** 2 * dt[n] if dt[n] > GAP_S else 0.0
            out[n, sensor] = np.sqrt(variance + (CLIPPED_NOISE[sensor] ** 2 if is_clipped else 0.0))
    return out
