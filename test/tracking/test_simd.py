"""The hand-written vector code, against SciPy's bilinear interpolation."""

import numpy as np
from scipy.ndimage import map_coordinates

from plumb_vio.compiled import kernel
from plumb_vio.tracking.simd import LANES, shifted_row, slanted_row

IMAGE = np.random.default_rng(0).integers(0, 256, (23, 37), np.uint8)


@kernel
def shifted(image, out, column, row, across, down):
    shifted_row(image, out, 1, column, row, np.float32(across), np.float32(down))


@kernel
def slanted(image, out, u, v, du, dv):
    slanted_row(image, out, 1, np.float32(u), np.float32(v), np.float32(du), np.float32(dv))


def check(function, arguments, columns, rows):
    out = np.full(LANES + 2, -1.0, np.float32)
    function(IMAGE, out, *arguments)
    np.testing.assert_allclose(out[1:-1], map_coordinates(1.0 * IMAGE, [rows, columns], order=1), atol=0.005)
    assert out[0] == out[-1] == -1.0


def test_a_shifted_row_is_interpolated():
    generator = np.random.default_rng(1)
    for _ in range(200):
        column, row = generator.integers([37 - LANES, 22]).tolist()
        across, down = generator.random(2)
        check(shifted, (column, row, across, down), column + across + np.arange(LANES), np.full(LANES, row + down))


def test_a_slanted_row_is_interpolated_and_held_inside_the_image():
    generator = np.random.default_rng(2)
    rows = generator.uniform([-9, -9, -2, -2], [46, 32, 2, 2], (200, 4)).tolist()
    for u, v, du, dv in [*rows, [np.nan, 1e30, 0.0, 0.0], [np.inf, -np.inf, 1.0, 1.0]]:
        columns = np.clip(np.nan_to_num(u + du * np.arange(LANES)), 0, 37 - 1.01)
        check(slanted, (u, v, du, dv), columns, np.clip(v + dv * np.arange(LANES), 0, 23 - 1.01))
