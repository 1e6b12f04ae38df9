"""The wheel odometry factor, with online calibration of the wheels' scales and of where the base is.

It follows Lee, Eckenhoff, Yang, Geneva and Huang, "Visual-inertial-wheel odometry with online calibration", 2020. The
base moves along the wheels' chord and not through its own floor, whichever way that is tilted. So it holds on ramps.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from plumb_vio.errors import FaultLog
from plumb_vio.geometry.rotations import exp, invert, log, skew
from plumb_vio.inertial.wheels import WheelBuffer, WheelMotion
from plumb_vio.records import POSITION, ROTATION, Array, WheelSamples
from plumb_vio.smoothing.factors.priors import PosePrior, VectorPrior
from plumb_vio.smoothing.factors.source import Interval
from plumb_vio.smoothing.solver.linear import Factor, Quadratic
from plumb_vio.smoothing.solver.schur import LOSS_SCALE, loss
from plumb_vio.smoothing.variables import ANGULAR, LINEAR, WHEEL_MOUNT, WHEEL_SCALES, Key, Values, adjoint

# The residual is the base's displacement ahead, to the left and up, and then its turn.
_AHEAD = 0
_CHORD = slice(0, 2)
_DISPLACEMENT = slice(0, 3)
_YAW = 3
# Its standard deviations: at rest, for each metre driven, and for each radian turned.
SIGMAS_AT_REST = np.array([0.001, 0.001, 0.002, 0.002])
SIGMAS_BY_DISTANCE = np.array([0.015, 0.015, 0.015, 0.02])
SIGMAS_BY_TURN = np.array([0.01, 0.01, 0.005, 0.03])
# How far the stated values may be off.
SCALE_SIGMAS = np.array([0.03, 0.05])  # of the speed and the yaw rate
MOUNT_SIGMAS = np.repeat([0.03, 0.03], 3)  # rad and m

SLIP_SIGMAS = 3.0  # a residual beyond this, and beyond what the calibration could explain, is slip
SLIP_SHARE = 0.1  # of the motion, which the calibration could explain
FASTEST = 60.0  # m/s
CLEAR_MOTION = 0.02  # m and rad between keyframes
INTERVALS_TO_JUDGE = 8  # of clear motion; if the wheels disagreed in all, the user is told
LEAST_DISTANCE_M = 0.005  # between keyframes, for the wheels to give a scale

_NOT_COVERED = (
    "the wheel odometry has stopped, comes too late or is on another clock, so it is left out; publish it at 10 Hz or "
    "more, stamped on the IMU's clock"
)


@dataclass(frozen=True)
class WheelFactor:
    keys: tuple[Key, Key, Key, Key]  # two poses, the scales and the mount
    motion: WheelMotion

    @property
    def distance_m(self) -> float:
        return float(np.linalg.norm(self.motion.chord))

    @property
    def sigmas(self) -> Array:
        parts = SIGMAS_AT_REST, SIGMAS_BY_DISTANCE * self.distance_m, SIGMAS_BY_TURN * self.motion.yaw
        return np.linalg.norm(parts, axis=0)

    def estimated(self, values: Values) -> Array:
        """The base's motion by the poses, in the order of the residual."""
        first, second, middle = self._bases(values)
        return np.append((second - first)[:3, 3] @ middle, log(first[:3, :3].T @ second[:3, :3])[2])

    def measured(self, values: Values) -> Array:
        speed_scale, yaw_scale = values[WHEEL_SCALES]
        return np.array([*(speed_scale * self.motion.chord), 0.0, yaw_scale * self.motion.yaw])

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        first, second, middle = self._bases(first_estimates)
        lever = 0.5 * skew((second - first)[:3, 3] @ middle)
        by_bases = []
        for sign, base in ((-1.0, first), (1.0, second)):
            middle_R_base = middle.T @ base[:3, :3]
            by_base = np.zeros((4, 6))
            by_base[_DISPLACEMENT, ANGULAR] = lever @ middle_R_base
            by_base[_DISPLACEMENT, LINEAR] = sign * middle_R_base
            by_base[_YAW, ANGULAR] = sign * middle_R_base[2]
            by_bases.append(by_base)
        by_scales = np.zeros((4, 2))
        by_scales[_CHORD, 0] = -self.motion.chord
        by_scales[_YAW, 1] = -self.motion.yaw
        base_by_body = adjoint(invert(first_estimates[WHEEL_MOUNT]))
        by_first, by_second = by_bases
        jacobian = np.hstack((by_first @ base_by_body, by_second @ base_by_body, by_scales, by_first + by_second))

        sigmas = self.sigmas
        residual = (self.estimated(values) - self.measured(values)) / sigmas
        error = residual @ residual
        weight = (1.0 + error / LOSS_SCALE**2) ** -0.5  # the Cauchy loss takes slip that is too slight for the gate
        term = Quadratic.of_rows(self.keys, weight * jacobian / sigmas[:, None], weight * residual)
        return replace(term, cost=loss(error))

    def _bases(self, values: Values) -> tuple[Array, Array, Array]:
        """world_T_base at both keyframes, and the rotation halfway between."""
        first_pose, second_pose, _, mount = (values[key] for key in self.keys)
        first = first_pose @ mount
        second = second_pose @ mount
        return first, second, first[:3, :3] @ exp(0.5 * log(first[:3, :3].T @ second[:3, :3]))


