"""Every lens model against OpenCV or the equations of its paper, on seeded random lenses."""

import cv2
import numpy as np
import pytest

from plumb_vio.calibration.camera import Camera
from plumb_vio.calibration.lenses import COEFFICIENT_NAMES
from plumb_vio.errors import InputError

INTRINSICS = (400.0, 410.0, 322.0, 238.0)
MATRIX = np.array([[400.0, 0.0, 322.0], [0.0, 410.0, 238.0], [0.0, 0.0, 1.0]])
# The widest angle from the axis that is tried, and the means and deviations of the coefficients.
LENSES = {
    "radtan": (48, [0, 0, 0, 0, 0], [0.02, 0.005, 0.001, 0.0005, 0.001]),
    "rational": (60, [0.5, -0.02, 0, 0, 0, 0.85, 0.07, 0], [0.03, 0.003, 0.001, 0.0005, 1e-4, 0.03, 0.005, 1e-4]),
    "equidistant": (88, [0, 0, 0, 0], [0.01, 0.002, 0.0003, 0.0001]),
    "fov": (88, [0.9], [0.1]),
    "double_sphere": (88, [-0.1, 0.58], [0.15, 0.03]),
    "eucm": (88, [0.62, 1.05], [0.03, 0.1]),
    "omni": (88, [1.7, -0.1, 0.1, 0, 0], [0.3, 0.05, 0.05, 0.001, 0.001]),
}


def by_opencv(project, points, coefficients):
    return project(points[None], np.zeros(3), np.zeros(3), MATRIX, np.array(coefficients))[0].reshape(-1, 2)


def expected_pixels(model, coefficients, points):
    x, y, z = points.T
    radius, distance = np.hypot(x, y), np.linalg.norm(points, axis=1)
    if model in ("radtan", "rational"):
        return by_opencv(cv2.projectPoints, points, coefficients)
    if model == "equidistant":
        return by_opencv(cv2.fisheye.projectPoints, points, coefficients)
    if model == "omni":
        return by_opencv(cv2.projectPoints, np.column_stack((x, y, z + coefficients[0] * distance)), coefficients[1:])
    if model == "fov":
        (w,) = coefficients
        divisor = radius * w / np.arctan2(2 * radius * np.tan(w / 2), z)
    elif model == "eucm":
        alpha, beta = coefficients
        divisor = alpha * np.sqrt(beta * radius**2 + z**2) + (1 - alpha) * z
    else:
        xi, alpha = coefficients
        divisor = alpha * np.hypot(radius, xi * distance + z) + (1 - alpha) * (xi * distance + z)
    return points[:, :2] / divisor[:, None] * INTRINSICS[:2] + INTRINSICS[2:]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", COEFFICIENT_NAMES)
def test_a_lens_follows_its_paper_inverts_and_has_true_jacobians(model, seed):
    random = np.random.default_rng(seed)
    widest_deg, means, deviations = LENSES[model]
    camera = Camera(640, 480, INTRINSICS, model, tuple(random.normal(means, deviations)))
    polar = np.radians(np.linspace(1e-6, widest_deg, 200))
    azimuth = random.uniform(0, 2 * np.pi, 200)
    bearings = np.column_stack((np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)))
    points = bearings * random.uniform(0.5, 5.0, (200, 1))

    pixels = camera.project(points)
    np.testing.assert_allclose(pixels, expected_pixels(model, camera.distortion, points), atol=1e-7)
    np.testing.assert_allclose(camera.unproject(pixels), bearings, atol=1e-7)
    slopes = [(camera.project(points + step) - camera.project(points - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(camera.jacobians(points), np.stack(slopes, axis=2), atol=1e-3)
    assert camera.focal_px == pytest.approx(np.trace(camera.pixel_jacobians(np.zeros((1, 2)))[0]) / 2)


def test_what_lies_behind_the_camera_has_no_pixel_and_no_bearing():
    camera = Camera(512, 512, (150.0, 150.0, 256.0, 256.0), "equidistant")
    assert np.isnan(camera.project(np.array([[1.0, 0.0, -0.1], [1.0, 0.0, 0.0]]))).all()
    assert np.isnan(camera.unproject(np.array([[256.0 + 150.0 * np.radians(92), 256.0]]))).all()


@pytest.mark.parametrize(
    ("model", "coefficients", "words"),
    [
        ("kb8", (), "unknown lens model"),
        ("radtan", (0.1,) * 8, "8 were given"),
        ("double_sphere", (0.6, -0.2), "order"),
    ],
)
def test_a_lens_that_cannot_be_is_refused(model, coefficients, words):
    with pytest.raises(InputError, match=words):
        Camera(640, 480, INTRINSICS, model, coefficients)
