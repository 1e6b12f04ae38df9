"""The one way in which kernels are compiled: free to reorder arithmetic, and cached on disk under a hash of their code.

Numba's own cache looks only at the file that a kernel stands in. But a compiled kernel holds a copy of every kernel
that it calls and of every constant that it reads, so here all of those are part of the cache's key.
"""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN marks missing data throughout, so the flags that assume there is none stay off.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_LIBRARIES = ("numpy", "math", "numba")  # their versions are part of the key, so their contents need not be


def kernel(function: _Function) -> _Function:
    """Compile on first call. Where the install is read-only, numba keeps its cache in the user's cache folder."""
    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
    compiled: Any = numba.njit(**options)(function)
    if isinstance(compiled, Dispatcher):  # NUMBA_DISABLE_JIT leaves the plain function
        with suppress(RuntimeError):  # no folder at all is writable
            vars(compiled)["_cache"] = _CodeCache(function)
    return cast(_Function, compiled)


def can_cache() -> bool:
    """Whether any of the folders in which numba keeps compiled code is writable."""
    try:
        _CodeCache(kernel)
    except RuntimeError:
        return False
    return True


class _CodeCache(FunctionCache):
    """One file for each version of the code and each signature, so that processes that compile at once cannot clash."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._choose_file(sig, target_context.codegen())
        # Numba's own method first loads the whole compiler, which takes 0.4 s and 25 MB. Compiled code needs only
        # the runtime.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._choose_file(sig, data.codegen)
        try:
            Path(self._folder()).mkdir(parents=True, exist_ok=True)
            super().save_overload(sig, data)
        except OSError:  # a full disk costs only the time to compile again
            return

    def _folder(self) -> str:
        return vars(numba.config)["CACHE_DIR"] or self.cache_path

    def _choose_file(self, sig: Any, codegen: Any) -> None:
        arguments = [(str(kind), getattr(kind, "instance_class", None), getattr(kind, "fields", None)) for kind in sig]
        tools: tuple[object, ...] = (
            numba.__version__,
            np.__version__,
            codegen.magic_tuple(),
            vars(numba.config)["BOUNDSCHECK"],
        )
        if level := os.environ.get("NUMBA_OPT"):
            tools += (level,)
        key = _digest(repr((_fingerprint(self._py_func), arguments, tools, sorted(_FAST_MATH))))
        self._cache_file = IndexDataCacheFile(self._folder(), f"{self._py_func.__name__}-{key}", key)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return None  # the file's name says it all


@cache
def _fingerprint(function: Any) -> str:
    """A hash of a kernel's bytecode and of all that it reaches through global names. Comments and moves keep it."""
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    parts: list[object] = [function.__module__, function.__qualname__, function.__defaults__]
    for code in codes:
        constants = [value for value in code.co_consts if not isinstance(value, CodeType)]
        parts.append((code.co_code, code.co_names, [value for value in constants if value != function.__doc__]))
    parts += [_described(cell.cell_contents, names) for cell in function.__closure__ or ()]
    for name in names:
        if name in function.__globals__ and name != function.__name__:
            parts.append((name, _described(function.__globals__[name], names)))
    return _digest(repr(parts))


def _described(value: Any, names: list[str]) -> object:
    """What a compiled kernel keeps of a global. `names` are the attributes that it may read of a module or class."""
    if isinstance(value, Dispatcher):
        return _fingerprint(value.py_func)
    if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
        return value.__name__
    if isinstance(value, ModuleType | type):
        members = [(name, vars(value)[name]) for name in names if name in vars(value)]
        plain = [(name, member) for name, member in members if not isinstance(member, ModuleType)]
        return getattr(value, "_fields", None), [(name, _described(member, names)) for name, member in plain]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if hasattr(value, "__wrapped__"):  # an intrinsic, whose code is written by the rest of its module
        return inspect.getsource(inspect.getmodule(value.__wrapped__) or value.__wrapped__)
    return repr(value)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _nested(value)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
