"""The prior of online calibration. It holds a calibration that is right, and lets go of one that is wrong.

One Gaussian cannot do both. So each part has a narrow and a wide one, a spike-and-slab prior (George and McCulloch,
"Variable selection via Gibbs sampling", 1993). After each keyframe's fit, the choice is changed one part at a time for
as long as that raises the marginal likelihood. The prior never enters the marginalization prior, so no choice is final.
"""

from typing import NamedTuple

import numpy as np

from plumb_vio.calibration import intrinsics
from plumb_vio.calibration.rig import Rig
from plumb_vio.records import Array
from plumb_vio.settings import Settings
from plumb_vio.smoothing.solver.linear import Quadratic
from plumb_vio.smoothing.variables import (
    CALIBRATION,
    EXTRINSIC,
    IMU_AXES,
    INTRINSICS,
    TIME_OFFSET,
    Key,
    Values,
    blocks,
    local,
    size,
)

# What the IMU tells of the calibration, it tells by turning. Before the rig has, the evidence is mostly noise.
LEAST_RATE = 0.08  # rad/s
LEAST_TURN = 0.1  # rad
AMPLE_TURN = 0.3  # rad; until then a wrong lens needs far more evidence, as a wrong start can look like one


class Part(NamedTuple):
    key: Key
    first: int  # in that variable's step
    length: int
    narrow: float  # the standard deviation if the stated value is right
    wide: float  # and if it is not
    log_odds: float  # which the data must overcome before the stated value counts as wrong
    needs: str = "imu"  # "imu" or "stereo"; without that the part is held
    least_turn: float = LEAST_TURN  # rad; it is held until the rig has turned by more; negative for no wait


PARTS = {
    "camera rotation": Part(EXTRINSIC, 0, 3, 0.0005, 0.05, 12.0),
    "camera position": Part(EXTRINSIC, 3, 3, 0.001, 0.05, 12.0),
    "time offset": Part(TIME_OFFSET, 0, 1, 0.0004, 0.03, 6.0, least_turn=0.0),
    "IMU axes": Part(IMU_AXES, 0, 18, 0.0001, 0.007, 2.0),
    "focal length": Part(INTRINSICS, intrinsics.FOCAL, 1, 0.0015, 0.04, 10.0),
    "centre": Part(INTRINSICS, intrinsics.CENTRE, 2, 0.0012, 0.015, 10.0),
    "distortion": Part(INTRINSICS, intrinsics.RADIAL, 2, 0.005, 0.1, 32.0),
    "readout time": Part(INTRINSICS, intrinsics.READOUT, 1, 0.0005, 0.02, 12.0),
    "right focal length": Part(INTRINSICS, intrinsics.RIGHT_FOCAL, 1, 0.0002, 0.005, 12.0, "stereo", -1.0),
    "right pitch": Part(INTRINSICS, intrinsics.RIGHT_ROTATION, 1, 0.00005, 0.005, 10.0, "stereo", -1.0),
    "right yaw": Part(INTRINSICS, intrinsics.RIGHT_ROTATION + 1, 1, 0.0001, 0.005, 12.0, "stereo", -1.0),
    "right roll": Part(INTRINSICS, intrinsics.RIGHT_ROTATION + 2, 1, 0.0001, 0.005, 10.0, "stereo", -1.0),
}
# The tracks' own errors mimic a small correction of the intrinsics. So their narrow sigmas are what the evidence must
# exceed, and while they count as right they are held this much more firmly.
FIRMER = 1e-4
YAW_WITH_IMU = 0.3  # on the right yaw's narrow sigma; an IMU in motion checks the scale that it gives
HELD = 1e-4  # of the narrow standard deviation
MOST_CHANGES = 4
HYSTERESIS = 1.0

_SIZE = size(CALIBRATION)
_BLOCKS = blocks(CALIBRATION)
_GYRO_TURN = _BLOCKS[IMU_AXES].start + 9 + np.array([1, 2, 5])  # above the diagonal of the gyro's matrix


