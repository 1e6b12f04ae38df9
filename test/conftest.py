"""Fixtures that all tests share."""

import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # before NumPy loads, as the command does
    os.environ.setdefault(name, "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip(f"the real data is not at {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def real(shared):
    """`real("mh01_stereo")` is that recording's folder, unpacked into the user's cache. Do not change it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plumb-vio" / "real"

    def unpacked(name):
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / f".{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # another worker may be unpacking it
            if not (cache / name).is_dir():
                command = [sys.executable, shared / "data" / "unpack", cache, name]
                subprocess.run(command, check=True, capture_output=True)
        return cache / name

    return unpacked


@pytest.fixture(scope="session")
def short_flight():
    """The ASL folder of a rendered stereo flight of five seconds, with its truth. Do not change it."""
    from plumb_vio.simulation.scenario import Scenario
    from plumb_vio.simulation.storage import cached_recording

    return cached_recording(Scenario(duration_s=5.0))
