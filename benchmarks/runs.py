"""Runs any odometry on a case, in a process of its own, and scores what it leaves.

A system writes `odometry.tum` into the folder it is given. It may add `summary.json`, with `cpu_ms_per_frame` (by
stage) and `slowest_frames_ms` (`p99` and `max`).
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.cases import Case
from plumb_vio.errors import InputError
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.recordings.trajectory import read_trajectory
from plumb_vio.settings.loading import load_settings

OURS = "plumb"
DIVERGED_M = 1.0
_LONGEST_SILENCE_S = 1.0
_PATIENCE_S = 1800.0
_PROCESS_FILE = "process.json"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1")


@dataclass(frozen=True)
class System:
    name: str
    command: tuple[str, ...]  # may hold {recording}, {cameras}, {start}, {duration} and {out}


@dataclass(frozen=True)
class Result:
    case: str
    system: str
    failure: str = ""  # why the run does not count
    accuracy: dict[str, Any] = field(default_factory=dict)  # Accuracy.figures()
    first_pose_s: float | None = None
    summary: dict[str, Any] = field(default_factory=dict)  # the system's own, with `peak_mb`

    @property
    def ate_m(self) -> float:
        """Infinite for a failed run."""
        return np.inf if self.failure else self.accuracy["ate_m"]

    @property
    def cpu_ms(self) -> float | None:
        return sum(self.summary.get("cpu_ms_per_frame", {}).values()) or None


def plumb(overrides: Sequence[str] = (), name: str = OURS, score_map: bool = False) -> System:
    """Plumb VIO, with settings given as KEY=VALUE."""
    load_settings(None, list(overrides))  # a wrong key stops the benchmark, rather than failing every case
    command = ["{recording}", *(f"--{name}={{{name}}}" for name in ("cameras", "start", "duration", "out"))]
    command += [f"--set={override}" for override in overrides] + ["--score-map"] * score_map
    return System(name, (sys.executable, "-m", "benchmarks.measure", *command))


def peer(text: str) -> System:
    """A system given as NAME=COMMAND."""
    name, command = named(text)
    try:
        words = tuple(shlex.split(command))
    except ValueError as error:
        raise InputError(f"The command of the peer {name} has an open quote or escape. Close it.") from error
    if not shutil.which(words[0]):
        raise InputError(f"The peer's program {words[0]} cannot be run. Check its path.")
    return System(name, words)


def named(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(\w[\w.-]*)=(\S.*)", text)
    if not match or match[1] == OURS:
        raise InputError(f"'{text}' does not begin with a peer's name. Write it as NAME=...")
    return match[1], match[2]


def run_all(systems: Sequence[System], cases: Sequence[Case], out: Path, jobs: int = 2) -> list[Result]:
    """Each system on each case, into `out/system/case`. The systems take turns, so that they meet the same load."""
    for case in tqdm(cases, desc="Recordings", disable=None, leave=False):
        _opened(case)
    tasks = [(system, case, out / system.name) for case in cases for system in systems]
    pool = ThreadPoolExecutor(max(jobs, 1))
    try:
        return list(tqdm(pool.map(lambda task: run(*task), tasks), "Runs", len(tasks), disable=None, leave=False))
    finally:
        pool.shutdown(cancel_futures=True)


def run(system: System, case: Case, results: Path) -> Result:
    out = results.absolute() / case.name
    out.mkdir(parents=True, exist_ok=True)
    for stale in "odometry.tum", "summary.json", _PROCESS_FILE:
        (out / stale).unlink(missing_ok=True)
    values: dict[str, object] = {"recording": case.folder().absolute(), "cameras": case.cameras, "out": out}
    values |= {"start": f"{case.start_s:g}", "duration": f"{case.duration_s:g}"}
    command = [re.sub(r"\{(\w+)\}", lambda found: str(values.get(found[1], found[0])), word) for word in system.command]
    command += [] if case.use_imu else ["--no-imu"]
    (out / _PROCESS_FILE).write_text(json.dumps(_execute(command, out / "log.txt")))
    return score(system.name, case, results)


def score(system: str, case: Case, results: Path) -> Result:
    """Score `results/case/odometry.tum`, or `results/case.tum`."""
    out = results / case.name
    recording = _opened(case)
    summary: dict[str, Any] = {}
    for file in out / _PROCESS_FILE, out / "summary.json":
        summary |= json.loads(file.read_text() or "{}") if file.is_file() else {}
    if summary.get("exit_status"):
        return Result(case.name, system, f"exit status {summary['exit_status']}", summary=summary)
    file = out / "odometry.tum" if out.is_dir() else results / f"{case.name}.tum"
    if not file.is_file() or file.stat().st_size == 0:
        return Result(case.name, system, "no pose" if file.is_file() else "no file", summary=summary)
    try:
        estimate = read_trajectory(file)
        assert recording.truth is not None
        accuracy = score_trajectory(estimate, recording.truth).figures()
    except InputError:
        return Result(case.name, system, "unusable poses", summary=summary)
    times_s = (estimate.stamps_ns - recording.first_stamp_ns) * 1e-9
    frame_s = np.median(np.diff(times_s))
    failure = ""
    if np.diff(times_s, append=(recording.frame_count - 1) * frame_s).max() > _LONGEST_SILENCE_S:
        failure = "poses missing"
    elif (accuracy["ate_m"] or 0.0) > DIVERGED_M:
        failure = "diverged"
    return Result(case.name, system, failure, accuracy, round(max(float(times_s[0]), 0.0), 3), summary)


def geometric_mean(values: Iterable[float]) -> float:
    logarithms = np.log(list(values))
    return float(np.exp(logarithms.mean())) if len(logarithms) else float("nan")


def memory_mb(process: int | str, kind: str) -> float:
    """A process's resident memory, now (VmRSS) or at its peak (VmHWM); zero once it has ended."""
    try:
        found = re.search(rf"{kind}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    except OSError:
        return 0.0
    return int(found[1]) / 1024 if found else 0.0


@cache
def _opened(case: Case) -> Recording:
    recording = open_recording(case.folder(), (), case.cameras, case.start_s, case.duration_s, use_imu=case.use_imu)
    if recording.truth is None:
        raise InputError(f"{case.folder()} has no true poses. Leave it out with --cases.")
    return recording


def _execute(command: list[str], log_file: Path) -> dict[str, float]:
    # The peak is polled, because the one that `wait4` gives includes this process's own.
    peak_mb = 0.0
    deadline = time.monotonic() + _PATIENCE_S
    with log_file.open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | _ONE_THREAD)
        while process.poll() is None:
            time.sleep(0.1)
            peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
            if time.monotonic() > deadline:
                process.kill()
    return {"exit_status": process.returncode, "peak_mb": peak_mb}
