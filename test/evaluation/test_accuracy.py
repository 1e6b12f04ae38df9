import numpy as np
import pytest
from evo.core import metrics
from evo.core.trajectory import PoseTrajectory3D
from scipy.spatial.transform import Rotation

from plumb_vio.errors import InputError
from plumb_vio.evaluation.accuracy import pose_nees, score_trajectory
from plumb_vio.evaluation.mesh_accuracy import score_mesh, score_planes
from plumb_vio.evaluation.surfaces import Surfaces
from plumb_vio.geometry.rotations import pose
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import State

EPOCH_NS = 1_403_715_524_907_143_168
ELSEWHERE = pose(Rotation.from_euler("z", 2.0).as_matrix(), [3.0, -1.0, 0.5])


def curve(times_s):
    angles = np.outer(times_s, [0.5, 0.7, 0.3])
    stamps_ns = EPOCH_NS + np.round(times_s * 1e9).astype(np.int64)
    return Trajectory.from_rows(stamps_ns, np.c_[2 * np.sin(angles), Rotation.from_rotvec(np.cos(angles)).as_quat()])


def disturbed(truth, errors, scale=1.0):
    rotations = Rotation.from_rotvec(errors[:, :3]) * Rotation.from_quat(truth.rows()[:, 3:])
    moved = Trajectory.from_rows(
        truth.stamps_ns, np.c_[scale * truth.rows()[:, :3] + errors[:, 3:], rotations.as_quat()]
    )
    return Trajectory(truth.stamps_ns, ELSEWHERE @ moved.world_T_body)


@pytest.mark.parametrize("seed", range(3))
def test_errors_agree_with_evo(seed):
    truth = curve(np.arange(300) * 0.05)
    estimate = disturbed(truth, np.random.default_rng(seed).normal(0, 0.003, (300, 6)).cumsum(axis=0), 1.04)
    ours = score_trajectory(estimate, truth)

    def by_evo(metric, scaled=False):
        reference, moved = (
            PoseTrajectory3D(poses_se3=list(t.world_T_body), timestamps=np.arange(300.0)) for t in (truth, estimate)
        )
        moved.align(reference, correct_scale=scaled)
        metric.process_data((reference, moved))
        return pytest.approx(metric.get_statistic(metrics.StatisticsType.rmse), rel=1e-7)

    position = metrics.PoseRelation.translation_part
    angle = metrics.PoseRelation.rotation_angle_deg
    assert ours.ate_m == by_evo(metrics.APE(position))
    assert ours.ate_deg == by_evo(metrics.APE(angle))
    assert ours.ate_scaled_m == by_evo(metrics.APE(position), scaled=True)
    assert ours.rpe_m == by_evo(metrics.RPE(position, 20, all_pairs=True))
    assert ours.rpe_deg == by_evo(metrics.RPE(angle, 20, all_pairs=True))
    assert ours.scale == pytest.approx(1.04, abs=0.02)


def test_truth_is_interpolated_but_not_across_dropouts_or_past_its_ends():
    times_s = np.arange(1001) * 0.01
    truth = curve(times_s[(times_s < 4.005) | (times_s > 4.995)])
    accuracy = score_trajectory(curve(np.arange(-20, 220) * 0.05 + 0.004), truth)
    assert len(accuracy.errors_m) == 180
    assert accuracy.ate_m < 2e-5


def test_trajectories_that_never_meet_are_refused():
    with pytest.raises(InputError, match="same clock"):
        score_trajectory(curve(np.arange(10.0)), curve(100 + np.arange(10.0)))


def test_an_estimate_that_never_moves_has_no_scale():
    truth = curve(np.arange(10) * 0.05)
    figures = score_trajectory(Trajectory(truth.stamps_ns, np.tile(np.eye(4), (10, 1, 1))), truth).figures()
    assert figures["scale"] is None and figures["rpe_m"] is None and figures["ate_m"] > 0.1


def test_nees_of_an_honest_covariance_is_six():
    truth = curve(np.arange(2000) * 0.01)
    sigmas = np.array([0.001, 0.001, 0.02, 0.05, 0.05, 0.01])
    errors = np.random.default_rng(0).normal(0, sigmas, (2000, 6))
    errors[0] = 0
    covariance = np.diag([*sigmas**2, *np.ones(9)])
    zero = np.zeros(3)
    poses = disturbed(truth, errors).world_T_body
    states = [State(s, p, zero, zero, zero, zero, covariance) for s, p in zip(truth.stamps_ns, poses, strict=True)]
    assert pose_nees(states, truth).mean() == pytest.approx(6, abs=0.3)


@pytest.fixture
def corner():
    """A 4 m floor and a wall, both seen whole."""
    rectangles = np.array([[[2, 2, 0], [2, 0, 0], [0, 2, 0]], [[0, 2, 2], [0, 2, 0], [0, 0, 2]]], dtype=float)
    a, b = np.mgrid[0.05:4:0.1, 0.05:4:0.1].reshape(2, -1)
    return Surfaces(rectangles, np.zeros((0, 4)), ("floor", "wall"), np.r_[np.c_[a, b, 0 * a], np.c_[0 * a, a, b]])


def test_mesh_distance_coverage_and_layers(corner):
    sheet = np.array([[2, 0, 0.02], [4, 0, 0.02], [4, 4, 0.02], [2, 4, 0.02]])
    triangles = np.array([[0, 1, 2], [0, 2, 3]])
    one = score_mesh((sheet - ELSEWHERE[:3, 3]) @ ELSEWHERE[:3, :3], triangles, corner, ELSEWHERE)
    assert (one.mean_distance_m, one.layers, one.area_m2) == pytest.approx((0.02, 1, 8))
    assert one.coverage == pytest.approx(0.26, abs=0.01)
    two = score_mesh(np.r_[sheet, sheet * [1, 1, 3]], np.r_[triangles, triangles + 4], corner, np.eye(4))
    assert (two.mean_distance_m, two.layers) == pytest.approx((0.04, 2), rel=0.02)
    assert score_mesh(np.zeros((0, 3)), np.zeros((0, 3)), corner, np.eye(4)).coverage == 0


def test_planes_count_only_within_three_degrees_and_five_centimetres(corner):
    normals = np.array([[0, 0, -1], [1, 0, 0], [np.cos(0.07), np.sin(0.07), 0], [1, 0, 0]])
    centres = np.array([[1, 1, 0.04], [0.06, 2, 2], [0, 2, 2], [0, 9, 2]])
    accuracy = score_planes(normals, centres, corner, np.eye(4))
    assert (accuracy.real, accuracy.missed) == ((True, False, False, False), (1,))
    assert (accuracy.recall, accuracy.precision) == (0.5, 0.25)
