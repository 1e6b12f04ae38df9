"""The parts of place recognition, and all of it in a real room."""

from pathlib import Path

import cv2
import numpy as np
import pytest
from benchmarks import places

from plumb_vio.calibration.presets import EUROC
from plumb_vio.geometry.rotations import differences, steps
from plumb_vio.mapping.graph import schur
from plumb_vio.mapping.places import pnpl, query
from plumb_vio.mapping.places.descriptors import of_corners
from plumb_vio.mapping.places.index import DescriptorTree
from plumb_vio.recordings import open_recording
from plumb_vio.tracking.points import corners


@pytest.mark.parametrize(("points", "lines"), [(60, 0), (0, 60), (4, 26)])
@pytest.mark.parametrize("seed", range(5))
def test_points_and_lines_give_the_pose_among_as_many_wrong_matches(points, lines, seed):
    generator, count = np.random.default_rng(seed), points + lines
    pose, is_line = steps(generator.normal(size=(1, 6)))[0], generator.permutation(count) < lines
    ends = generator.uniform((-2, -1.5, 2), (2, 1.5, 6), (count, 2, 3))
    ends[~is_line, 1] = ends[~is_line, 0]
    seen = ends + generator.uniform(0.0, 0.4, (count, 2, 1)) * (ends[:, ::-1] - ends)  # only a part of each line
    rays, is_right = seen[..., :2] / seen[..., 2:], np.arange(count) % 2 == 0
    rays[~is_right] = generator.uniform(-0.7, 0.7, (count // 2, 2, 2))
    equations = ends @ pose[:3, :3].T + pose[:3, 3], pnpl.planes_of(rays, is_line) / 0.002
    start = pose @ steps(np.array([[0.3, -0.4, 0.4, 0.8, -0.5, 0.5]]))[0]
    found, _, agree = pnpl.refine(*equations, pnpl.ransac(*equations, start)[0])
    assert np.abs(differences(pose[None], found[None])).max() < 0.01
    assert agree[is_right].all() and agree[~is_right].sum() <= 1


def test_the_index_finds_descriptors_again_at_a_cost_that_hardly_grows():
    generator, tree, costs = np.random.default_rng(0), DescriptorTree(), []
    kinds = generator.random((300, 256)) < 0.4
    bits = kinds[generator.integers(300, size=60_000)] ^ (generator.integers(0, 8, (60_000, 256), np.uint8) == 0)
    descriptors = np.packbits(bits, axis=1).view(np.uint64)
    wanted = np.packbits(bits[:500] ^ (generator.random((500, 256)) < 0.08), axis=1).view(np.uint64)
    for first, end in (0, 6_000), (6_000, 60_000):
        tree.add(descriptors[first:end], np.arange(first, end))
        owners, _, comparisons = tree.nearest(wanted)
        assert (owners[:, 0] == np.arange(500)).mean() > 0.7
        costs.append(comparisons)
    assert costs[1] < 1.5 * costs[0]


def test_the_index_survives_a_descriptor_that_repeats_for_ever():
    tree, descriptor = DescriptorTree(), np.full((1, 4), 12345, np.uint64)
    tree.add(np.repeat(descriptor, 2000, axis=0), np.arange(2000))
    assert (tree.nearest(descriptor)[1] == 0).all()


def test_the_reduced_system_is_the_schur_complement_of_the_numeric_jacobian():
    generator, views, points = np.random.default_rng(0), 3, 5
    poses, positions = (
        steps(generator.normal(0, 0.1, (views, 6))),
        generator.uniform((-1, -1, 2), (1, 1, 4), (points, 3)),
    )
    owners, seers = np.repeat(np.arange(points), views), np.tile(np.arange(views), points)
    pairs = schur.Reprojections(
        np.arange(points + 1) * views, seers, generator.normal(size=(len(seers), 3, 4)), np.zeros(points)
    )

    def errors(step):
        moves = step[: 6 * views].reshape(-1, 6)
        turns = steps(moves)[:, :3, :3] @ poses[:, :3, :3]
        levers = (positions + step[6 * views :].reshape(-1, 3))[owners] - (poses[:, :3, 3] + moves[:, 3:])[seers]
        local = np.einsum("nij,ni->nj", turns[seers], levers)
        return ((np.einsum("nij,nj->ni", pairs.rows[..., :3], local) + pairs.rows[..., 3]) / local[:, 2:]).ravel()

    units = 1e-6 * np.eye(6 * views + 3 * points)
    by_views, by_points = np.hsplit(np.array([errors(h) - errors(-h) for h in units]).T / 2e-6, [6 * views])
    reduced = by_views - by_points @ np.linalg.lstsq(by_points, by_views, rcond=None)[0]
    linear, step = schur.linearize(pairs, poses, positions, 1e6), generator.normal(size=(views, 6))
    expected = reduced.T @ (reduced @ step.ravel() + errors(0 * units[0]))
    assert schur.reduced_product(pairs, linear, step, True)[0].ravel() == pytest.approx(expected, abs=1e-5)
    assert schur.diagonal(pairs, linear, views)[1] == pytest.approx((reduced.T @ reduced)[6:12, 6:12], abs=1e-5)


def test_real_views_are_located_from_those_between_them(real):
    recording = open_recording(real("v101_keyframes"))
    pairs = list(places.pairs_of(recording))
    errors_m = places.errors_m(recording.rig, places.map_of(recording.rig, pairs[::2]), pairs[1::2])
    assert len(errors_m) == 50 and (errors_m < 0.1).sum() >= 47 and not (errors_m > 0.3).any()


@pytest.mark.parametrize(("zoom", "stretch"), [(0.5, 1.0), (2.0, 1.0), (1.0, 0.7)])
def test_corners_are_described_alike_from_another_distance_or_side(zoom, stretch):
    image = cv2.imread(str(Path(__file__).parents[1] / "data" / "version_1.jpg"), cv2.IMREAD_GRAYSCALE)
    camera, levels = EUROC.rig().cameras[0], query.pyramid(image)
    pixels = corners.candidates(levels[1])[:200]
    other = query.pyramid(cv2.resize(image, None, fx=zoom * stretch, fy=zoom, interpolation=cv2.INTER_AREA))
    mapped, there = of_corners(levels, camera, pixels), (pixels + 0.5) * (zoom * stretch, zoom) - 0.5
    bits = [
        np.median(
            np.unpackbits((of_corners(other, camera, there, *viewpoint) ^ mapped).view(np.uint8), axis=1).sum(axis=1)
        )
        for viewpoint in ((1.0, 1.0), *query.VIEWPOINTS)
    ]
    assert min(bits[1:]) < min(0.7 * bits[0], 45)
