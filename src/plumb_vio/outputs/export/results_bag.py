"""A run's results as ROS 2 messages in one MCAP file, which holds their definitions, as Foxglove needs."""

import io
from typing import Any

import mcap.writer
import numpy as np

from plumb_vio.mapping.dense.surface import ColouredMesh
from plumb_vio.outputs.export.saved_run import SavedRun
from plumb_vio.recordings.bagfile import message_types
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Array

_MAP = "map"
_BODY = "body"
_CAMERA = "camera"
_MOST_PATH_POSES = 5000
_MOST_TRIANGLES = 100_000
_TRIANGLE_LIST = 11  # of visualization_msgs/Marker
_FLOAT32 = 7  # of sensor_msgs/PointField


def results_mcap(run: SavedRun) -> bytes:
    """The maps and the whole path come at the first stamp, so that they show while the poses play."""
    bag = _Bag()
    stamps_ns = run.trajectory.stamps_ns.tolist()
    rows = run.trajectory.rows()
    start = _header(stamps_ns[0], _MAP)
    poses = [
        _make("geometry_msgs/PoseStamped", _header(stamp_ns, _MAP), _placement("Pose", "Point", row))
        for stamp_ns, row in zip(stamps_ns, rows, strict=True)
    ]
    mount = Trajectory(np.zeros(1), run.rig.body_T_cameras[0][None]).rows()[0]
    bag.write("/tf_static", stamps_ns[0], _transform(stamps_ns[0], _BODY, _CAMERA, mount))
    bag.write("/plumb/path", stamps_ns[0], _make("nav_msgs/Path", start, poses[:: len(poses) // _MOST_PATH_POSES + 1]))
    bag.write("/plumb/points", stamps_ns[0], _cloud(start, run.landmarks))
    if run.surfels is not None:
        bag.write("/plumb/dense_map", stamps_ns[0], _cloud(start, run.surfels))
    mesh = run.mesh if len(run.mesh.triangles) <= _MOST_TRIANGLES else run.landmark_mesh
    if len(mesh.triangles):
        bag.write("/plumb/mesh", stamps_ns[0], _make("visualization_msgs/MarkerArray", [_marker(start, mesh)]))
    for stamp_ns, row, pose in zip(stamps_ns, rows, poses, strict=True):
        bag.write("/tf", stamp_ns, _transform(stamp_ns, _MAP, _BODY, row))
        bag.write("/plumb/pose", stamp_ns, pose)
    return bag.finish()


class _Bag:
    def __init__(self) -> None:
        self._file = io.BytesIO()
        self._writer = mcap.writer.Writer(self._file)
        self._writer.start("ros2", "plumb-vio")
        self._channels: dict[str, int] = {}

    def write(self, topic: str, stamp_ns: int, message: Any) -> None:
        store = message_types(False)
        kind = message.__msgtype__
        if topic not in self._channels:
            definition, _ = store.generate_msgdef(kind, ros_version=2)
            schema = self._writer.register_schema(kind, "ros2msg", definition.encode())
            self._channels[topic] = self._writer.register_channel(topic, "cdr", schema)
        self._writer.add_message(self._channels[topic], stamp_ns, bytes(store.serialize_cdr(message, kind)), stamp_ns)

    def finish(self) -> bytes:
        self._writer.finish()
        return self._file.getvalue()


def _make(kind: str, *fields: Any, **named: Any) -> Any:
    return message_types(False).types[kind.replace("/", "/msg/")](*fields, **named)


def _header(stamp_ns: int, frame: str) -> Any:
    return _make("std_msgs/Header", _make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), frame)


def _placement(kind: str, position_kind: str, row: Array) -> Any:
    position = _make(f"geometry_msgs/{position_kind}", *row[:3].tolist())
    return _make(f"geometry_msgs/{kind}", position, _make("geometry_msgs/Quaternion", *row[3:].tolist()))


def _transform(stamp_ns: int, parent: str, child: str, row: Array) -> Any:
    link = _make(
        "geometry_msgs/TransformStamped", _header(stamp_ns, parent), child, _placement("Transform", "Vector3", row)
    )
    return _make("tf2_msgs/TFMessage", [link])


def _cloud(header: Any, cloud: ColouredMesh) -> Any:
    points = np.zeros(len(cloud.vertices), [("position", "<f4", 3), ("bgra", "u1", 4)])
    points["position"] = cloud.vertices
    points["bgra"] = np.c_[cloud.colours[:, ::-1], np.full(len(points), 255)]
    fields = [
        _make("sensor_msgs/PointField", name, 4 * n, _FLOAT32, 1) for n, name in enumerate(("x", "y", "z", "rgb"))
    ]
    layout = {"point_step": points.itemsize, "row_step": points.nbytes, "is_bigendian": False, "is_dense": True}
    return _make("sensor_msgs/PointCloud2", header, 1, len(points), fields, data=points.view(np.uint8), **layout)


def _marker(header: Any, mesh: ColouredMesh) -> Any:
    corners = mesh.triangles.ravel()
    nothing = np.zeros(0, np.uint8)
    return _make(
        "visualization_msgs/Marker",
        header=header,
        ns="mesh",
        id=0,
        type=_TRIANGLE_LIST,
        action=0,
        pose=_placement("Pose", "Point", np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])),
        scale=_make("geometry_msgs/Vector3", 1.0, 1.0, 1.0),
        color=_make("std_msgs/ColorRGBA", 1.0, 1.0, 1.0, 1.0),
        lifetime=_make("builtin_interfaces/Duration", 0, 0),
        frame_locked=False,
        points=[_make("geometry_msgs/Point", *point) for point in mesh.vertices[corners].tolist()],
        colors=[_make("std_msgs/ColorRGBA", *colour, 1.0) for colour in (mesh.colours[corners] / 255.0).tolist()],
        texture_resource="",
        texture=_make("sensor_msgs/CompressedImage", header, "", nothing),
        uv_coordinates=[],
        text="",
        mesh_resource="",
        mesh_file=_make("visualization_msgs/MeshFile", "", nothing),
        mesh_use_embedded_materials=False,
    )
