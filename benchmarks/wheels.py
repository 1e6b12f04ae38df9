"""A wheeled robot in the simulated flat, on a rough floor: a long drive, darkness, and one camera.

The input is simulated feature tracks, not images, and no loops are closed. Errors are measured from the first pose,
with no alignment but its position and heading.
"""

import argparse
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.cases import add_flaw_options, chosen_flaws
from benchmarks.entry import run_main
from benchmarks.staged import in_parallel
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import align
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.records import Array, Features, State, WheelSamples
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.features import FeatureStream, TrackModel
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.wheels import RATE_HZ
from plumb_vio.simulation.world import Simulation
from plumb_vio.smoothing.smoother import Smoother

_TRACKS = TrackModel(points=100, sigma_px=0.3, outliers=0.01, keyframe_interval=9)


@dataclass(frozen=True)
class Drive:
    duration_s: float
    stereo: bool = True
    dark_s: tuple[float, float] = (0.0, 0.0)  # from when to when there are no features


DRIVES = {
    "long": Drive(405.0),
    "dark": Drive(45.0, dark_s=(15.0, 45.0)),
    "mono": Drive(45.0, stereo=False),
}


def estimate(simulation: Simulation, drive: Drive, overrides: list[str]) -> tuple[list[State], set[str]]:
    """The states, and the codes of the faults that were reported."""
    settings = load_settings(None, overrides)
    preintegrator = Preintegrator(simulation.rig, settings)
    smoother = Smoother(simulation.rig, settings)
    wheels = simulation.wheels
    states = []
    waiting = []
    codes = set()
    sent = 0
    for samples, features, _ in FeatureStream(simulation, _TRACKS):
        smoother.add_increments(preintegrator.add(samples))
        if wheels:
            due = slice(sent, np.searchsorted(wheels.stamps_ns, samples.stamps_ns[-1], side="right"))
            parts = wheels.stamps_ns[due], wheels.speeds[due], wheels.yaw_rates[due]
            smoother.add_wheels(WheelSamples(*parts, wheels.body_T_base))
            sent = due.stop
        if drive.dark_s[0] < simulation.exposure_time_s(features.stamp_ns) < drive.dark_s[1]:
            features = replace(Features.empty(features.stamp_ns), is_keyframe=features.is_keyframe)
        waiting.append(features)
        while waiting and smoother.ready(waiting[0].stamp_ns):
            state, _ = smoother.update(waiting.pop(0))
            if state:
                states.append(state)
        codes |= {fault.code for fault in smoother.faults.drain()}
    return states, codes


def true_positions(simulation: Simulation, states: list[State]) -> Array:
    """In the estimate's world, by the first state."""
    poses = simulation.motion.poses(simulation.motion.times_s(np.array([state.stamp_ns for state in states])))
    first = states[0].world_T_body
    offset = first[:3, :3] @ poses[0, :3, :3].T
    yaw = Rotation.from_euler("z", np.arctan2(offset[1, 0] - offset[0, 1], offset[0, 0] + offset[1, 1]))
    return first[:3, 3] + yaw.apply(poses[:, :3, 3] - poses[0, :3, 3])


def wheels_alone_m(simulation: Simulation, first_ns: int, last_ns: int) -> float | None:
    """The error of dead reckoning from the true pose at one stamp to another."""
    if not (wheels := simulation.wheels):
        return None
    rows = (wheels.stamps_ns >= first_ns) & (wheels.stamps_ns <= last_ns)
    turns = wheels.yaw_rates[rows][1:] / RATE_HZ
    end = np.sum(wheels.speeds[rows][1:] / RATE_HZ * np.exp(1j * (turns.cumsum() - turns / 2)))
    times_s = simulation.motion.times_s(wheels.stamps_ns[rows][[0, -1]])
    first, last = simulation.motion.poses(times_s) @ wheels.true_body_T_base
    return float(abs(end - complex(*(np.linalg.inv(first) @ last)[:2, 3])))


def row(args: argparse.Namespace, task: tuple[str, int]) -> list[object]:
    name, seed = task
    drive = DRIVES[name]
    scenario = Scenario("flat", "bare", "d435i", drive.duration_s, seed=seed, stereo=drive.stereo, vibration=1.0)
    simulation = Simulation(chosen_flaws(args).added_to(replace(scenario, wheels=args.wheels)))
    states, codes = estimate(simulation, drive, args.set)
    states = [state for state in states if simulation.motion.times_s(np.array(state.stamp_ns)) >= drive.dark_s[0]]
    if len(states) < 3:
        return [name, seed, *[None] * 7, "no pose"]
    positions = np.array([state.world_T_body[:3, 3] for state in states])
    truth = true_positions(simulation, states)
    length_m = float(np.linalg.norm(np.diff(truth, axis=0), axis=1).sum())
    errors_m = np.linalg.norm(positions - truth, axis=1)
    return [
        name,
        seed,
        length_m,
        errors_m[-1],
        100 * errors_m[-1] / length_m,
        errors_m.max(),
        100 * abs(positions - truth)[:, 2].max(),
        100 * (1.0 / align(positions, truth)[1] - 1.0),
        wheels_alone_m(simulation, states[0].stamp_ns, states[-1].stamp_ns),
        ", ".join(sorted(codes)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", type=re.compile, default=re.compile(""), metavar="REGEX", help=f"some of {', '.join(DRIVES)}")
    add("--seeds", type=int, default=2, help="flats and rigs (default: %(default)s)")
    add("--no-wheels", action="store_false", dest="wheels", help="leave them out, for comparison")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()
    tasks = [(name, seed) for name in filter(args.cases.search, DRIVES) for seed in range(args.seeds)]
    header = ["drive", "seed", "path m", "final error m", "% of path", "worst error m", "worst height error cm"]
    header += ["scale error %", "final error of wheels alone m", "warnings"]
    print(markdown(header, in_parallel(partial(row, args), tasks, args.jobs)), end="")


if __name__ == "__main__":
    run_main(main)
