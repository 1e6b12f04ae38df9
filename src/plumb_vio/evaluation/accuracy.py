"""How far a trajectory is from the truth: absolute error, relative error, and consistency."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from plumb_vio.errors import InputError
from plumb_vio.evaluation.interpolation import covers, poses_at
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import POSE, Array, State

RPE_INTERVAL_S = 1.0


@dataclass(frozen=True)
class Accuracy:
    """Errors are root mean squares. The relative ones are NaN if no two poses are `RPE_INTERVAL_S` apart."""

    ate_m: float
    ate_deg: float
    rpe_m: float
    rpe_deg: float
    scale: float  # of the estimate: above one, its distances are too long
    ate_scaled_m: float  # after Sim(3) alignment
    length_m: float  # of the true path
    alignment: str  # of all the other errors: "SE(3)", or "Sim(3)" for an estimate that is up to scale
    truth_T_estimate: Array  # the rigid part of that alignment
    aligned: Trajectory  # the poses that the truth covers, in the truth's world
    truth: Trajectory  # at the same stamps

    @property
    def errors_m(self) -> Array:
        return np.linalg.norm((self.aligned.world_T_body - self.truth.world_T_body)[:, :3, 3], axis=1)

    def figures(self) -> dict[str, Any]:
        """The plain values, fit for JSON."""
        numbers = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        numbers |= {"ate_max_m": float(self.errors_m.max()), "poses": len(self.errors_m)}
        finite = {name: value if np.isfinite(value) else None for name, value in numbers.items()}
        return {**finite, "alignment": self.alignment}


def score_trajectory(estimate: Trajectory, truth: Trajectory, is_metric: bool = True) -> Accuracy:
    """The absolute trajectory error (ATE) and relative pose error (RPE), with the truth interpolated to each pose."""
    covered = covers(truth, estimate.stamps_ns)
    if covered.sum() < 3:
        raise InputError(
            f"Only {covered.sum()} poses of the estimate ({_span(estimate)}) have a true pose ({_span(truth)}), "
            "and three are needed. Give the truth of the same recording, on the same clock."
        )
    stamps_ns = estimate.stamps_ns[covered]
    poses = estimate.world_T_body[covered]
    true_poses = poses_at(truth, stamps_ns)
    true_positions = true_poses[:, :3, 3]
    centre = true_poses[:, :3, 3].mean(axis=0)
    truth_T_estimate, scale = align(poses[:, :3, 3], true_positions)
    poses = truth_T_estimate @ poses
    scaled = centre + scale * (poses[:, :3, 3] - centre)
    if not is_metric:
        poses[:, :3, 3] = scaled
    ate_m, ate_deg = _rms_errors(true_poses, poses)
    rpe_m, rpe_deg = _relative_error(stamps_ns, true_poses, poses)
    return Accuracy(
        ate_m=ate_m,
        ate_deg=ate_deg,
        rpe_m=rpe_m,
        rpe_deg=rpe_deg,
        scale=1.0 / scale if scale > 0.0 else float("nan"),
        ate_scaled_m=_rms(scaled - true_positions),
        length_m=float(np.linalg.norm(np.diff(true_positions, axis=0), axis=1).sum()),
        alignment="SE(3)" if is_metric else "Sim(3)",
        truth_T_estimate=truth_T_estimate,
        aligned=Trajectory(stamps_ns, poses),
        truth=Trajectory(stamps_ns, true_poses),
    )


def align(source: Array, target: Array) -> tuple[Array, float]:
    """Umeyama's alignment (1991) of (n, 3) points: the rigid `target_T_source`, and the scale that Sim(3) would add."""
    source_mean = source.mean(axis=0)
    target_mean = target.mean(axis=0)
    u, singular, vt = np.linalg.svd((target - target_mean).T @ (source - source_mean))
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(u @ vt))])
    rotation = u * signs @ vt
    spread = np.sum((source - source_mean) ** 2)
    return pose(rotation, target_mean - rotation @ source_mean), float(singular @ signs / spread) if spread else 0.0


def pose_nees(states: Sequence[State], truth: Trajectory) -> Array:
    """Each pose's normalized estimation error squared (NEES): six on average if its covariance is consistent.

    An odometry chooses its own origin and heading, so the truth is moved to share them at the first state.
    """
    poses = np.array([state.world_T_body for state in states])
    true_poses = poses_at(truth, np.array([state.stamp_ns for state in states]))
    offset = poses[0, :3, :3] @ true_poses[0, :3, :3].T
    yaw = Rotation.from_euler("z", np.arctan2(offset[1, 0] - offset[0, 1], offset[0, 0] + offset[1, 1])).as_matrix()
    true_poses = pose(yaw, poses[0, :3, 3] - yaw @ true_poses[0, :3, 3]) @ true_poses
    rotations = Rotation.from_matrix(true_poses[:, :3, :3] @ poses[:, :3, :3].transpose(0, 2, 1))
    errors = np.hstack([rotations.as_rotvec(), (true_poses - poses)[:, :3, 3]])
    information = np.linalg.pinv(np.array([state.covariance[POSE, POSE] for state in states]), hermitian=True)
    return np.einsum("ni,nij,nj->n", errors, information, errors)


def _relative_error(stamps_ns: Array, true_poses: Array, poses: Array) -> tuple[float, float]:
    interval_ns = round(RPE_INTERVAL_S * 1e9)
    tolerance_ns = min(int(np.median(np.diff(stamps_ns))), interval_ns // 2) // 2
    ends = np.minimum(np.searchsorted(stamps_ns, stamps_ns + interval_ns - tolerance_ns), len(stamps_ns) - 1)
    starts = np.flatnonzero(abs(stamps_ns[ends] - stamps_ns - interval_ns) <= tolerance_ns)
    if len(starts) == 0:
        return float("nan"), float("nan")
    return _rms_errors(*(np.linalg.inv(each[starts]) @ each[ends[starts]] for each in (true_poses, poses)))


def _rms_errors(true_poses: Array, poses: Array) -> tuple[float, float]:
    """In metres and in degrees."""
    errors = np.linalg.inv(true_poses) @ poses
    return _rms(errors[:, :3, 3]), _rms(Rotation.from_matrix(errors[:, :3, :3]).as_rotvec(degrees=True))


def _rms(vectors: Array) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=1))))


def _span(trajectory: Trajectory) -> str:
    if len(trajectory.stamps_ns) == 0:
        return "empty"
    return f"{trajectory.stamps_ns[0] * 1e-9:.2f} to {trajectory.stamps_ns[-1] * 1e-9:.2f} s"
