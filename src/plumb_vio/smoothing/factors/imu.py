"""The IMU factor: GTSAM's on-manifold preintegration between two keyframes, with first-estimate Jacobians (FEJ).

See Forster et al., "On-manifold preintegration for real-time visual-inertial odometry", 2017.
"""

from dataclasses import replace
from typing import Any, cast

import gtsam
import numpy as np

from plumb_vio.calibration.rig import ImuNoise
from plumb_vio.errors import FaultLog
from plumb_vio.inertial.buffer import IncrementBuffer
from plumb_vio.inertial.propagation import coast, propagate
from plumb_vio.records import GYRO_BIAS, STATE_SIZE, VELOCITY, Array, Features, State
from plumb_vio.smoothing.factors.imu_misfit import ImuMisfit, robust_cost, robust_inflation
from plumb_vio.smoothing.factors.source import Interval
from plumb_vio.smoothing.scene import Scene
from plumb_vio.smoothing.solver.linear import Factor, Quadratic
from plumb_vio.smoothing.variables import IMU_AXES, TIME_OFFSET, Motion, Values, motion_key, pose_key

FURTHEST_FROM_IMU_NS = 500_000_000
SHORTEST_HALF_SPAN_NS = 5_000_000  # either side of an exposure, over which the gyro gives its rate of turn
# GTSAM corrects for a change of bias to first order; beyond this the increments are integrated again.
REINTEGRATE_GYRO = 0.01  # rad/s
# What the IMU may miss in a jolt.
JOLT_RAD = 0.02
JOLT_M = 0.1
JOLT_M_PER_S = 0.3

# The columns of the increment buffer's rows.
_DURATION = 0
_GYRO = slice(1, 4)
_ACCEL = slice(4, 7)
_READINGS = slice(1, 7)
_DENSITIES = slice(7, 9)

# The columns of the factor's Jacobian. GTSAM takes its arguments in the order of `_GTSAM_BLOCKS`.
_FIRST_POSE = slice(0, 6)
_FIRST_VELOCITY = slice(6, 9)
_FIRST_BIASES = slice(9, 15)
_SECOND_POSE = slice(15, 21)
_SECOND_VELOCITY = slice(21, 24)
_SECOND_BIASES = slice(24, 30)
_AXES = slice(30, 48)
_GTSAM_BLOCKS = (_FIRST_POSE, _FIRST_VELOCITY, _SECOND_POSE, _SECOND_VELOCITY, _FIRST_BIASES, _SECOND_BIASES)

# The rows of the residual are rotation, position, velocity and the changes of both biases.
_SENSOR_OF_ROW = np.repeat([0, 1, 1, 1, 2], 3)  # gyro, accelerometer, or neither
_MEANS = np.array([np.repeat([1, 0, 0, 0, 0], 3) / 3, np.repeat([0, 1, 1, 0, 0], 3) / 6])
_DIMENSIONS = np.array([3, 6])

# Python 3.10 gets GTSAM 4.2, or on aarch64 the pre-release 4.3a1.
_IS_GTSAM_4_2 = hasattr(gtsam.PreintegrationCombinedParams, "setBiasAccOmegaInit")
_RETURNS_JACOBIANS = "H1" in str(gtsam.CombinedImuFactor.evaluateError.__doc__)  # from 4.3.0


