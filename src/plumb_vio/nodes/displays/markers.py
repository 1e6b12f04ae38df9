"""The mesh, planes and landmarks as messages that RViz's stock displays take.

Markers have the stamp 0, which means the latest transform, so that none can be missing.
"""

import struct
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Vector3
from rclpy.serialization import serialize_message
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from plumb_vio.records import Array
from plumb_vio.structure.mesh.tiles import Tile
from plumb_vio.structure.shapes import plane_colours

try:
    from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
except ImportError:  # the ROS 2 wheels lack it
    create_cloud_xyz32 = None

LINE_WIDTH_M = 0.01
_LIGHT = np.array([0.48, 0.28, 0.83])  # RViz does not shade a marker that has its own colours
_PLACEHOLDER = (1e301, 2e302, 3e303)
_NONE = np.zeros((0, 4))


@dataclass(frozen=True)
class _Shape:
    number: int
    points: Array  # (primitive, corner, 3); none deletes the marker
    colour: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    face_colours: Array | None = None  # (primitive, 4)


def mesh(frame: str, tiles: Mapping[int, Tile], is_whole: bool) -> bytes:
    shapes = []
    for number, tile in tiles.items():
        corners = tile.corners
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        shade = 0.55 + 0.45 * np.abs(normals @ _LIGHT) / (np.linalg.norm(normals, axis=1) + 1e-12)
        colours = plane_colours(tile.plane_ids) * shade[:, None] / 255.0
        shapes.append(_Shape(number, corners, face_colours=np.c_[colours, np.ones(len(corners))]))
    return _marker_array(frame, "mesh", Marker.TRIANGLE_LIST, shapes, is_whole)


def surface(frame: str, tiles: Mapping[int, Any], is_whole: bool) -> bytes:
    """Each tile is a `ColouredMesh`. A triangle gets the mean colour of its corners."""
    shapes = []
    for number, tile in tiles.items():
        colours = tile.colours[tile.triangles].mean(axis=1) / 255.0
        shapes.append(_Shape(number, tile.vertices[tile.triangles], face_colours=np.c_[colours, np.ones(len(colours))]))
    return _marker_array(frame, "surface", Marker.TRIANGLE_LIST, shapes, is_whole)


def planes(frame: str, outlines: Mapping[int, Array]) -> bytes:
    shapes = []
    for plane_id, outline in outlines.items():
        fan = np.stack((np.broadcast_to(outline[:1], outline[2:].shape), outline[1:-1], outline[2:]), axis=1)
        shapes.append(_Shape(plane_id % 2**31, fan, (*plane_colours(np.array(plane_id))[0] / 255.0, 0.35)))
    return _marker_array(frame, "planes", Marker.TRIANGLE_LIST, shapes, is_whole=True)


def lines(frame: str, segments: Array) -> bytes:
    return _marker_array(frame, "lines", Marker.LINE_LIST, [_Shape(0, segments, (1.0, 0.6, 0.1, 1.0))], is_whole=True)


def cloud(header: Header, points: Array) -> PointCloud2:
    points = points[np.isfinite(points).all(axis=1)].astype(np.float32)
    if create_cloud_xyz32 is not None and len(points):
        return create_cloud_xyz32(header, points)
    return float_cloud(header, "xyz", points)


def float_cloud(header: Header, names: Sequence[str], rows: Array) -> PointCloud2:
    """Of finite float32 rows, with a name for each column."""
    fields = [PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, name in enumerate(names)]
    sizes = {"height": 1, "width": len(rows), "point_step": 4 * len(names), "row_step": rows.nbytes}
    return PointCloud2(header=header, fields=fields, data=array("B", rows.tobytes()), is_dense=True, **sizes)


def _marker_array(frame: str, name: str, kind: int, shapes: list[_Shape], is_whole: bool) -> bytes:
    """Serialized. A whole array first clears what the viewer has, with a marker outside our namespace."""
    header = Header(frame_id=frame)
    markers = [Marker(header=header, action=Marker.DELETEALL)] if is_whole else []
    contents = []
    for shape in shapes:
        finite = np.isfinite(shape.points).all(axis=(1, 2))
        marker = Marker(header=header, ns=name, id=shape.number, type=kind, action=Marker.DELETE)
        if finite.any():
            marker.action = Marker.ADD
            marker.frame_locked = True
            marker.scale = Vector3(x=LINE_WIDTH_M) if kind == Marker.LINE_LIST else Vector3(x=1.0, y=1.0, z=1.0)
            marker.color = ColorRGBA(**dict(zip("rgba", map(float, shape.colour), strict=True)))
            marker.points = [Point(**dict(zip("xyz", _PLACEHOLDER, strict=True)))]
            contents.append((shape.points[finite], _NONE if shape.face_colours is None else shape.face_colours[finite]))
        markers.append(marker)
    return _filled(serialize_message(MarkerArray(markers=markers)), contents)


def _filled(serialized: bytes, contents: list[tuple[Array, Array]]) -> bytes:
    """Put each marker's points and colours in the place of its placeholder and its empty list of colours.

    A Python object a point would cost far more than the mesh does. Both come in multiples of 8 bytes, so all that
    follows keeps its alignment.
    """
    head, *tails = serialized.split(struct.pack("=I3dI", 1, *_PLACEHOLDER, 0))
    parts = [head]
    for (points, colours), tail in zip(contents, tails, strict=True):
        parts += [struct.pack("=I", points.size // 3), points.astype(np.float64).tobytes()]
        parts += [struct.pack("=I", len(colours)), colours.astype(np.float32).tobytes(), tail]
    return b"".join(parts)
