"""The smoother's kernels and factors, held to numerical Jacobians and to GTSAM's own factors."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from plumb_vio.calibration import intrinsics
from plumb_vio.calibration.presets import EUROC
from plumb_vio.geometry.planes import FREEDOMS, plane_frame
from plumb_vio.geometry.rotations import exp, log, pose, steps
from plumb_vio.smoothing.factors.imu import ImuFactor
from plumb_vio.smoothing.factors.visual import Exposures, VisualFactor
from plumb_vio.smoothing.landmarks.correction import Lenses, by_intrinsics
from plumb_vio.smoothing.landmarks.layout import LinearizationPoint
from plumb_vio.smoothing.landmarks.lines import Lines
from plumb_vio.smoothing.landmarks.points import Points
from plumb_vio.smoothing.solver import schur
from plumb_vio.smoothing.variables import (
    EXTRINSIC,
    IMU_AXES,
    INTRINSICS,
    TIME_OFFSET,
    Key,
    Kind,
    local,
    motion_key,
    pose_key,
    retract,
    size,
)

VIEWS, COUNT, WEIGHT = 4, 6, 500.0
LEFT_T_RIGHT = pose(exp(np.array([0.01, -0.02, 0.015])), np.array([0.11, 0.004, -0.002]))
CAMERA = EUROC.rig().cameras[0]
LENSES = Lenses(CAMERA.lens, CAMERA.lens, CAMERA.height, True)


def ordering(keys):
    result = gtsam.Ordering()
    for key in keys:
        result.push_back(key)  # GTSAM 4.2 takes no list
    return result


def random_poses(generator, count, angle=0.1, distance=0.4):
    return steps(generator.normal(0, [angle] * 3 + [distance] * 3, (count, 6)))


def point_of(lefts, planes):
    cameras = (lefts[:, None] @ np.array([np.eye(4), LEFT_T_RIGHT])).reshape(-1, 4, 4)
    twists = np.random.default_rng(0).normal(size=(len(cameras), 6))
    return LinearizationPoint(cameras, planes, twists, np.zeros(intrinsics.SIZE), 0.3, 1e6)


def scene(kind, seed, noise=0.0, tied=False, coplanar=False):
    """Landmarks on one slanted plane, seen by both cameras of every view."""
    generator = np.random.default_rng(seed)
    plane = plane_frame(np.array([0.36, 0.48, 0.8, 3.0]), np.array([0.0, 0.0, 4.0]))
    at = point_of(random_poses(generator, VIEWS), plane[None])
    ends = generator.uniform(-1.2, 1.2, (COUNT, 2, 2)) @ plane[:3, :2].T + plane[:3, 3]
    landmarks = kind(coplanar, LENSES)
    for view in range(VIEWS):
        data = np.zeros((COUNT, 2, 6))
        for side, camera in enumerate(at.cameras[2 * view : 2 * view + 2]):
            seen = (ends - camera[:3, 3]) @ camera[:3, :3]
            data[:, side, :4] = (seen[..., :2] / seen[..., 2:]).reshape(-1, 4)
            data[:, side, :4] += generator.normal(0, noise / WEIGHT, (COUNT, 4))
        if kind is Points:
            data[:, :, 2:] = [WEIGHT, 0.0, 0.0, WEIGHT]
        else:
            data[:, :, 4] = WEIGHT
        landmarks.observe(view, np.arange(COUNT), data, 0.3)
    landmarks.triangulate(at)
    assert landmarks.landmarks["is_triangulated"].all()
    landmarks.landmarks["plane"] = 0 if tied else -1
    return landmarks, at, ends


def moved(at, step):
    """Cameras stepped about and along the world's axes, and then the plane."""
    lefts, twists = at.cameras[::2].copy(), step[:-3].reshape(-1, 6)
    lefts[:, :3, :3] = steps(twists)[:, :3, :3] @ lefts[:, :3, :3]
    lefts[:, :3, 3] += twists[:, 3:]
    return point_of(lefts, at.planes @ steps(step[None, -3:] @ np.eye(6)[FREEDOMS]))


