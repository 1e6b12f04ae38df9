"""Plumb VIO: visual-inertial odometry and a mesh of the room.

    result = plumb_vio.run("MH_01_easy.zip")
    result.trajectory.positions

The names in `__all__` are the Python interface, which docs/python.md describes. The modules are private and may change.
To read the method, start at `pipeline.py`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from plumb_vio.calibration.rig import Rig
    from plumb_vio.errors import InputError, NoPoseError, PlumbError
    from plumb_vio.interface.estimator import Estimator, State
    from plumb_vio.interface.rigs import load_rig, make_rig
    from plumb_vio.interface.running import run
    from plumb_vio.outputs.result import Result
    from plumb_vio.settings import Settings

__version__ = "0.2.0"
__all__ = [
    "Estimator",
    "InputError",
    "NoPoseError",
    "PlumbError",
    "Result",
    "Rig",
    "Settings",
    "State",
    "__version__",
    "load_rig",
    "make_rig",
    "run",
]

# Each is imported when it is first used, because NumPy, numba, OpenCV and GTSAM take seconds to load.
_MODULES = {
    "Estimator": "interface.estimator",
    "InputError": "errors",
    "NoPoseError": "errors",
    "PlumbError": "errors",
    "Result": "outputs.result",
    "Rig": "calibration.rig",
    "Settings": "settings",
    "State": "interface.estimator",
    "load_rig": "interface.rigs",
    "make_rig": "interface.rigs",
    "run": "interface.running",
}

if not TYPE_CHECKING:  # a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'plumb_vio' has no attribute {name!r}")
        return getattr(import_module(f"plumb_vio.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
