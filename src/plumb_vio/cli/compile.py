"""`plumb-vio compile`: every kernel, ahead of the first run or launch."""

import argparse
import os
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
from numba.core import event
from tqdm import tqdm

from plumb_vio.calibration.presets import D435I
from plumb_vio.calibration.rig import Rig
from plumb_vio.compiled import can_cache
from plumb_vio.errors import InputError
from plumb_vio.recordings.registration import Registration
from plumb_vio.settings import Settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.warm_up import STAGES, warm_up

RECORDINGS = "recordings"  # reading and rendering them
PARTS = (*STAGES, RECORDINGS)
_MOST_PROCESSES = 4  # each takes about half a gigabyte


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        default=min(len(os.sched_getaffinity(0)), _MOST_PROCESSES),
        help="how many processes compile at once (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> None:
    if args.jobs < 1:
        raise InputError(f"--jobs cannot be {args.jobs}. Give 1 or more.")
    if not can_cache():
        raise InputError("There is no folder to keep compiled kernels in. Set NUMBA_CACHE_DIR to a writable one.")
    print("Compiling the kernels for this machine. The first time takes a few minutes.", flush=True)
    began_s = time.monotonic()
    end_at_ctrl_c = (signal.SIGINT, signal.SIG_DFL)  # at once and without a traceback
    pool = ProcessPoolExecutor(min(args.jobs, len(PARTS)), get_context("spawn"), signal.signal, end_at_ctrl_c)
    try:
        counts = pool.map(compile_part, PARTS)
        compiled = sum(tqdm(counts, total=len(PARTS), desc="Compiling", unit="stage", disable=None, leave=False))
    except BrokenProcessPool as error:
        raise InputError("A compiling process was killed, likely for want of memory. Give --jobs 1.") from error
    finally:
        pool.shutdown(cancel_futures=True)
    print(f"Compiled them in {time.monotonic() - began_s:.0f} s." if compiled else "All were compiled already.")


def compile_part(part: str) -> int:
    """Compile or load the kernels of one of PARTS, for every sensor mode. Returns how many had to be compiled."""
    with event.install_recorder("numba:compile") as recorder:
        if part == RECORDINGS:
            _recordings()
        else:
            for rig in rigs():
                warm_up(rig, Settings(), [part])
    return sum(entry.is_start for _, entry in recorder.buffer)


def rigs() -> Iterator[Rig]:
    """Every sensor mode. Kernels depend on the kinds of their arguments, and not on a camera's size or lens."""
    pair = D435I.rig()
    rolling = replace(pair, cameras=tuple(replace(camera, readout_s=0.02) for camera in pair.cameras))
    for rig in replace(pair, has_depth=True), pair.mono(), rolling, rolling.rgbd():
        yield rig
        yield rig.without_imu()


def _recordings() -> None:
    scenario = Scenario("rest", "bare", "vga", duration_s=0.1, stereo=False, depth=True, projector=True, flaws="all")
    simulation = Simulation(scenario)
    depth = simulation.frame(0).depth
    assert depth is not None
    camera = simulation.rig.cameras[0]
    Registration(camera, camera, np.eye(4))(depth)
