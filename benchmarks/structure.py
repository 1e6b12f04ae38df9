"""What lines and planes gain and cost: ATE, mesh error and CPU with each switched on and off."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, add_case_options, chosen_cases, chosen_flaws
from benchmarks.entry import run_main
from benchmarks.runs import Result, geometric_mean, plumb, run_all
from benchmarks.tables import markdown
from plumb_vio.files import atomic_write
from plumb_vio.simulation.scenario import Scenario

_ODOMETRY = ["loops.enabled=false"]
_POINTS = ["lines.enabled=false", "planes.enabled=false"]
VARIANTS = {
    "points": _POINTS,
    "lines": ["planes.enabled=false"],
    "residual": ["planes.form=residual"],
    "coplanar": ["planes.form=coplanar"],
}
# In bare rooms points alone also get the settings that might suit them better.
POINTS_RETUNED = {
    "points-dense": [*_POINTS, "tracker.keyframe_interval_s=0.15", "smoother.keyframes=30", "tracker.max_points=300"],
    "points-imu": [*_POINTS, "tracker.keyframe_interval_s=0.2", "smoother.keyframes=24", "imu.noise_scale=2"],
}
_CASES = r"bare-stereo-[1-9]|V._02_bare-mono|(V1_02|MH_04|V1_03)_rich-stereo-30|V2_02_rich-mono|^mh0"


def scene_of(case: Case) -> str:
    return case.recording.scene if isinstance(case.recording, Scenario) else "real"


def table(cases: list[Case], results: list[Result]) -> str:
    scenes = {case.name: scene_of(case) for case in cases}
    rows = []
    for scene in dict.fromkeys(scenes.values()):
        groups = {
            name: [result for result in results if result.system == name and scenes[result.case] == scene]
            for name in VARIANTS | POINTS_RETUNED
        }
        for name, group in groups.items():
            if not group:
                continue
            ate_m, points_ate_m = (geometric_mean(r.ate_m for r in each) for each in (group, groups["points"]))
            cpu, points_cpu = (geometric_mean(r.cpu_ms or np.nan for r in each) for each in (group, groups["points"]))
            mesh = [_mean_of(group, "mesh", key) for key in ("mean_distance_m", "coverage", "layers")]
            has_planes = name in ("residual", "coplanar")
            planes = [_mean_of(group, "planes", key) if has_planes else None for key in ("recall", "precision")]
            rows.append([scene, name, len(group), ate_m, ate_m / points_ate_m, cpu / points_cpu, *mesh, *planes])
    header = ["scene", "features", "cases", "ATE m", "over points", "CPU over points", "mesh error m", "coverage"]
    return markdown([*header, "layers", "planes found", "planes real"], rows)


def _mean_of(results: list[Result], part: str, key: str) -> float:
    return float(np.mean([result.summary.get(part, {}).get(key, np.nan) for result in results]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_case_options(parser, default_pattern=_CASES)
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/structure"), help="for the runs and results.md")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of Plumb VIO")
    add("--jobs", type=int, default=2, help="runs at a time (default: %(default)s)")
    args = parser.parse_args()
    cases = chosen_cases(args)
    for seed in 1, 2:
        cave = Scenario(scene="curved", duration_s=15, seed=seed)
        cases.append(Case(f"curved_{seed}", chosen_flaws(args).added_to(cave)))
    results: list[Result] = []
    for case in cases:
        variants = VARIANTS | (POINTS_RETUNED if scene_of(case) == "bare" else {})
        systems = [plumb([*_ODOMETRY, *args.set, *changes], name, score_map=True) for name, changes in variants.items()]
        results += run_all(systems, [case], args.out, args.jobs)
    print(text := table(cases, results), end="")
    every_run = markdown(["case", "features", "ATE m"], [[each.case, each.system, each.ate_m] for each in results])
    atomic_write(args.out / "results.md", f"{text}\n{every_run}")


if __name__ == "__main__":
    run_main(main)
