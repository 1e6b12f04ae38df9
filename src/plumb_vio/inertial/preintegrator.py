"""The first stage: cleans the raw IMU stream and turns it into Runge-Kutta increments."""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import kernel
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.clock import is_jump, jump_in_words
from plumb_vio.inertial.noise import GAP_S, NoiseModel
from plumb_vio.records import Array, ImuSamples, Increments
from plumb_vio.settings import Settings


class _Sample(NamedTuple):
    stamp_ns: int
    value: Array  # (6,) angular rate and specific force


class Preintegrator:
    """After a jump of the clock the next increment does not start where the last one ended."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self.faults = FaultLog()
        self._noise = NoiseModel(rig.imu, settings.imu.noise_scale)
        self._last: _Sample | None = None
        self._outlier: _Sample | None = None  # far from the last sample: the next one tells which is right
        self._dropped = 0

    def add(self, samples: ImuSamples) -> Increments:
        values = np.concatenate((samples.gyro, samples.accel), axis=1, dtype=np.float64)
        usable = np.abs(values).max(axis=1) < 1e4
        starts_ns = []
        ends_ns = []
        pairs = []
        for stamp_ns, value, is_usable in zip(samples.stamps_ns.tolist(), values, usable.tolist(), strict=True):
            if not is_usable:
                self._drop(stamp_ns, "imu_values", "not a finite, plausible number; check the IMU's driver")
            elif (before := self._accept(stamp_ns, value)) is not None:
                starts_ns.append(before.stamp_ns)
                ends_ns.append(stamp_ns)
                pairs.append((before.value, value))
        start_ns = np.array(starts_ns, np.int64)
        end_ns = np.array(ends_ns, np.int64)
        ends = np.array(pairs).reshape(-1, 2, 6)
        dt = (end_ns - start_ns) * 1e-9
        return Increments(start_ns, end_ns, *_runge_kutta(dt, ends), self._noise.densities(dt, ends))

    def _accept(self, stamp_ns: int, value: Array) -> _Sample | None:
        """Take a sample into the stream, and return the one that it follows."""
        before = self._last
        outlier = self._outlier
        self._outlier = None
        if before is not None and is_jump(before.stamp_ns, stamp_ns):
            if outlier is None or stamp_ns <= outlier.stamp_ns or is_jump(outlier.stamp_ns, stamp_ns):
                self._outlier = _Sample(stamp_ns, value)
                return None
            self.faults.report(stamp_ns, "time_jump", jump_in_words("the IMU's", outlier.stamp_ns - before.stamp_ns))
            before = outlier
        elif outlier is not None:
            self._drop(stamp_ns, "imu_stamps", "stamped far from its neighbours; check the driver's clock")
        if before is not None and stamp_ns == before.stamp_ns == 0:
            self._drop(stamp_ns, "clock_offset", "all stamped 0; make the driver stamp them, from the images' clock")
            return None
        if before is not None and stamp_ns <= before.stamp_ns:
            self._drop(stamp_ns, "imu_stamps", "repeated or out of order; check that one driver publishes them")
            return None
        if before is not None and (gap_s := (stamp_ns - before.stamp_ns) * 1e-9) > GAP_S:
            self.faults.report(
                stamp_ns, "imu_gap", f"no IMU samples for {gap_s:.2f} s; check the cable and the computer's load"
            )
        self._last = _Sample(stamp_ns, value)
        return before

    def _drop(self, stamp_ns: int, code: str, reason: str) -> None:
        self._dropped += 1
        self.faults.report(stamp_ns, code, f"dropped IMU samples ({self._dropped} so far): {reason}")


@kernel
def _runge_kutta(dt: Array, ends: Array) -> tuple[Array, Array]:
    """Classical fourth-order steps of rotation vector and velocity, with the signals linear between samples.

    The rotation vector follows the equation of Bortz, 1971.
    """
    rotation = np.zeros((len(dt), 3))
    velocity = np.zeros((len(dt), 3))
    signal = np.empty(6)
    angle = np.empty(3)
    rate = np.empty(6)
    for n in range(len(dt)):
        for i in range(6):
            rate[i] = 0.0
        for stage in range(4):
            at = (0.0, 0.5, 0.5, 1.0)[stage]
            weight = (1.0, 2.0, 2.0, 1.0)[stage] * dt[n] / 6.0
            for i in range(6):
                signal[i] = ends[n, 0, i] + at * (ends[n, 1, i] - ends[n, 0, i])
            for i in range(3):
                angle[i] = at * dt[n] * rate[i]
            # To second order in the angle a: a' = w + a x w / 2 + a x a x w / 12, v' = f + a x f + a x a x f / 2.
            for base, once, twice in ((0, 0.5, 1.0 / 12.0), (3, 1.0, 0.5)):
                along = angle[0] * signal[base] + angle[1] * signal[base + 1] + angle[2] * signal[base + 2]
                squared = angle[0] ** 2 + angle[1] ** 2 + angle[2] ** 2
                for i in range(3):
                    j = (i + 1) % 3
                    k = (i + 2) % 3
                    cross = angle[j] * signal[base + k] - angle[k] * signal[base + j]
                    own = signal[base + i]
                    rate[base + i] = own + once * cross + twice * (along * angle[i] - squared * own)
            for i in range(3):
                rotation[n, i] += weight * rate[i]
                velocity[n, i] += weight * rate[3 + i]
    return rotation, velocity