class ImuModel:
    """The motion model of a rig with an IMU."""

    is_measured = True

    def __init__(self, increments: IncrementBuffer, noise: ImuNoise, faults: FaultLog) -> None:
        self.increments = increments
        self.misfit = ImuMisfit(faults)
        self._noise = noise
        self.gravity = noise.gravity

    def reaches(self, stamp_ns: int) -> bool:
        return self.increments.reaches(stamp_ns)

    def covers(self, stamp_ns: int) -> bool:
        return self.increments.covers(stamp_ns, FURTHEST_FROM_IMU_NS)

    def predict(self, state: State, stamp_ns: int, features: Features) -> State:
        rows = self.increments.between(state.stamp_ns, stamp_ns)
        rows[:, _DENSITIES] *= np.sqrt(self.misfit.inflation)
        return propagate(state, stamp_ns, rows, self._noise)

    def corrected(self, state: State, change: Array) -> State:
        return replace(state, velocity=state.velocity + change[VELOCITY], gyro_bias=state.gyro_bias + change[GYRO_BIAS])

    def coast(self, state: State, stamp_ns: int) -> State | None:
        if not (stamp_ns > state.stamp_ns and self.increments.covers(state.stamp_ns, 0) and self.covers(stamp_ns)):
            return None
        return coast(state, stamp_ns, self.increments.between(state.stamp_ns, stamp_ns), self._noise)

    def factors(self, interval: Interval) -> list[Factor]:
        rows = self.increments.between(interval.previous.stamp_ns, interval.newest.stamp_ns)
        numbers = interval.previous.number, interval.newest.number
        factor = ImuFactor(*numbers, rows, self._noise, interval.values[interval.newest.motion], interval.was_jolted)
        factor.inflation = self.misfit.inflation
        return [factor]

    def update_twists(self, scene: Scene, values: Values) -> None:
        """The mean velocities between each recent state's stamp and its exposure, as now estimated."""
        for keyframe in scene.keyframes:
            motion = values.get(keyframe.motion)
            if motion is None:
                continue
            jitter_s = values[keyframe.jitter][0] if keyframe.jitter else 0.0
            late_ns = round((values[TIME_OFFSET][0] + jitter_s - keyframe.time_offset_s) * 1e9)
            middle_ns = keyframe.stamp_ns + late_ns // 2
            half_ns = max(abs(late_ns) // 2, SHORTEST_HALF_SPAN_NS)
            gyro, _ = self.mean_readings(middle_ns - half_ns, middle_ns + half_ns)
            velocity = motion[Motion.VELOCITY] @ values[keyframe.pose][:3, :3]
            keyframe.twist = np.concatenate((gyro - motion[Motion.GYRO_BIAS], velocity))

    def review(self, factors: list[Factor], scene: Scene, has_gauge: bool) -> None:
        own = [factor for factor in factors if isinstance(factor, ImuFactor)]
        misfits = np.array([factor.misfit for factor in own])
        self.misfit.adapt(misfits)
        if has_gauge:  # the initializer's hypotheses may well disagree with the IMU
            self.misfit.watch(scene.keyframes[-1].stamp_ns, misfits, any(factor.was_jolted for factor in own))
        for factor in own:
            factor.inflation = self.misfit.inflation

    def mean_readings(self, start_ns: int, end_ns: int) -> tuple[Array, Array]:
        """Of the gyro and the accelerometer."""
        gyro, accel = self.increments.mean_rates(start_ns, end_ns).reshape(2, 3)
        return gyro, accel


class ImuFactor:
    def __init__(
        self, first: int, second: int, rows: Array, noise: ImuNoise, motion: Array, was_jolted: bool = False
    ) -> None:
        """`rows` come from the increment buffer; `motion` holds the biases to integrate them with."""
        self.keys = (pose_key(first), motion_key(first), pose_key(second), motion_key(second), IMU_AXES)
        self.was_jolted = was_jolted
        self.inflation = np.ones(2)  # of the variances of gyro and accelerometer
        self.misfit = np.zeros(2)  # of each when last linearized; see `imu_misfit.py`
        self.is_robust = False  # not in the first step, which begins at a guess that it need not fit
        self._rows = rows
        # Over so short a time, errors of scale and axis act as a bias: their product with the mean readings.
        durations = rows[:, _DURATION]
        gyro, accel = (durations @ rows[:, _READINGS] / durations.sum()).reshape(2, 3)
        self._biases_by_axes = -np.eye(6).repeat(3, axis=1) * np.concatenate([accel] * 3 + [gyro] * 3)
        self._params = _preintegration_params(rows, noise, was_jolted)
        self._integrate(motion)

    def linearize(self, values: Values, first_estimates: Values) -> Quadratic:
        _, first_motion, _, second_motion, axes = (values[key] for key in self.keys)
        if np.abs(first_motion[Motion.GYRO_BIAS] - self._gyro_bias).max() > REINTEGRATE_GYRO:
            self._integrate(first_motion)
        # Biases play no part in what cannot be observed, so they need no first estimates.
        from_axes = np.zeros(len(first_motion))
        from_axes[Motion.BIASES] = self._biases_by_axes @ axes
        biases = _biases(first_motion + from_axes), _biases(second_motion + from_axes)
        jacobian = np.zeros((STATE_SIZE, _AXES.stop), order="F")
        parts = [jacobian[:, block] for block in _GTSAM_BLOCKS]
        residual = self._evaluate((*self._states(first_estimates), *biases), parts)
        jacobian[:, _AXES] = (jacobian[:, _FIRST_BIASES] + jacobian[:, _SECOND_BIASES]) @ self._biases_by_axes
        if any(values[key] is not first_estimates[key] for key in self.keys if key != IMU_AXES):
            residual = self._factor.evaluateError(*self._states(values), *biases)
        self.misfit = _MEANS @ (residual * self._weights) ** 2
        inflation = robust_inflation(self.misfit, self.inflation) if self.is_robust else self.inflation
        whitening = self._whitening / np.sqrt(np.append(inflation, 1.0))[_SENSOR_OF_ROW]
        term = Quadratic.of_rows(self.keys, whitening @ jacobian, whitening @ residual)
        if not self.is_robust:
            self.is_robust = True
            return term
        return replace(term, cost=term.cost + robust_cost(self.misfit, self.inflation, _DIMENSIONS))

    def _integrate(self, motion: Array) -> None:
        self._gyro_bias = motion[Motion.GYRO_BIAS]
        integrated = gtsam.PreintegratedCombinedMeasurements(self._params, _biases(motion))
        rows = self._rows
        for dt, gyro, accel in zip(rows[:, _DURATION].tolist(), rows[:, _GYRO], rows[:, _ACCEL], strict=True):
            integrated.integrateMeasurement(accel, gyro, dt)
        self._factor = gtsam.CombinedImuFactor(0, 1, 2, 3, 4, 5, integrated)
        self._weights = integrated.preintMeasCov().diagonal() ** -0.5
        if _IS_GTSAM_4_2:  # its factors do not show their noise model
            self._whitening = gtsam.noiseModel.Gaussian.Covariance(integrated.preintMeasCov()).R()
        else:
            self._whitening = cast(gtsam.noiseModel.Gaussian, self._factor.noiseModel()).R()

    def _evaluate(self, arguments: tuple, jacobians: list[Array]) -> Array:
        """The residual, not whitened. `jacobians` are filled in, one for each of GTSAM's six arguments."""
        if _RETURNS_JACOBIANS:
            return self._factor.evaluateError(*arguments, *jacobians)
        # Earlier releases give Jacobians to Python only as a whitened linear factor.
        point = gtsam.Values()
        for key, argument in enumerate(arguments):
            point.insert(key, argument)
        whitened, _ = self._factor.linearize(point).jacobian()
        stacked = np.linalg.solve(self._whitening, whitened)
        start = 0
        for jacobian in jacobians:
            end = start + jacobian.shape[1]
            jacobian[:] = stacked[:, start:end]
            start = end
        return self._factor.evaluateError(*arguments)

    def _states(self, values: Values) -> tuple[gtsam.Pose3, Array, gtsam.Pose3, Array]:
        first_pose, first_motion, second_pose, second_motion, _ = (values[key] for key in self.keys)
        first_velocity = first_motion[Motion.VELOCITY]
        second_velocity = second_motion[Motion.VELOCITY]
        return gtsam.Pose3(first_pose), first_velocity, gtsam.Pose3(second_pose), second_velocity


def _preintegration_params(rows: Array, noise: ImuNoise, was_jolted: bool) -> gtsam.PreintegrationCombinedParams:
    durations = rows[:, _DURATION]
    gyro, accel = durations @ rows[:, _DENSITIES] ** 2 / durations.sum()
    integration = accel * float(durations.max()) ** 2 / 12
    if was_jolted:
        gyro += JOLT_RAD**2 / durations.sum()
        integration += JOLT_M**2 / durations.sum()
        accel += JOLT_M_PER_S**2 / durations.sum()
    identity = np.eye(3)
    params = gtsam.PreintegrationCombinedParams.MakeSharedU(noise.gravity)
    params.setGyroscopeCovariance(gyro * identity)
    params.setAccelerometerCovariance(accel * identity)
    params.setIntegrationCovariance(integration * identity)
    params.setBiasOmegaCovariance(noise.gyro_walk**2 * identity)
    params.setBiasAccCovariance(noise.accel_walk**2 * identity)
    if _IS_GTSAM_4_2:
        # Its default adds a variance of 1 to every reading. The biases' uncertainty is the window's to hold.
        cast(Any, params).setBiasAccOmegaInit(np.zeros((6, 6)))
    return params


def _biases(motion: Array) -> gtsam.imuBias.ConstantBias:
    return gtsam.imuBias.ConstantBias(motion[Motion.ACCEL_BIAS], motion[Motion.GYRO_BIAS])
