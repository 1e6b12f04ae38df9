"""IMU samples from one table, or from one for the gyro and one for the accelerometer."""

from dataclasses import replace

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.files import Source
from plumb_vio.recordings.stamps import IMU_RATE
from plumb_vio.recordings.tables import Table, read_table
from plumb_vio.records import ImuSamples

GYRO = slice(0, 3)  # of a table's numbers
ACCEL = slice(3, 6)
LONGEST_ACCEL_GAP_NS = 100_000_000  # over which the accelerometer is interpolated

_HEADINGS = [rf"({sensor})[a-z_. ]*?{axis}(?![a-z])" for sensor in ("w|g|omega|ang", "a(?!ng)|lin") for axis in "xyz"]
_AXIS_HEADINGS = [rf"(?!index)[a-z_. ]*?{axis}(?![a-z])" for axis in "xyz"]


def read_imu_table(source: Source) -> Table:
    return read_table(source, 6, _HEADINGS, IMU_RATE).in_order()


def read_imu_halves(gyro_source: Source, accel_source: Source) -> Table:
    """The gyro's samples, each with the accelerometer interpolated to its stamp."""
    gyro, accel = (read_table(each, 3, _AXIS_HEADINGS, IMU_RATE).in_order() for each in (gyro_source, accel_source))
    accel_ns, rows = np.unique(accel.stamps_ns, return_index=True)
    after = np.searchsorted(accel_ns, gyro.stamps_ns).clip(0, len(accel_ns) - 1)
    gaps_ns = accel_ns[after] - accel_ns[np.maximum(after - 1, 0)]
    is_between = (gyro.stamps_ns > accel_ns[0]) & (gyro.stamps_ns < accel_ns[-1]) & (gaps_ns <= LONGEST_ACCEL_GAP_NS)
    is_covered = is_between | (accel_ns[after] == gyro.stamps_ns)
    if not is_covered.any():
        raise InputError(f"[clock_offset] {gyro_source} and {accel_source} share no time. Stamp both from one clock.")
    stamps_ns = gyro.stamps_ns[is_covered]
    numbers = np.empty((len(stamps_ns), 6))
    numbers[:, GYRO] = gyro.numbers[is_covered]
    for axis in range(3):
        numbers[:, ACCEL.start + axis] = np.interp(
            stamps_ns - accel_ns[0], accel_ns - accel_ns[0], accel.numbers[rows, axis]
        )
    return replace(
        gyro,
        stamps_ns=stamps_ns,
        numbers=numbers,
        cut_off=gyro.cut_off or accel.cut_off,
        was_shuffled=gyro.was_shuffled or accel.was_shuffled,
    )


def imu_samples(table: Table, rows: slice = slice(None)) -> ImuSamples:
    return ImuSamples(table.stamps_ns[rows], table.numbers[rows, GYRO].copy(), table.numbers[rows, ACCEL].copy())
