"""Simulated recordings on disk, and the cache that saves rendering one twice."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.evaluation.surfaces import SURFACES_FILE
from plumb_vio.files import staged
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.records import Frame, ImuSamples
from plumb_vio.simulation.motion import motion_files
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation

VERSION = 1  # raise it with any change to what a scenario gives, so that cached recordings are made anew
SCENARIO_FILE = "scenario.json"

Stream = Iterable[ImuSamples | Frame]
Watcher = Callable[[Stream], Stream]  # passes a stream on, to show progress

_RATE_COLUMNS = (("v_RS_R", "m s^-1"), ("b_w_RS_S", "rad s^-1"), ("b_a_RS_S", "m s^-2"))


def cached_recording(scenario: Scenario, watch: Watcher = iter) -> Path:
    """The scenario's ASL folder in the user's cache, rendered now unless it is there. Do not change it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plumb-vio" / "simulated"
    folder = cache / _cache_name(scenario)
    if not folder.is_dir():
        try:
            write_recording(folder, scenario, watch)
        except InputError:
            if not folder.is_dir():  # otherwise another process finished the same recording first
                raise
    return folder


def write_recording(folder: Path, scenario: Scenario, watch: Watcher = iter) -> None:
    """Render an ASL folder with true states and surfaces. It appears whole or not at all."""
    simulation = Simulation(scenario)
    with staged(folder) as partial:
        write_asl(partial, simulation.rig, watch(simulation.stream(scenario.frames_per_lap)), simulation.truth)
        _add_rates(partial / "mav0" / "state_groundtruth_estimate0" / "data.csv", simulation)
        for images in (partial / "mav0").glob("*/data"):
            _add_laps(images.with_suffix(".csv"), simulation)
        (partial / SURFACES_FILE).write_text(simulation.seen_surfaces().to_json())
        (partial / SCENARIO_FILE).write_text(json.dumps(asdict(scenario), indent=2) + "\n")


def convert_to_bag(folder: Path, bag: Path, storage: Literal["mcap", "sqlite3"]) -> None:
    """Copy a simulated ASL folder into a ROS 2 bag. The d435i rig gets the topics of that camera's driver."""
    recording, is_d435i = open_recording(folder), read_scenario(folder).rig == "d435i"
    write_bag(bag, recording.rig, recording.stream(), recording.truth, storage, "d435i" if is_d435i else "generic")
    for name in SURFACES_FILE, SCENARIO_FILE:
        shutil.copy(folder / name, bag / name)


def read_scenario(folder: Path) -> Scenario:
    """What a simulated recording was made from: `Simulation` of it gives the truth behind its images."""
    return Scenario(**json.loads((folder / SCENARIO_FILE).read_text()))


def _cache_name(scenario: Scenario) -> str:
    fields = {name: float(value) if isinstance(value, int) else value for name, value in asdict(scenario).items()}
    if not scenario.depth:  # named only where it is on
        del fields["depth"]
    if scenario.is_recorded:  # by its content, wherever it lies
        fields["motion"] = [hashlib.sha256(file.read_bytes()).hexdigest() for file in motion_files(scenario.motion)]
    digest = hashlib.sha256(json.dumps([VERSION, fields]).encode()).hexdigest()
    return f"{'recorded' if scenario.is_recorded else scenario.motion}-{scenario.scene}-{digest[:16]}"


def _add_rates(table: Path, simulation: Simulation) -> None:
    """Follow each true pose with the velocity and the biases, as EuRoC does."""
    stamps_ns, motion = simulation.truth.stamps_ns, simulation.motion
    rates = np.hstack([motion.derivatives(motion.times_s(stamps_ns))[0], simulation.biases(stamps_ns)])
    extras = [",".join(f"{name}_{axis} [{unit}]" for name, unit in _RATE_COLUMNS for axis in "xyz")]
    extras += [",".join(map(repr, row)) for row in rates.round(8).tolist()]
    table.write_text("".join(f"{a},{b}\n" for a, b in zip(table.read_text().splitlines(), extras, strict=True)))


def _add_laps(table: Path, simulation: Simulation) -> None:
    """List the first lap's image files again for every later lap."""
    header, *rows = table.read_text().splitlines()
    files = [row.split(",")[1] for row in rows] * simulation.scenario.laps
    rows = [f"{stamp_ns},{file}" for stamp_ns, file in zip(simulation.frame_stamps_ns, files, strict=True)]
    table.write_text("\n".join([header, *rows, ""]))
