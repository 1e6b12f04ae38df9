"""The one way in which kernels are compiled: cached on disk, and free to reorder arithmetic."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN marks missing data throughout, so the flags that assume there is none stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile on first call. Where the install is read-only, numba keeps its cache in the user's cache folder."""
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder at all is writable
        return cast(_Function, numba.njit(**options)(function))
