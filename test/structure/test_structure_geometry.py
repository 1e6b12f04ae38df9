"""The mesh's building blocks, against plain references."""

import cv2
import numpy as np
import pytest

from plumb_vio.structure.mesh.flatten import flattened
from plumb_vio.structure.mesh.overlap import contradicted, overlaps
from plumb_vio.structure.mesh.tiles import MeshTiles
from plumb_vio.structure.mesh.triangulation import border_edges, components, triangulate
from plumb_vio.structure.shapes import Mesh, plane_colours

NO_EDGES = np.zeros((0, 2), np.int64)


def signed_areas(corners):
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return 0.5 * (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0])


@pytest.mark.parametrize("seed", range(20))
def test_repeated_points_and_crossing_edges_still_tile_the_hull(seed):
    random = np.random.default_rng(seed)
    # A coarse lattice is full of repeated, collinear and cocircular points.
    rays = random.integers(-4, 5, (60, 2)) / 8.0
    triangles = triangulate(rays, random.integers(60, size=(40, 2)))
    areas = signed_areas(rays[triangles])
    assert (areas < 0).all()
    assert -areas.sum() == pytest.approx(cv2.contourArea(cv2.convexHull(rays.astype(np.float32))))


def test_the_earlier_of_two_crossing_segments_is_an_edge():
    rays = np.array([[-0.9, 0.0], [0.9, 0.0], [0.0, -0.1], [0.0, 0.1]])
    assert all({2, 3} < set(t) for t in triangulate(rays, NO_EDGES))
    triangles = triangulate(rays, np.array([[0, 1], [2, 3]]))
    assert len(triangles) == 2 and all({0, 1} < set(t) for t in triangles)
    assert sorted(map(sorted, border_edges(triangles).tolist())) == [[0, 2], [0, 3], [1, 2], [1, 3]]


@pytest.mark.parametrize("rays", [np.zeros((0, 2)), np.zeros((5, 2)), np.outer(np.arange(5), [0.125, 0.25])])
def test_points_without_area_give_no_triangles(rays):
    assert triangulate(rays, NO_EDGES).shape == (0, 3)


def test_components_name_the_lowest_node():
    assert components(7, np.array([[5, 3], [6, 5], [1, 2], [0, 6]])).tolist() == [0, 1, 1, 0, 4, 0, 0]


def test_overlaps_agree_with_polygon_intersection():
    rays = np.random.default_rng(0).uniform(-1, 1, (40, 1, 2)) + np.random.default_rng(1).normal(0, 0.3, (40, 3, 2))
    depths = np.repeat([2.0, 2.5], 60)[:, None]
    triangles = np.arange(120).reshape(-1, 3)
    found = overlaps(np.column_stack([rays.reshape(-1, 2), np.ones(120)]) * depths, triangles[:20], triangles[20:])
    shares = np.zeros((20, 20))
    shares[found.first, found.second] = found.shares
    flat = rays.astype(np.float32)
    expected = np.array([[cv2.intersectConvexConvex(a, b)[0] for b in flat[20:]] for a in flat[:20]])
    assert np.count_nonzero(expected) > 20
    np.testing.assert_allclose(shares * np.abs(signed_areas(rays[:20]))[:, None], expected, atol=1e-5)
    np.testing.assert_allclose(found.depths_m, 2.0)
    np.testing.assert_allclose(found.gaps_m, 0.5)


def test_a_floor_that_reaches_behind_the_camera_still_overlaps():
    points = np.array([[0, 1, 2], [1, 1, 3], [-1, 1, 3], [0, 1, 9], [9, 1, -1], [-9, 1, -1]], float)
    found = overlaps(points, np.array([[0, 1, 2]]), np.array([[3, 4, 5]]))
    assert found.shares == pytest.approx([1.0]) and found.gaps_m == pytest.approx([0.0])


@pytest.mark.parametrize(
    ("x", "z", "expected"), [(0, 3, True), (0, 2.05, False), (3, 3, False), (0, 1.85, True), (0, 1, False)]
)
def test_a_triangle_is_contradicted_by_what_is_behind_or_just_before_it(x, z, expected):
    points = np.array([[-1, -1, 2], [1, -1, 2], [0, 1, 2], [x, 0, z]], float)
    assert contradicted(points, np.array([[0, 1, 2]]), np.ones(1), np.array([3]), np.array([0.1])).tolist() == [
        expected
    ]


def test_a_vertex_of_two_planes_goes_to_their_edge():
    table = np.zeros((5, 7))
    table[:, :3] = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1], [1, 1, 1]]) + 0.02
    table[:, 3:6] = [-0.6, 0.0, -0.8]
    planes = np.array([[0.0, 0, 1, 0], [1, 0, 0, 0]])
    moved = flattened(table, np.array([[0, 2, 1], [0, 1, 3], [2, 4, 1]]), np.array([0, 1, -1]), planes)
    np.testing.assert_allclose(moved[[0, 1, 2], 2], 0.0, atol=1e-12)
    np.testing.assert_allclose(moved[[0, 1, 3], 0], 0.0, atol=1e-12)
    assert np.abs(moved - table[:, :3]).max() < 0.03 and (moved[4] == table[4, :3]).all()


def test_tiles_give_only_what_changed():
    corners = np.eye(3) * 0.5 + 0.2
    vertices, triangles = np.concatenate([corners, corners + 5.0]), np.arange(6).reshape(2, 3)
    tiles, plane_ids = MeshTiles(), np.array([-1, 3])
    assert sorted(tiles.changes(Mesh(vertices, triangles, plane_ids))) == [0, 1]
    creep = np.repeat([[0.0], [0.006]], 3, axis=0)
    assert tiles.changes(Mesh(vertices + creep, triangles, plane_ids)) == {}
    assert list(tiles.changes(Mesh(vertices + 2 * creep, triangles, plane_ids))) == [1]
    emptied = tiles.changes(Mesh(vertices, triangles[:1], plane_ids[:1]))
    assert list(emptied) == [1] and len(emptied[1].corners) == 0 and list(tiles.all()) == [0]
    assert list(tiles.changes(Mesh(vertices, triangles[:0], plane_ids[:0]))) == [0]


def test_planes_have_distinct_colours_and_the_rest_is_grey():
    colours = plane_colours(np.arange(-1, 12))
    assert len(set(colours[0])) == 1 and len(np.unique(colours, axis=0)) == 13