def dense_jacobian(landmarks, at):
    """By cameras and plane, by landmarks, and the residuals."""
    pairs = landmarks.rows(at).pairs
    outer, inner = np.zeros((len(pairs), 2, 6 * VIEWS + 3)), np.zeros((len(pairs), 2, COUNT, 4))
    for n in range(COUNT):
        lead = landmarks.starts[n] + n
        outer[lead, :, -3:], inner[lead, :, n] = pairs[lead, :, 4:7], pairs[lead, :, :4]
    for index, (owner, view) in enumerate(zip(landmarks.owners, landmarks.observations["keyframe"], strict=True)):
        pair = index + owner + 1
        outer[pair, :, 6 * view : 6 * view + 6], inner[pair, :, owner] = pairs[pair, :, 4:10], pairs[pair, :, :4]
    return outer.reshape(2 * len(pairs), -1), inner.reshape(2 * len(pairs), -1), pairs[:, :, -1].ravel()


def reduced(landmarks, at, count=6 * VIEWS + 3):
    system = np.zeros((6 * VIEWS + 4 + intrinsics.SIZE,) * 2)
    landmarks.reduce(at, system)
    upper = np.triu(system[:count, :count])
    return upper + np.triu(upper, 1).T, system[:count, -1]


def numerical(function, count, h=1e-6):
    return np.column_stack([(function(h * unit) - function(-h * unit)) / (2 * h) for unit in np.eye(count)])


def assert_close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(20))
def test_exp_and_log_agree_with_scipy_up_to_a_half_turn(seed):
    generator = np.random.default_rng(seed)
    axis = generator.normal(size=3)
    vector = axis / np.linalg.norm(axis) * [1e-9, 0.5, 2.0, 3.0, np.pi - 1e-7][seed % 5]
    assert_close(exp(vector), Rotation.from_rotvec(vector).as_matrix(), 1e-12)
    assert_close(log(exp(vector)), vector, 1e-7)


@pytest.mark.parametrize("kind", [Points, Lines])
@pytest.mark.parametrize("seed", range(3))
def test_landmark_rows_are_the_derivatives_of_their_residuals(kind, seed):
    landmarks, at, _ = scene(kind, seed, tied=True)
    outer, inner, _ = dense_jacobian(landmarks, at)
    table = landmarks.landmarks.copy()

    def by_landmarks(step):
        landmarks.landmarks = table.copy()
        landmarks.retract(step.reshape(-1, 4), np.zeros((COUNT, 4, 4)))
        return landmarks.rows(at).pairs[:, :, -1].ravel()

    def by_cameras(step):
        landmarks.landmarks = table.copy()
        after = moved(at, step)
        if step[:6].any():  # the landmarks stay where they are when their host moves
            landmarks._change_hosts(
                np.arange(COUNT), np.tile(np.linalg.inv(after.cameras[0]) @ at.cameras[0], (COUNT, 1, 1))
            )
        return landmarks.rows(after).pairs[:, :, -1].ravel()

    assert_close(inner, numerical(by_landmarks, 4 * COUNT))
    assert_close(outer, numerical(by_cameras, 6 * VIEWS + 3))


@pytest.mark.parametrize("kind", [Points, Lines])
@pytest.mark.parametrize("tied", [False, True])
def test_elimination_is_the_dense_schur_complement(kind, tied):
    landmarks, at, _ = scene(kind, 1, noise=1.0, tied=tied)
    outer, inner, residual = dense_jacobian(landmarks, at)
    gain = outer.T @ inner @ np.linalg.inv(inner.T @ inner + kind.damping * np.eye(4 * COUNT))
    hessian, gradient = reduced(landmarks, at)
    assert_close(hessian, outer.T @ outer - gain @ inner.T @ outer, 1e-9)
    assert_close(gradient, outer.T @ residual - gain @ inner.T @ residual, 1e-8)


@pytest.mark.parametrize("kind", [Points, Lines])
def test_the_intrinsics_have_the_derivatives_of_the_residuals_and_are_eliminated_with_the_rest(kind):
    landmarks, at, _ = scene(kind, 6, tied=True)
    outer, inner, _ = dense_jacobian(landmarks, at)
    pairs = landmarks.rows(at).pairs
    rows = np.zeros((len(pairs), 2, intrinsics.SIZE))
    observed = np.arange(len(landmarks.owners)) + landmarks.owners + 1
    rows[observed] = by_intrinsics(landmarks.observations, kind.rays, at.twists, *LENSES, pairs, landmarks.owners)
    outer = np.hstack((outer, rows.reshape(len(outer), -1)))
    gain = outer.T @ inner @ np.linalg.inv(inner.T @ inner + kind.damping * np.eye(4 * COUNT))
    assert_close(reduced(landmarks, at, outer.shape[1])[0], outer.T @ outer - gain @ inner.T @ outer, 1e-9)

    def corrected(step):
        landmarks.correct(at._replace(intrinsics=step))
        return landmarks.rows(at).pairs[:, :, -1].ravel()

    assert_close(outer[:, -intrinsics.SIZE :], numerical(corrected, intrinsics.SIZE))


