"""GTSAM's IMU factor between two keyframes, with first-estimate Jacobians."""

from typing import Any, cast

import gtsam
import numpy as np

from plumb_vio.calibration.rig import GRAVITY, ImuNoise
from plumb_vio.records import Array
from plumb_vio.smoothing.linear import Quadratic
from plumb_vio.smoothing.variables import AXES, MOTION, POSE, Values

# GTSAM corrects for a change of bias to first order; beyond this the increments are integrated again.
REINTEGRATE_GYRO = 0.01  # rad/s
JOLT_SIGMAS = np.repeat([0.02, 0.1, 0.3, 0.0, 0.0], 3)  # what the IMU may miss in a jolt, in the order of `State`
# Where GTSAM's Jacobians (pose, velocity, pose, velocity, bias, bias) go among ours (pose, motion, pose, motion).
_BLOCKS = (slice(0, 6), slice(6, 9), slice(15, 21), slice(21, 24), slice(9, 15), slice(24, 30))
# Python 3.10 gets GTSAM 4.2, or on aarch64 the pre-release 4.3a1.
_IS_GTSAM_4_2 = hasattr(gtsam.PreintegrationCombinedParams, "setBiasAccOmegaInit")
_RETURNS_JACOBIANS = "H1" in str(gtsam.CombinedImuFactor.evaluateError.__doc__)  # from 4.3.0


class InertialFactor:
    def __init__(
        self, first: int, second: int, rows: Array, noise: ImuNoise, motion: Array, jolted: bool = False
    ) -> None:
        """`rows` come from the increment buffer; `motion` holds the biases to integrate them with."""
        self.keys = ((POSE, first), (MOTION, first), (POSE, second), (MOTION, second), AXES)
        # Over so short a time, errors of scale and axis act as a bias: their product with the mean readings.
        rates, forces = (rows[:, 0] @ rows[:, 1:7] / rows[:, 0].sum()).reshape(2, 3)
        self._bias_by_axes = -np.eye(6).repeat(3, axis=1) * np.concatenate([forces] * 3 + [rates] * 3)
        self._rows = rows
        self._params = gtsam.PreintegrationCombinedParams.MakeSharedU(GRAVITY)
        gyro, accel = rows[:, 0] @ rows[:, 7:9] ** 2 / rows[:, 0].sum()
        position = accel * float(rows[:, 0].max()) ** 2 / 12
        if jolted:
            gyro, position, accel = np.array([gyro, position, accel]) + JOLT_SIGMAS[:9:3] ** 2 / rows[:, 0].sum()
        identity = np.eye(3)
        self._params.setGyroscopeCovariance(gyro * identity)
        self._params.setAccelerometerCovariance(accel * identity)
        self._params.setIntegrationCovariance(position * identity)
        self._params.setBiasOmegaCovariance(noise.gyro_walk**2 * identity)
        self._params.setBiasAccCovariance(noise.accel_walk**2 * identity)
        if _IS_GTSAM_4_2:
            # Its default adds a variance of 1 to every reading. The biases' uncertainty is the window's to hold.
            cast(Any, self._params).setBiasAccOmegaInit(np.zeros((6, 6)))
        self._integrate(motion)

    def _integrate(self, motion: Array) -> None:
        self._gyro_bias = motion[6:]
        integrated = gtsam.PreintegratedCombinedMeasurements(self._params, _bias(motion))
        for dt, gyro, accel in zip(self._rows[:, 0].tolist(), self._rows[:, 1:4], self._rows[:, 4:7], strict=True):
            integrated.integrateMeasurement(accel, gyro, dt)
        self._factor = gtsam.CombinedImuFactor(0, 1, 2, 3, 4, 5, integrated)
        if _IS_GTSAM_4_2:  # its factors do not show their noise model
            self._whitening = gtsam.noiseModel.Gaussian.Covariance(integrated.preintMeasCov()).R()
        else:
            self._whitening = cast(gtsam.noiseModel.Gaussian, self._factor.noiseModel()).R()

    def linearize(self, values: Values, frozen: Values) -> Quadratic:
        if np.abs(values[self.keys[1]][6:] - self._gyro_bias).max() > REINTEGRATE_GYRO:
            self._integrate(values[self.keys[1]])
        # Biases play no part in what cannot be observed, so they are never frozen.
        extra = np.append(np.zeros(3), self._bias_by_axes @ values[AXES])
        biases = _bias(values[self.keys[1]] + extra), _bias(values[self.keys[3]] + extra)
        jacobian = np.zeros((15, 48), order="F")
        residual = self._evaluate((*self._states(frozen), *biases), [jacobian[:, block] for block in _BLOCKS])
        jacobian[:, 30:] = (jacobian[:, _BLOCKS[4]] + jacobian[:, _BLOCKS[5]]) @ self._bias_by_axes
        if any(values[key] is not frozen[key] for key in self.keys[:4]):
            residual = self._factor.evaluateError(*self._states(values), *biases)
        return Quadratic.of_rows(self.keys, self._whitening @ jacobian, self._whitening @ residual)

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
        first_pose, first_motion, second_pose, second_motion = (values[key] for key in self.keys[:4])
        return gtsam.Pose3(first_pose), first_motion[:3], gtsam.Pose3(second_pose), second_motion[:3]


def _bias(motion: Array) -> gtsam.imuBias.ConstantBias:
    return gtsam.imuBias.ConstantBias(motion[3:6], motion[6:])
