"""Which one mistake best explains a gyro that disagrees with the images."""

from dataclasses import dataclass

import numpy as np

from plumb_vio.calibration.rig import Rig
from plumb_vio.diagnosis.streams import clock_offset
from plumb_vio.errors import Fault
from plumb_vio.geometry.rotations import log
from plumb_vio.inertial.buffer import DURATION, RATE
from plumb_vio.records import Array

SEARCH_S = 10.0  # the largest offset of the clocks that is searched for
SMALL_OFFSET_S = 0.052  # offsets up to about this hardly harm the prediction of tracks
MAX_ROTATION_DEG = 15.0
LARGEST_BIAS = 0.15  # rad/s
NOISE = 0.012  # rad/s; residuals below this cannot be told apart
MIN_RATIO = 2.5  # times smaller must a residual be, for its explanation to count
MAX_UNEXPLAINED = 0.35  # nor may it leave more than this share of the motion unexplained
PATIENCE_S = 2.5  # after this much evidence, the first of several explanations that fit is named

_SMALL_LAGS = np.linspace(-0.04, 0.04, 9)


@dataclass(frozen=True)
class Hypothesis:
    """A fault; or the bias and lag with which the gyro fits; or neither, while the evidence is unclear."""

    fault: Fault | None = None
    is_ambiguous: bool = False  # other faults fit too
    bias: Array | None = None
    lag_s: float = 0.0
    is_proven: bool = False  # it fits a motion that would have shown any of the faults


class RateSamples:
    """The camera's (n, 3) angular rates over (n, 2) spans, in seconds from the start of the gyro's rows."""

    def __init__(self, spans: Array, rates: Array, rows: Array) -> None:
        self.spans = spans
        self.rates = rates
        self._times = np.concatenate(([0.0], np.cumsum(rows[:, DURATION])))
        self.end_s = float(self._times[-1])
        self._angles = np.vstack((np.zeros(3), np.cumsum(rows[:, DURATION, None] * rows[:, RATE], axis=0)))

    def gyro(self, lags_s: Array, which: slice = slice(None)) -> Array:
        """(lags, n, 3) mean rates over the spans moved later by each lag; NaN where the IMU does not reach."""
        times = self.spans[which] + lags_s[:, None, None]
        angles = np.stack([np.interp(times, self._times, axis, np.nan, np.nan) for axis in self._angles.T], axis=3)
        return (angles[:, :, 1] - angles[:, :, 0]) / np.diff(self.spans[which])


