"""Keeps a node's process small. Elsewhere than on glibc, these calls do nothing."""

import ctypes
import sys
from contextlib import suppress

_M_ARENA_MAX = -8  # from malloc.h


def be_frugal() -> None:
    """Call before the slow imports if possible, and before DDS starts its threads."""
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]  # numba would import it, and never use it
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)  # or each thread keeps the memory that it has freed to itself


def release_freed_memory() -> None:
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
