"""`states.csv`: the whole state at each image, with its status and standard deviations."""

import numpy as np

from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import POSITION, ROTATION, Array, State, Status

_POSE_COLUMNS = ("x", "y", "z", "qx", "qy", "qz", "qw")
MOTION_COLUMNS = tuple(
    prefix + axis for prefix in ("v", "gyro_bias_", "accel_bias_", "sigma_", "sigma_r") for axis in "xyz"
)
_NUMBER_COLUMNS = _POSE_COLUMNS + MOTION_COLUMNS
_ROW = np.dtype([("stamp_ns", np.int64), ("status", "U10"), *((name, np.float64) for name in _NUMBER_COLUMNS)])


def motion_row(state: State) -> Array:
    """The values of `MOTION_COLUMNS`."""
    sigmas = np.sqrt(np.abs(state.covariance.diagonal()))
    return np.concatenate((state.velocity, state.gyro_bias, state.accel_bias, sigmas[POSITION], sigmas[ROTATION]))


def state_table(odometry: Trajectory, statuses: Array, motion_rows: Array) -> Array:
    """A structured array. `statuses` holds each pose's `Status` as an integer."""
    table = np.zeros(len(statuses), _ROW)
    table["stamp_ns"] = odometry.stamps_ns
    for status in Status:
        table["status"][statuses == status] = status.name.lower()
    for name, column in zip(_NUMBER_COLUMNS, np.hstack((odometry.rows(), motion_rows)).T, strict=True):
        table[name] = column
    return table


def states_csv(table: Array) -> str:
    lines = [",".join(("stamp_ns", "status", *_NUMBER_COLUMNS))]
    for stamp_ns, status, *numbers in table.tolist():
        lines.append(",".join((str(stamp_ns), status, *(f"{number:.9f}" for number in numbers))))
    return "\n".join(lines) + "\n"
