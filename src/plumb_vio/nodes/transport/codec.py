"""Carries any frozen dataclass over a topic, as a PointCloud2 of one point with a named field for each value.

A field's name gives the value's path, type and shape, as in `keyframe.points:float64:120x3`, since PointField has
neither shapes nor 64-bit integers. Values may be numbers, enums, text, bytes, arrays, ROS
messages, None, tuples, mappings and other dataclasses.
"""

import math
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import PointCloud2, PointField

from plumb_vio.records import Array

Record = TypeVar("Record")
Serialized = Any  # a ROS message, which arrives as its bytes if it has crossed a topic

_DATATYPES = {np.dtype(np.float64): PointField.FLOAT64, np.dtype(np.float32): PointField.FLOAT32}  # else, bytes
_WORD = 8  # every field starts on a multiple of this, so that decoded arrays are aligned


def encode(record: Any) -> PointCloud2:
    data = array("B")
    layout = []
    for path, value in _leaves(record, ""):
        layout.append(_field(path, value.dtype, value.shape, len(data)))
        data.frombytes(value.tobytes() + bytes(_WORD - value.nbytes % _WORD))
    size = len(data)
    return PointCloud2(height=1, width=1, fields=layout, point_step=size, row_step=size, data=data, is_dense=False)


def decode(kind: type[Record], cloud: PointCloud2) -> Record:
    """Arrays are views of the message."""
    leaves = {}
    for field in cloud.fields:
        path, dtype, shape = _parse(field.name)
        leaves[path] = np.frombuffer(cloud.data, dtype, math.prod(shape), field.offset).reshape(shape)
    return _record(kind, "", leaves)


def message_of(value: Serialized, kind: Any) -> Any:
    return deserialize_message(value, kind) if isinstance(value, bytes) else value


def _leaves(record: Any, prefix: str) -> Iterator[tuple[str, Array]]:
    """Of a dataclass or a tuple. One that is nested leaves its length under its own path; None leaves nothing."""
    parts = (
        enumerate(record) if isinstance(record, tuple) else ((f.name, getattr(record, f.name)) for f in fields(record))
    )
    for name, value in parts:
        path = f"{prefix}{name}"
        if isinstance(value, Mapping):
            value = tuple(value.items())
        if isinstance(value, str | bytes):
            yield path, np.frombuffer(value.encode(errors="replace") if isinstance(value, str) else value, np.uint8)
        elif isinstance(value, tuple) or is_dataclass(value):
            yield path, np.asarray(len(value) if isinstance(value, tuple) else 1)
            yield from _leaves(value, f"{path}.")
        elif hasattr(value, "get_fields_and_field_types"):
            yield path, np.frombuffer(serialize_message(value), np.uint8)
        elif value is not None:
            yield path, np.asarray(value)


@lru_cache(maxsize=256)
def _field(path: str, dtype: np.dtype[Any], shape: tuple[int, ...], offset: int) -> PointField:
    if dtype.kind not in "biuf":
        raise TypeError(f"{path} holds {dtype}, which cannot cross a topic")
    count = math.prod(shape) * (1 if dtype in _DATATYPES else dtype.itemsize)
    name = f"{path}:{dtype.name}:{'x'.join(map(str, shape))}"
    return PointField(name=name, offset=offset, datatype=_DATATYPES.get(dtype, PointField.UINT8), count=max(count, 1))


@lru_cache(maxsize=256)
def _parse(name: str) -> tuple[str, np.dtype[Any], tuple[int, ...]]:
    path, dtype, shape = name.split(":")
    return path, np.dtype(dtype), tuple(int(size) for size in shape.split("x") if size)


@cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def _record(kind: Any, prefix: str, leaves: dict[str, Array]) -> Any:
    return kind(**{name: _value(hint, prefix + name, leaves) for name, hint in _hints(kind).items()})


def _value(hint: Any, path: str, leaves: dict[str, Array]) -> Any:
    if path not in leaves:
        return None
    if hint is Array:
        return leaves[path]
    leaf = leaves[path]
    if hint is Serialized:
        return leaf.tobytes()
    origin = get_origin(hint)
    options = get_args(hint)
    if origin in (Union, UnionType):
        return _value(next(option for option in options if option is not NoneType), path, leaves)
    if origin is Literal:
        return _value(type(options[0]), path, leaves)
    if origin in (dict, Mapping):
        return dict(_value(tuple[tuple[options], ...], path, leaves))  # type: ignore[valid-type]
    if origin is tuple:
        hints = options[:1] * int(leaf) if options[-1] is Ellipsis else options
        return tuple(_value(each, f"{path}.{index}", leaves) for index, each in enumerate(hints))
    if is_dataclass(hint):
        return _record(hint, f"{path}.", leaves)
    if hint in (str, bytes):
        return leaf.tobytes().decode() if hint is str else leaf.tobytes()
    return hint(leaf.item()) if origin is None else leaf
