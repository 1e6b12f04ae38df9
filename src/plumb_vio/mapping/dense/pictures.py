"""Pictures of the fused surface and of the grid, for the report. All are BGR."""

import cv2
import numpy as np

from plumb_vio.compiled import kernel
from plumb_vio.geometry.rays import rays_of
from plumb_vio.mapping.dense.occupancy import GRID_UNKNOWN, Grid
from plumb_vio.mapping.dense.surface import ColouredMesh
from plumb_vio.records import Array

WIDTH = 1000
HEIGHT = 700
_FOCAL_PX = 620.0
_STEP_BACK_M = 0.2
_BACKGROUND = 0x22, 0x1B, 0x16


def surface_picture(mesh: ColouredMesh) -> Array:
    """In parallel projection, from above and from the side that was seen most. Near walls and ceilings are left out."""
    a, b, c = mesh.vertices[mesh.triangles].transpose(1, 0, 2).astype(float)
    normals = np.cross(b - a, c - a)
    facing = normals.sum(axis=0)
    azimuth = np.arctan2(facing[1], facing[0])
    one_sidedness = np.hypot(facing[0], facing[1]) / np.linalg.norm(normals, axis=1).sum()
    elevation = np.interp(one_sidedness, (0.1, 0.6), (0.95, 0.35))
    forward = -np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
    points = mesh.vertices @ np.array([right, np.cross(forward, right), forward]).T
    low, high = np.percentile(points[:, :2], (0.2, 99.8), axis=0)
    pixels_a_metre = 0.92 * (np.array([WIDTH, HEIGHT]) / np.maximum(high - low, 0.1)).min()
    pixels = (points[:, :2] - 0.5 * (low + high)) * pixels_a_metre + (0.5 * WIDTH, 0.5 * HEIGHT)
    image = draw(mesh, 2.0 * pixels, points[:, 2], (2 * HEIGHT, 2 * WIDTH))[0]
    return _with_scale_bar(cv2.resize(image, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA), pixels_a_metre, 255)


def view_picture(mesh: ColouredMesh, map_T_cameras: Array) -> Array:
    """In perspective, from a little behind the one of these (n, 4, 4) camera poses that has the most of it in view."""

    def project(pose: Array, vertices: Array) -> tuple[Array, Array]:
        points = (vertices - pose[:3, 3]) @ pose[:3, :3] + (0.0, 0.0, _STEP_BACK_M)
        return _FOCAL_PX * rays_of(np.where(points[:, 2:] > 0.1, points, np.nan)), points[:, 2]

    def in_view(pose: Array) -> int:
        offsets = project(pose, mesh.vertices[:: 1 + len(mesh.vertices) // 5000])[0]
        cells = np.floor(offsets[(np.abs(offsets) < (0.5 * WIDTH, 0.5 * HEIGHT)).all(axis=1)] / 40.0)
        return len(np.unique(cells, axis=0))

    offsets, depths = project(max(map_T_cameras[:: 1 + len(map_T_cameras) // 30], key=in_view), mesh.vertices)
    image = draw(mesh, 2.0 * offsets + (WIDTH, HEIGHT), depths, (2 * HEIGHT, 2 * WIDTH))[0]
    return cv2.resize(image, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)


def grid_picture(grid: Grid) -> Array:
    """The known part: white is free, black occupied and grey unknown. The map's x points right."""
    image = grid.image()
    rows, columns = np.nonzero(grid.cells[::-1] != GRID_UNKNOWN)
    if len(rows):
        image = image[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    zoom = 0.88 * min(HEIGHT / image.shape[0], WIDTH / image.shape[1])
    size = max(round(zoom * image.shape[1]), 1), max(round(zoom * image.shape[0]), 1)
    image = cv2.resize(image, size, interpolation=cv2.INTER_NEAREST if zoom > 1.0 else cv2.INTER_AREA)
    page = np.full((HEIGHT, WIDTH, 3), 205, np.uint8)
    left, top = (WIDTH - size[0]) // 2, (HEIGHT - size[1]) // 2
    page[top : top + size[1], left : left + size[0]] = image[..., None]
    return _with_scale_bar(page, zoom / grid.cell_m, 0)


def draw(mesh: ColouredMesh, pixels: Array, depths: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The front faces, given each vertex's pixel and depth: a BGR image, and the depths with infinity for none."""
    image = np.full((*shape, 3), _BACKGROUND, np.uint8)
    nearest = np.full(shape, np.inf)
    places = np.column_stack([pixels, depths]).astype(float)
    _rasterize(places, np.ascontiguousarray(mesh.triangles), mesh.colours[:, ::-1].astype(float), image, nearest)
    return image, nearest


def _with_scale_bar(image: Array, pixels_a_metre: float, shade: int) -> Array:
    lengths_m = np.outer(10.0 ** np.arange(-3, 8), (1, 2, 5)).ravel()
    length_m = lengths_m[np.searchsorted(lengths_m, 0.08 * WIDTH / pixels_a_metre)]
    end = 20 + round(length_m * pixels_a_metre)
    cv2.rectangle(image, (20, HEIGHT - 22), (end, HEIGHT - 18), (shade,) * 3, -1)
    cv2.putText(
        image, f"{length_m:g} m", (end + 10, HEIGHT - 13), cv2.FONT_HERSHEY_SIMPLEX, 0.7, (shade,) * 3, 2, cv2.LINE_AA
    )
    return image


@kernel
def _rasterize(places: Array, triangles: Array, colours: Array, image: Array, nearest: Array) -> None:
    height, width = nearest.shape
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        ax, ay = places[a, 0], places[a, 1]
        bx, by = places[b, 0] - ax, places[b, 1] - ay
        cx, cy = places[c, 0] - ax, places[c, 1] - ay
        area = bx * cy - by * cx
        if not area < 0.0:  # the image's y points down, which mirrors the winding
            continue
        for y in range(max(int(np.ceil(ay + min(0.0, by, cy))), 0), min(int(ay + max(0.0, by, cy)) + 1, height)):
            for x in range(max(int(np.ceil(ax + min(0.0, bx, cx))), 0), min(int(ax + max(0.0, bx, cx)) + 1, width)):
                u = ((x - ax) * cy - (y - ay) * cx) / area
                v = ((y - ay) * bx - (x - ax) * by) / area
                w = 1.0 - u - v
                depth = w * places[a, 2] + u * places[b, 2] + v * places[c, 2]
                if min(u, v, w) >= -1e-9 and depth < nearest[y, x]:
                    nearest[y, x] = depth
                    for k in range(3):
                        image[y, x, k] = int(w * colours[a, k] + u * colours[b, k] + v * colours[c, k] + 0.5)