def best_hypothesis(samples: RateSamples, rig: Rig) -> Hypothesis:
    body_R_camera = rig.body_T_cameras[0][:3, :3]
    seen = samples.rates @ body_R_camera.T
    gyros = samples.gyro(_SMALL_LAGS)
    residuals, biases = _residuals(gyros - seen)
    best = int(np.argmin(residuals + 1e-6 * np.abs(_SMALL_LAGS)))  # of lags that fit alike, the least
    given = residuals[best]
    motion = _residuals(seen[None])[0][0]
    if not np.isfinite(given):
        return Hypothesis()
    fits = Hypothesis(bias=biases[best], lag_s=_SMALL_LAGS[best], is_proven=bool(seen.std(axis=0).min() > 2.0 * given))
    unshifted = residuals[len(residuals) // 2]
    is_at_limit = best in (0, len(residuals) - 1) and given < 0.8 * unshifted
    if given < MIN_RATIO * NOISE and not is_at_limit:
        return fits
    variation = _residuals(seen[None] - seen.mean(axis=0))[0][0]
    if np.nanstd(gyros[best], axis=0).max() < 1e-9 and variation > 5.0 * NOISE:
        return Hypothesis(Fault("gyro_units", "the gyro's reading never changes while the camera turns; switch it on"))
    lag_s, lagged = _best_lag(samples, seen, SEARCH_S if given > MAX_UNEXPLAINED * motion else 0.5)
    if is_at_limit and _SMALL_LAGS[-1] < abs(lag_s) < 0.1:  # the largest of the small lags explains much of this
        if MIN_RATIO * lagged < unshifted:
            return Hypothesis(clock_offset(lag_s, rig.time_shift_s, digits=3), lag_s=lag_s)
        if abs(lag_s) > SMALL_OFFSET_S:
            return Hypothesis(lag_s=lag_s)
    covered = np.isfinite(gyros).all(axis=(0, 2))
    options = (
        _unit_and_axis_faults(gyros[:, covered], samples.rates[covered], body_R_camera) if covered.sum() >= 8 else []
    )
    if abs(lag_s) > SMALL_OFFSET_S and lagged < MAX_UNEXPLAINED * variation:
        options.append((lagged, clock_offset(lag_s, rig.time_shift_s, digits=3)))
    least = min((residual for residual, _ in options), default=np.inf)
    if MIN_RATIO * least > given:
        return fits if given < max(0.25 * motion, 5.0 * NOISE) else Hypothesis()
    close = [fault for residual, fault in options if residual < 1.3 * least + 0.2 * NOISE]
    alternatives = {fault.code for residual, fault in options if residual < 2.0 * least}
    is_ambiguous = len(alternatives) > 1 and np.ptp(samples.spans) < PATIENCE_S
    return Hypothesis(close[0], is_ambiguous, lag_s=lag_s if close[0].code == "clock_offset" else 0.0)


def _residuals(errors: Array) -> tuple[Array, Array]:
    """For each of several (n, 3) sets of errors, the size that 70% stay under beside a likely bias, and that bias."""
    ordered = np.sort(errors, axis=1)
    counts = np.isfinite(errors[:, :, 0]).sum(axis=1)
    each = np.arange(len(errors))
    biases = ordered[each, counts // 2 % errors.shape[1]]
    biases *= LARGEST_BIAS / np.maximum(np.linalg.norm(biases, axis=1, keepdims=True), LARGEST_BIAS)
    sizes = np.sort(np.linalg.norm(errors - biases[:, None], axis=2), axis=1)[each, (0.7 * counts).astype(int)]
    return np.where(counts >= max(8, min(0.5 * errors.shape[1], 20)), np.maximum(sizes, NOISE), np.inf), biases


def _best_lag(samples: RateSamples, seen: Array, search_s: float) -> tuple[float, float]:
    lags = np.arange(-min(search_s, samples.spans.max()), min(search_s, samples.end_s - samples.spans.min()), 0.025)
    some = slice(None, None, len(seen) // 60 + 1)
    coarse = _residuals(samples.gyro(lags, some) - seen[some])[0]
    lags = lags[np.argmin(coarse)] + np.linspace(-0.02, 0.02, 21)
    fine = _residuals(samples.gyro(lags) - seen)[0]
    return float(np.median(lags[fine == fine.min()])), float(fine.min())


def _unit_and_axis_faults(gyros: Array, rates: Array, body_R_camera: Array) -> list[tuple[float, Fault]]:
    """The residual under each mistake of unit or direction, the commonest first."""
    seen = rates @ body_R_camera.T

    def residual(body_M_camera: Array, scale: float = 1.0) -> float:
        return float(_residuals(gyros / scale - rates @ body_M_camera.T)[0].min())

    gyro = gyros[len(gyros) // 2]
    options = [(residual(body_R_camera, scale), fault) for scale, fault in _units(gyro, seen)]
    motion = _residuals(seen[None])[0][0]
    fitted = _best_rotation(gyro, rates)
    off_deg = np.degrees(np.linalg.norm(log(body_R_camera.T @ fitted)))
    turned = []
    if np.degrees(np.linalg.norm(log(body_R_camera @ body_R_camera))) > MAX_ROTATION_DEG:
        turned.append((residual(body_R_camera.T), inverted("does not fit how the gyro and the images turn")))
    turned += [(residual(np.diag(1.0 - 2.0 * np.eye(3)[i]) @ body_R_camera), _flipped("xyz"[i])) for i in range(3)]
    turned.append((residual(-body_R_camera), Fault("imu_axes", "all gyro axes turn against the images; negate them")))
    if off_deg > MAX_ROTATION_DEG:  # a free fit has an advantage over the fixed ones
        turned.append((1.2 * residual(fitted), _turned(off_deg)))
    return options + [option for option in turned if option[0] < MAX_UNEXPLAINED * motion]


def _units(gyro: Array, seen: Array) -> list[tuple[float, Fault]]:
    """Scales that the gyro may be off by. A camera that seems still says little: its view may be blocked."""
    read, turning = (float(np.median(np.linalg.norm(rates, axis=1))) for rates in (gyro, seen))
    changes = gyro - gyro.mean(axis=0), seen - seen.mean(axis=0)
    agreement = np.vdot(*changes) / (np.linalg.norm(changes[0]) * np.linalg.norm(changes[1]) + 1e-12)
    scale = np.linalg.norm(changes[0]) / (np.linalg.norm(changes[1]) + 1e-12)
    measured = f"the gyro reads {read:.3g} while the camera turns at {turning:.2f} rad/s: "
    is_steady_and_large = read > 1.0 and _residuals(changes[0][None])[0][0] < 0.3 * read
    if (agreement > 0.6 and 30.0 < scale < 90.0) or (is_steady_and_large and read > 30.0 * turning):
        return [(np.degrees(1.0), Fault("gyro_units", measured + "it is probably in deg/s; multiply it by pi/180"))]
    if agreement > 0.8 and not 0.7 < scale < 1.4:
        advice = f"its unit or range setting is wrong; scale it by about {1.0 / scale:.3g} to give rad/s"
        return [(scale, Fault("gyro_units", measured + advice))]
    return []


def _best_rotation(gyro: Array, rates: Array) -> Array:
    """body_R_camera by weighted Procrustes. The means count for little, since the gyro's holds its bias."""
    weights = np.ones(len(gyro))
    rotation = np.eye(3)
    for _ in range(3):
        a, b = (each - 0.8 * np.average(each, 0, weights) for each in (gyro, rates))
        u, _, vt = np.linalg.svd((a.T * weights) @ b)
        rotation = u @ np.diag([1.0, 1.0, np.linalg.det(u @ vt)]) @ vt
        errors = np.linalg.norm(a - b @ rotation.T, axis=1)
        weights = 1.0 / (1.0 + (errors / (2.0 * np.median(errors) + 1e-9)) ** 2)
    return rotation


def _flipped(axis: str) -> Fault:
    return Fault(
        "imu_axes",
        f"the gyro's {axis} axis turns against the images; negate that axis in the driver, for the accelerometer too "
        "if it shares the fault, so that the axes are right-handed",
    )


def _turned(off_deg: float) -> Fault:
    return Fault(
        "extrinsics",
        f"the camera-IMU rotation is about {off_deg:.0f} degrees from how the gyro and the images turn, and its "
        "inverse does not fit either; check that it leads to the camera's optical frame (z ahead, x right, y down), "
        "or calibrate with Kalibr",
    )


def inverted(evidence: str) -> Fault:
    return Fault(
        "extrinsics",
        f"the camera-IMU transform {evidence}, but its inverse does; invert it (T_cam_imu maps IMU points into the "
        "camera; T_imu_cam and T_BS do the opposite)",
    )
