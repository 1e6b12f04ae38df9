"""Every sensor mode from images to maps, in a process that has only done what `plumb-vio compile` does.

`make test-humble` runs this on Python 3.10 and GTSAM 4.2, with bounds checks in every kernel.
"""

import inspect
import json
import pkgutil
import re
import subprocess
import sys
from importlib import import_module

import pytest
from numba.core.dispatcher import Dispatcher

import plumb_vio
from plumb_vio.cli.compile import PARTS, compile_part
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.settings import Settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import cached_recording

SCENARIO = Scenario(rig="vga", duration_s=2.5, depth=True)
MODES = {f"{cameras}{'+imu' * imu}": (cameras, imu) for cameras in ("stereo", "rgbd", "mono") for imu in (True, False)}


def signatures():
    """Of every kernel that has been compiled or loaded."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("plumb_vio.")]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    return {f"{kernel.__module__}.{kernel.__name__}{types}" for kernel in kernels for types in kernel.signatures}


def run_mode(cameras, imu):
    recording = open_recording(cached_recording(SCENARIO), (), cameras, use_imu=imu)
    pipeline = Pipeline(recording.rig, Settings())
    poses = PoseLog()
    for step in [step for item in recording.stream() for step in pipeline.add(item)] + pipeline.finish():
        if step.state:
            poses.add_state(step.state)
    accuracy = score_trajectory(poses.odometry(), recording.truth, is_metric=recording.rig.is_metric)
    return {"poses": len(poses), "ate_m": accuracy.ate_m, "triangles": len(pipeline.mesh_detector.mesh().triangles)}


def observe():
    for part in PARTS:
        compile_part(part)
    ready = signatures()
    figures = {name: run_mode(*mode) for name, mode in MODES.items()}
    return figures | {"late": sorted(signatures() - ready), "unreached": sorted(unreached())}


def unreached():
    """The kernels in use that have not been compiled, and that no compiled kernel calls."""
    names = [module.name for module in pkgutil.walk_packages(plumb_vio.__path__, "plumb_vio.")]
    modules = [import_module(name) for name in names if ".nodes" not in name and "__main__" not in name]
    kernels = {value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)}
    pending = [kernel for kernel in kernels if kernel.signatures]
    while pending:
        kernel = pending.pop()
        kernels.discard(kernel)
        used = kernel.py_func.__code__.co_names
        scopes = [kernel.py_func.__globals__]
        scopes += [vars(scopes[0][name]) for name in used if inspect.ismodule(scopes[0].get(name))]
        callees = [scope.get(name) for scope in scopes for name in used]
        pending += [callee for callee in callees if isinstance(callee, Dispatcher) and callee in kernels]
    source = "".join(map(inspect.getsource, modules))
    in_use = [kernel for kernel in kernels if len(re.findall(rf"\b{kernel.__name__}\(", source)) > 1]
    return [f"{kernel.__module__}.{kernel.__name__}" for kernel in in_use]


@pytest.fixture(scope="module")
def observed():
    return json.loads(subprocess.run([sys.executable, __file__], check=True, stdout=subprocess.PIPE).stdout)


def test_compile_reaches_every_kernel(observed):
    assert observed["unreached"] == []


def test_no_kernel_is_left_to_compile_during_a_run(observed):
    assert observed["late"] == []


@pytest.mark.parametrize("mode", MODES)
def test_the_path_is_followed_and_a_mesh_is_built(observed, mode):
    assert observed[mode]["poses"] >= 20
    assert observed[mode]["ate_m"] < 0.02
    assert observed[mode]["triangles"] > 20


if __name__ == "__main__":
    print(json.dumps(observe()))
