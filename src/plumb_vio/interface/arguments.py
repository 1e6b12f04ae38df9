"""Checks what a caller passes, and converts it to what the stages take. Nothing keeps a view of the caller's memory."""

import os
import reprlib
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plumb_vio.errors import InputError
from plumb_vio.records import Array
from plumb_vio.settings import Settings
from plumb_vio.settings.loading import flatten, from_flat

PathName = str | os.PathLike[str]
SettingsLike = Settings | Mapping[str, Any] | None


def as_path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise _wrong(name, value, "a path")
    return Path(value).expanduser()


def as_settings(settings: SettingsLike, load_map: PathName | None = None) -> Settings:
    if isinstance(settings, Settings):
        values = flatten(settings)
    elif settings is None or isinstance(settings, Mapping):
        values = _dotted(settings or {})
    else:
        raise _wrong("settings", settings, "a Settings, or a dict such as {'lines.enabled': False}")
    if load_map is not None:
        values["map.load"] = str(as_path(load_map, "load_map").absolute())
    return from_flat(values)


def as_cameras(cameras: str | None) -> str | None:
    if cameras not in (None, "stereo", "rgbd", "mono"):
        raise _wrong("cameras", cameras, "'stereo', 'rgbd', 'mono' or None")
    return cameras


def as_seconds(value: object, name: str) -> float:
    if not isinstance(value, Real):
        raise _wrong(name, value, "a number of seconds")
    return float(value)


def as_stamp(stamp_ns: object) -> int:
    if isinstance(stamp_ns, float) and stamp_ns.is_integer():
        stamp_ns = int(stamp_ns)
    if not isinstance(stamp_ns, Integral) or not abs(int(stamp_ns)) < 2**62:
        raise _wrong("stamp_ns", stamp_ns, "whole nanoseconds, such as time.monotonic_ns() or round(seconds * 1e9)")
    return int(stamp_ns)


def as_numbers(value: ArrayLike, name: str, expected: str) -> Array:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise _wrong(name, value, expected) from None


def as_vector(value: ArrayLike, name: str) -> Array:
    expected = "three numbers: x, y, z"
    vector = as_numbers(value, name, expected).ravel()
    if vector.shape != (3,):
        raise _wrong(name, value, expected)
    return vector


def as_pixels(value: ArrayLike, name: str, is_depth: bool = False) -> Array:
    """A copy, because a frame may wait for the IMU while the caller's driver fills the same buffer again."""
    expected = "a height x width array of depths" if is_depth else "a height x width array, grey or with BGR channels"
    try:
        image = np.array(value, order="C")
    except (TypeError, ValueError):
        raise _wrong(name, value, expected) from None
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[:, :, 0]
    is_colour = not is_depth and image.ndim == 3 and image.shape[2] in (3, 4)
    if not (image.ndim == 2 or is_colour) or image.size == 0:
        raise InputError(f"{name} has the shape {image.shape}. It must be {expected}.")
    if image.dtype in (np.uint8, np.uint16):
        return image
    if is_depth and image.dtype.kind == "f":
        return image.astype(np.float32, copy=False)
    if image.dtype.kind in "iu" and image.min() >= 0 and image.max() < 2**16:  # as nested lists give
        return image.astype(np.uint16 if is_depth or image.max() > 255 else np.uint8)
    raise InputError(f"{name} has {image.dtype} pixels. Give whole numbers from 0 to 255, or up to 65535.")


def _dotted(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, Mapping):
            values |= _dotted(value, f"{prefix}{key}.")
        else:
            values[f"{prefix}{key}"] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return values


def _wrong(name: str, value: object, expected: str) -> InputError:
    return InputError(f"{name} is {reprlib.repr(value)}. It must be {expected}.")