class WheelOdometry:
    """The source of wheel factors. It makes none until samples come."""

    def __init__(self, faults: FaultLog) -> None:
        self.is_present = False
        self._faults = faults
        self._uncovered = 0  # intervals in a row
        self._buffer = WheelBuffer()
        self._calibration: Values = {}
        # For driving and for turning: the wheels' measure over the estimate's, or NaN where the two agreed.
        self._ratios = {part: deque[float](maxlen=INTERVALS_TO_JUDGE) for part in (_AHEAD, _YAW)}

    def add(self, samples: WheelSamples) -> None:
        if not self.is_present:
            self._calibration = {WHEEL_SCALES: np.ones(2), WHEEL_MOUNT: np.array(samples.body_T_base)}
        self.is_present = True
        self._buffer.add(samples)

    def factors(self, interval: Interval) -> list[Factor]:
        motion = self._buffer.between(interval.previous.stamp_ns, interval.newest.stamp_ns)
        self._uncovered = self._uncovered + 1 if motion is None and self.is_present else 0
        if self._uncovered >= INTERVALS_TO_JUDGE:
            self._faults.report(interval.newest.stamp_ns, "wheels", _NOT_COVERED)
        if motion is None:
            return []
        factor = WheelFactor((interval.previous.pose, interval.newest.pose, WHEEL_SCALES, WHEEL_MOUNT), motion)
        if self._is_slipping(factor, interval):
            return []
        interval.notes.is_bridged = True
        interval.notes.has_scale |= factor.distance_m > LEAST_DISTANCE_M
        if WHEEL_MOUNT in interval.values:
            self._calibration = {key: interval.values[key] for key in self._calibration}
            return [factor]
        interval.values.update(self._calibration)
        scales = VectorPrior((WHEEL_SCALES,), self._calibration[WHEEL_SCALES], SCALE_SIGMAS)
        return [scales, PosePrior((WHEEL_MOUNT,), self._calibration[WHEEL_MOUNT], MOUNT_SIGMAS), factor]

    def _is_slipping(self, factor: WheelFactor, interval: Interval) -> bool:
        """Whether the wheels disagree with what the cameras and the IMU have found."""
        values = self._calibration | interval.values
        estimated = factor.estimated(values)
        measured = factor.measured(values)
        variances = interval.guess.covariance.diagonal()
        guess_variances = np.repeat([variances[POSITION].max(), variances[ROTATION].max()], [3, 1])
        size = np.repeat([np.linalg.norm(estimated[_DISPLACEMENT]), abs(estimated[_YAW])], [3, 1])
        bounds = SLIP_SIGMAS * np.sqrt(SIGMAS_AT_REST**2 + guess_variances) + SLIP_SHARE * (size + 0.5 * size[::-1])
        disagrees = np.abs(estimated - measured) > bounds
        if not interval.is_scale_known:  # only the direction can be checked
            duration_s = (interval.newest.stamp_ns - interval.previous.stamp_ns) * 1e-9
            disagrees[_DISPLACEMENT] &= estimated[_AHEAD] * measured[_AHEAD] < -(CLEAR_MOTION**2)
            disagrees[_AHEAD] |= factor.distance_m > FASTEST * duration_s
        for part, ratios in self._ratios.items():
            is_judged = part == _YAW or not disagrees[_YAW]  # a wrong turn shortens the chord too
            if is_judged and abs(estimated[part]) > CLEAR_MOTION:
                ratios.append(measured[part] / estimated[part] if disagrees[part] else np.nan)
                if len(ratios) == INTERVALS_TO_JUDGE and np.isfinite(ratios).all():
                    self._faults.report(interval.newest.stamp_ns, "wheels", _advice(part, float(np.median(ratios))))
        return bool(disagrees.any())


def _advice(part: int, ratio: float) -> str:
    name, unit, sense = ("speed", "m/s", "ahead") if part == _AHEAD else ("yaw rate", "rad/s", "to the left")
    if ratio < -0.3:
        return f"the wheels' {name} has the wrong sign, so they are left out; make it positive {sense}"
    return (
        f"the wheels' {name} is {ratio:.3g} times what the cameras see, so they are left out; give it in {unit}, "
        "check the base's frame, and see whether the wheels slip or the robot is carried"
    )
