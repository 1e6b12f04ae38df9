"""The mesh, the landmarks and the path as one binary glTF 2.0 file."""

import json
import struct
from typing import Any

import numpy as np

from plumb_vio import __version__
from plumb_vio.outputs.export.saved_run import SavedRun
from plumb_vio.records import Array

_POINTS = 0
_LINES = 1
_TRIANGLES = 4
_FLOAT = 5126
_UNSIGNED_INT = 5125
_VERTEX_BUFFER = 34962
_INDEX_BUFFER = 34963
_Z_UP_TO_Y_UP = [-(0.5**0.5), 0.0, 0.0, 0.5**0.5]  # a quaternion; glTF has y up
_PATH_COLOUR = (230, 60, 40)


def scene_glb(run: SavedRun) -> bytes:
    scene = _Scene()
    path = run.trajectory.positions
    steps = np.c_[np.arange(len(path) - 1), np.arange(1, len(path))]
    scene.add("mesh", _TRIANGLES, run.mesh.vertices, run.mesh.colours, run.mesh.triangles)
    scene.add(
        "landmarks", _POINTS, run.landmarks.vertices, run.landmarks.colours, np.arange(len(run.landmarks.vertices))
    )
    scene.add("path", _LINES, path, np.tile(_PATH_COLOUR, (len(path), 1)), steps)
    return scene.glb()


class _Scene:
    def __init__(self) -> None:
        self._data = bytearray()
        self._views: list[dict[str, Any]] = []
        self._accessors: list[dict[str, Any]] = []
        self._meshes: list[dict[str, Any]] = []

    def add(self, name: str, mode: int, vertices: Array, colours: Array, indices: Array) -> None:
        if not indices.size:  # glTF allows no empty array
            return
        srgb = colours / 255.0
        linear = np.where(srgb <= 0.04045, srgb / 12.92, ((srgb + 0.055) / 1.055) ** 2.4)
        attributes = {
            "POSITION": self._accessor(vertices.astype("<f4")),
            "COLOR_0": self._accessor(linear.astype("<f4")),
        }
        primitive = {"mode": mode, "attributes": attributes, "indices": self._accessor(indices.astype("<u4").ravel())}
        self._meshes.append({"name": name, "primitives": [primitive | {"material": 0}]})

    def glb(self) -> bytes:
        if not self._meshes:
            return _container({"asset": {"version": "2.0"}}, b"")
        nodes = [
            {"name": mesh["name"], "mesh": index, "rotation": _Z_UP_TO_Y_UP} for index, mesh in enumerate(self._meshes)
        ]
        document = {
            "asset": {"version": "2.0", "generator": f"Plumb VIO {__version__}"},
            "scene": 0,
            "scenes": [{"nodes": list(range(len(nodes)))}],
            "nodes": nodes,
            "meshes": self._meshes,
            "materials": [{"pbrMetallicRoughness": {"metallicFactor": 0.0}}],
            "accessors": self._accessors,
            "bufferViews": self._views,
            "buffers": [{"byteLength": len(self._data)}],
        }
        return _container(document, bytes(self._data))

    def _accessor(self, values: Array) -> int:
        view = {"buffer": 0, "byteOffset": len(self._data), "byteLength": values.nbytes}
        accessor: dict[str, Any] = {"bufferView": len(self._views), "count": len(values)}
        if values.ndim == 1:
            accessor |= {"componentType": _UNSIGNED_INT, "type": "SCALAR"}
        else:
            bounds = {"min": values.min(axis=0).tolist(), "max": values.max(axis=0).tolist()}
            accessor |= {"componentType": _FLOAT, "type": "VEC3", **bounds}
        self._views.append(view | {"target": _INDEX_BUFFER if values.ndim == 1 else _VERTEX_BUFFER})
        self._accessors.append(accessor)
        self._data += values.tobytes()
        return len(self._accessors) - 1


def _container(document: dict[str, Any], data: bytes) -> bytes:
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text
    if data:
        chunks += struct.pack("<I4s", len(data), b"BIN\0") + data
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks
