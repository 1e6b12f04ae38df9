"""Simulated recordings on disk, and the cache that saves rendering one twice."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import numpy as np

from plumb_vio.errors import InputError
from plumb_vio.evaluation.surfaces import SURFACES_FILE
from plumb_vio.files import staged
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.messages import layout_for
from plumb_vio.recordings.writers import write_asl, write_bag
from plumb_vio.records import Frame, ImuSamples
from plumb_vio.simulation.flaws import imu_errors
from plumb_vio.simulation.motion import motion_files
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.wheel_files import wheel_messages, write_wheel_folder
from plumb_vio.simulation.world import Simulation

VERSION = 1  # raise it with any change to what a scenario gives, so that cached recordings are made anew
SCENARIO_FILE = "scenario.json"
SENSORS_FILE = "true_sensors.json"

Stream = Iterable[ImuSamples | Frame]
Watcher = Callable[[Stream], Stream]  # passes a stream on, to show progress

_RATE_COLUMNS = (("v_RS_R", "m s^-1"), ("b_w_RS_S", "rad s^-1"), ("b_a_RS_S", "m s^-2"))
# The options that are part of a cached recording's name only where they are used.
_LATER_OPTIONS = ("depth", "flaws", "flaw_scale", "wheels", "wheel_noise", "vibration", "day")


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
        if scenario.flaws or scenario.wheels:
            (partial / SENSORS_FILE).write_text(json.dumps(_true_sensors(simulation), indent=2) + "\n")
        if simulation.wheels:
            write_wheel_folder(partial / "mav0" / "wheel0", simulation.wheels)


def convert_to_bag(folder: Path, bag: Path, storage: Literal["mcap", "sqlite3"]) -> None:
    """Copy a simulated ASL folder into a ROS 2 bag. The d435i rig gets the topics of that camera's driver."""
    recording = open_recording(folder)
    scenario = read_scenario(folder)
    layout: Literal["d435i", "generic"] = "d435i" if scenario.rig == "d435i" else "generic"
    wheels = Simulation(scenario).wheels if scenario.wheels else None
    extra = wheel_messages(wheels, layout_for(layout, recording.rig).imu_frame) if wheels else ()
    write_bag(bag, recording.rig, recording.stream(), recording.truth, storage, layout, extra=extra)
    for name in SURFACES_FILE, SCENARIO_FILE, SENSORS_FILE:
        if (folder / name).is_file():
            shutil.copy(folder / name, bag / name)


def read_scenario(folder: Path) -> Scenario:
    """What a simulated recording was made from: `Simulation` of it gives the truth behind its images."""
    return Scenario(**json.loads((folder / SCENARIO_FILE).read_text()))


def _cache_name(scenario: Scenario) -> str:
    fields = {name: float(value) if isinstance(value, int) else value for name, value in asdict(scenario).items()}
    for name in _LATER_OPTIONS:
        if getattr(scenario, name) == getattr(Scenario, name):
            del fields[name]
    if scenario.is_recorded:  # by its content, wherever it lies
        fields["motion"] = [hashlib.sha256(file.read_bytes()).hexdigest() for file in motion_files(scenario.motion)]
    digest = hashlib.sha256(json.dumps([VERSION, fields]).encode()).hexdigest()
    return f"{'recorded' if scenario.is_recorded else scenario.motion}-{scenario.scene}-{digest[:16]}"


def _true_sensors(simulation: Simulation) -> dict[str, Any]:
    """What a self-calibration should find."""
    rig = simulation.true_rig
    gyro_matrix, accel_matrix, _ = imu_errors(simulation.scenario)
    cameras = [
        asdict(camera) | {"body_T_camera": body_T_camera.tolist()}
        for camera, body_T_camera in zip(rig.cameras, rig.body_T_cameras, strict=True)
    ]
    sensors = {
        "cameras": cameras,
        "time_shift_s": rig.time_shift_s,
        "gyro_matrix": gyro_matrix.tolist(),
        "accel_matrix": accel_matrix.tolist(),
    }
    if wheels := simulation.wheels:
        sensors["wheels"] = {
            "body_T_base": wheels.true_body_T_base.tolist(),
            "speed_scale": wheels.speed_scale,
            "yaw_rate_scale": wheels.yaw_rate_scale,
            "slipping_stamps_ns": wheels.stamps_ns[wheels.is_slipping].tolist(),
        }
    return sensors


def _add_rates(table: Path, simulation: Simulation) -> None:
    """Follow each true pose with the velocity and the biases, as EuRoC does."""
    stamps_ns = simulation.truth.stamps_ns
    motion = simulation.motion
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