class CalibrationPrior:
    def __init__(self, stated: Values, rig: Rig, settings: Settings) -> None:
        self._stated = stated
        has = {"imu": rig.has_imu, "stereo": rig.is_stereo}
        is_refined = np.array([settings.smoother.calibrate and has[part.needs] for part in PARTS.values()])
        self._names = list(PARTS)
        self._part_of = np.zeros(_SIZE, np.int64)
        for index, part in enumerate(PARTS.values()):
            self._part_of[_BLOCKS[part.key]][part.first : part.first + part.length] = index
        narrow = np.array([part.narrow for part in PARTS.values()]) * settings.smoother.calibration_sigma_scale
        self._narrow = np.where(is_refined, narrow, HELD * narrow)
        self._firm = self._narrow * [FIRMER if part.key == INTRINSICS else 1.0 for part in PARTS.values()]
        self._wide = np.maximum([part.wide for part in PARTS.values()], narrow)
        self._log_odds = np.array([part.log_odds for part in PARTS.values()])
        self._is_wrong = np.zeros(len(PARTS), bool)
        self._is_refined = is_refined
        self._least_turns = np.array([part.least_turn for part in PARTS.values()])
        self._is_lens = np.array([part.key == INTRINSICS and part.needs == "imu" for part in PARTS.values()])
        self._has_imu = rig.has_imu
        self._turned_rad = 0.0

    def found_intrinsics(self, values: Values) -> Array:
        """Their correction, with the parts that count as right exactly as they were stated."""
        is_wrong = self._is_wrong[self._part_of[_BLOCKS[INTRINSICS]]]
        return np.where(is_wrong, values[INTRINSICS], self._stated[INTRINSICS])

    def add_turn(self, rate: float, duration_s: float) -> None:
        """Take the rate at which the rig has turned between two keyframes."""
        self._turned_rad += rate * duration_s if rate > LEAST_RATE else 0.0

    def expect_time_offset(self, time_offset_s: float) -> None:
        """The time offset has been measured roughly, and is far from the estimate. That explains the misfit so far."""
        self._stated = self._stated | {TIME_OFFSET: np.array([time_offset_s])}
        self._is_wrong = self._is_wrong & [part.needs != "imu" for part in PARTS.values()]
        self._is_wrong[self._names.index("time offset")] = self._is_refined[self._names.index("time offset")]

    def at(self, values: Values) -> Quadratic:
        (information,) = self._information(self._is_wrong[None], self._firm)
        return Quadratic(CALIBRATION, np.diag(information), np.zeros(_SIZE)).moved(self._offset(values))

    def choose(self, marginal: Quadratic, values: Values) -> bool:
        """Choose anew which parts are wrong, from a marginal whose last keys are the calibration. True on a change."""
        before = self._is_wrong
        may_change = self._is_refined & (self._turned_rad > self._least_turns)
        changes = np.eye(1 + len(PARTS), len(PARTS), -1, dtype=bool)[np.append(True, may_change)]  # the first is none
        if may_change.any():
            data = _calibration_only(marginal).moved(-self._offset(values))
            narrow = self._narrow.copy()
            if self._has_imu and self._turned_rad > LEAST_TURN:
                narrow[self._names.index("right yaw")] *= YAW_WITH_IMU
            log_odds = self._log_odds * (1.0 + self._is_lens * AMPLE_TURN / max(self._turned_rad, LEAST_TURN))
            for _ in range(MOST_CHANGES):
                choices = self._is_wrong ^ changes
                scores = _log_evidence(data, self._information(choices, narrow)) - choices @ log_odds
                scores[0] += HYSTERESIS
                if scores.argmax() == 0:
                    break
                self._is_wrong = choices[scores.argmax()]
        return self._is_wrong is not before

    def _offset(self, values: Values) -> Array:
        return local(CALIBRATION, self._stated, values)

    def _information(self, choices: Array, narrow: Array) -> Array:
        """The diagonal of the prior under each choice of the parts that are wrong."""
        sigmas = np.where(choices, self._wide, narrow)[:, self._part_of]
        # A turn of the gyro's axes is to the camera what a turn of its own is, so only one of them may be free.
        is_turned = choices[:, self._names.index("camera rotation")]
        sigmas[np.ix_(is_turned, _GYRO_TURN)] = PARTS["IMU axes"].narrow
        return sigmas**-2.0


def _calibration_only(marginal: Quadratic) -> Quadratic:
    others = slice(-_SIZE)
    own = slice(-_SIZE, None)
    gain = np.linalg.solve(marginal.hessian[others, others], marginal.hessian[others, own]).T
    hessian = marginal.hessian[own, own] - gain @ marginal.hessian[others, own]
    return Quadratic(CALIBRATION, hessian, marginal.gradient[own] - gain @ marginal.gradient[others])


def _log_evidence(data: Quadratic, information: Array) -> Array:
    """The log marginal likelihood of the data under each diagonal prior, up to a constant."""
    # With the gradient as a last row, one Cholesky factor gives both the determinant and how well the data fit.
    systems = np.zeros((len(information), _SIZE + 1, _SIZE + 1))
    systems[:, :-1, :-1] = data.hessian
    systems[:, np.arange(_SIZE), np.arange(_SIZE)] += information
    systems[:, -1, :-1] = data.gradient
    systems[:, -1, -1] = 1e30
    roots = np.linalg.cholesky(systems)
    fit = 0.5 * (roots[:, -1, :-1] ** 2).sum(axis=1)
    return fit + (0.5 * np.log(information) - np.log(roots.diagonal(0, 1, 2)[:, :-1])).sum(axis=1)