@pytest.mark.parametrize("kind", [Points, Lines])
def test_a_coplanar_landmark_is_where_its_first_observation_meets_the_plane(kind, monkeypatch):
    monkeypatch.setattr(kind, "damping", 1e-9)
    landmarks, at, _ = scene(kind, 2, noise=0.2, tied=True, coplanar=True)
    outer, inner, residual = dense_jacobian(landmarks, at)
    leads = 2 * (landmarks.starts[:-1] + np.arange(COUNT))
    binding = (leads[:, None] + np.arange(4)).ravel()
    substitute = inner @ np.linalg.pinv(inner[binding])
    jacobian, residual = outer - substitute @ outer[binding], residual - substitute @ residual[binding]
    hessian, gradient = reduced(landmarks, at)
    assert_close(hessian, jacobian.T @ jacobian)
    assert_close(gradient, jacobian.T @ residual)


def test_points_give_the_system_of_gtsams_projection_factors():
    landmarks, at, _ = scene(Points, 3, noise=1.5)
    landmarks.damping = 1e-9
    values, graph = gtsam.Values(), gtsam.NonlinearFactorGraph()
    for view in range(VIEWS):
        values.insert(view, gtsam.Pose3(at.cameras[2 * view]))
    for index, point in enumerate(landmarks.homogeneous(np.arange(COUNT), at.cameras[[0] * COUNT])):
        values.insert(100 + index, point[:3] / point[3])
    cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(schur.LOSS_SCALE)
    noise = gtsam.noiseModel.Robust.Create(cauchy, gtsam.noiseModel.Isotropic.Sigma(2, 1 / WEIGHT))
    for observation in landmarks.observations:
        mount = gtsam.Pose3(LEFT_T_RIGHT if observation["camera"] else np.eye(4))
        keys = int(observation["keyframe"]), 100 + int(observation["id"])
        graph.add(gtsam.GenericProjectionFactorCal3_S2(observation["data"][:2], noise, *keys, gtsam.Cal3_S2(), mount))
    _, rest = graph.linearize(values).eliminatePartialSequential(ordering(range(100, 100 + COUNT)))
    expected_hessian, descent = rest.hessian(ordering(range(VIEWS)))
    to_world = np.zeros((6 * VIEWS + 3, 6 * VIEWS))
    for block in range(2 * VIEWS):
        to_world[3 * block : 3 * block + 3, 3 * block : 3 * block + 3] = at.cameras[block // 2 * 2, :3, :3]
    hessian, gradient = reduced(landmarks, at)
    assert_close(to_world.T @ hessian @ to_world, expected_hessian)
    assert_close(gradient @ to_world, -descent)


@pytest.mark.parametrize("kind", [Points, Lines])
def test_landmarks_keep_their_place_when_their_host_leaves(kind):
    landmarks, at, ends = scene(kind, 4)
    landmarks.remove_keyframe(0, at.left_cameras)
    hosts = at.cameras[2:][2 * landmarks.landmarks["host"]]
    if kind is Lines:
        assert_close(landmarks.ends(np.arange(COUNT), hosts), ends)
    else:
        points = landmarks.homogeneous(np.arange(COUNT), hosts)
        assert_close(points[:, :3] / points[:, 3:], ends[:, 0])


@pytest.mark.parametrize("kind", [Points, Lines])
@pytest.mark.parametrize("coplanar", [False, True])
def test_a_poster_three_centimetres_off_the_wall_leaves_its_plane(kind, coplanar):
    for offset_m, plane in (0.002, 0), (0.03, -1):
        landmarks, at, _ = scene(kind, 5, tied=True, coplanar=coplanar)
        landmarks.observations["data"][:, 4 if kind is Lines else 2 :] *= 8
        landmarks.refine(moved(at, np.append(np.zeros(6 * VIEWS + 2), offset_m)))
        assert (landmarks.landmarks["plane"] == plane).all()


def test_a_line_along_the_motion_and_the_baseline_is_refused():
    lefts = np.array([pose(np.eye(3), np.array([0.2 * view, 0.0, 0.0])) for view in range(VIEWS)])
    ends = np.array([[[-1, 0.5, 3], [1, 0.5, 3]], [[0.5, -1, 3], [0.5, 1, 3.0]]])
    lines = Lines(False, LENSES)
    for view, left in enumerate(lefts):
        seen = ends - left[:3, 3]
        data = np.column_stack(((seen[..., :2] / seen[..., 2:]).reshape(2, 4), np.full((2, 2), WEIGHT)))
        lines.observe(view, np.arange(2), data[:, None], 0.3)
    lines.triangulate(point_of(lefts, np.zeros((0, 4, 4))))
    assert lines.landmarks["is_triangulated"].tolist() == [0, 1]


def visual_factor(seed, scale_free):
    generator = np.random.default_rng(seed)
    poses, planes = tuple(pose_key(i) for i in range(VIEWS)), (Key(Kind.PLANE, 0), Key(Kind.PLANE, 1))
    values = dict(zip(poses + planes, random_poses(generator, VIEWS + 2, 1.0, 1.0), strict=True))
    values |= {EXTRINSIC: random_poses(generator, 1, 1.0, 0.05)[0], TIME_OFFSET: np.zeros(1)}
    jitters = (None, Key(Kind.JITTER, 1), None, Key(Kind.JITTER, 3))
    values |= {key: np.zeros(1) for key in jitters if key} | {INTRINSICS: generator.normal(size=intrinsics.SIZE)}
    exposures = Exposures(poses, jitters, np.zeros(VIEWS), generator.normal(size=(VIEWS, 6)))
    frames = np.concatenate((exposures.cameras(values), [values[key] for key in planes]))
    root = generator.normal(size=(6 * VIEWS + 6 + intrinsics.SIZE,) * 2)
    return VisualFactor(
        exposures, planes, frames, values[INTRINSICS], root @ root.T, root[0], 0.0, scale_free, 1.3
    ), values


@pytest.mark.parametrize("scale_free", [False, True])
def test_the_visual_factor_has_the_derivatives_of_its_cost_after_the_world_has_moved(scale_free):
    factor, values = visual_factor(6, scale_free)
    cost = factor.linearize(values, values).cost
    move = random_poses(np.random.default_rng(7), 1, 1.0, 5.0)[0]
    values |= {key: move @ values[key] for key in factor.exposures.poses + factor.planes}
    here = factor.linearize(values, values)

    def stepped(step):
        after = retract(factor.keys, values, step)
        return np.array([factor.linearize(after, after).cost])

    assert here.cost == pytest.approx(cost)
    assert_close(here.gradient, numerical(stepped, size(factor.keys))[0])


def test_one_cameras_factor_says_nothing_of_scale_wherever_it_is_linearized():
    factor, values = visual_factor(8, True)
    factor = replace(factor, usual_scale=None)
    values[EXTRINSIC] = pose(values[EXTRINSIC][:3, :3], np.zeros(3))
    grown = values | {
        key: pose(values[key][:3, :3], 1.001 * values[key][:3, 3]) for key in factor.exposures.poses + factor.planes
    }
    direction = local(factor.keys, values, grown) / 0.001
    for scale_free in True, False:
        hessian = replace(factor, is_scale_free=scale_free).linearize(values, values).hessian
        assert (np.abs(hessian @ direction).max() < 1e-9 * np.abs(hessian).max()) == scale_free


def test_the_inertial_factor_has_the_derivatives_of_its_cost_and_integrates_again_for_a_new_bias():
    generator = np.random.default_rng(9)
    rows = np.column_stack((np.full(40, 0.005), generator.normal(0, 0.5, (40, 6)), np.full((40, 2), 0.01)))
    first, second = random_poses(generator, 2)
    values = {pose_key(0): first, pose_key(1): second} | {motion_key(i): generator.normal(0, 0.1, 9) for i in (0, 1)}
    values[IMU_AXES] = generator.normal(0, 0.01, 18)
    factor = ImuFactor(0, 1, rows, EUROC.rig().imu, np.zeros(9))
    here = factor.linearize(values, values)
    fresh = ImuFactor(0, 1, rows, EUROC.rig().imu, values[motion_key(0)])
    assert_close(here.gradient, fresh.linearize(values, values).gradient, 1e-12)

    def stepped(step):
        after = retract(factor.keys, values, step)
        factor.is_robust = False
        return np.array([factor.linearize(after, after).cost])

    # The cost is about 2e8, so over the usual step its rounding alone can exceed the tolerance.
    np.testing.assert_allclose(here.gradient, numerical(stepped, 48, h=1e-4)[0], rtol=1e-4)
