import json
import pkgutil
import shlex
import sys
from importlib import import_module
from pathlib import Path

import benchmarks
import numpy as np
import pytest
from benchmarks import compare, runs, tables
from benchmarks.cases import Case

from plumb_vio.errors import InputError
from plumb_vio.recordings import read_truth
from plumb_vio.recordings.trajectory import Trajectory, write_tum


def write_estimate(path, recording, error_m, rows=slice(20, -20, 10)):
    """The truth, wrong by exactly `error_m` in a way that no alignment removes."""
    truth = read_truth(recording)
    poses = truth.world_T_body[rows].copy()
    poses[:, 2, 3] += error_m * (-1) ** np.arange(len(poses))
    write_tum(path, Trajectory(truth.stamps_ns[rows], poses))


def test_ours_is_set_against_the_better_of_the_peers(short_flight, tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    (tmp_path / "sequences").mkdir()
    (tmp_path / "sequences" / "room").symlink_to(short_flight)
    write_estimate(tmp_path / "stored" / "room-stereo-0.tum", short_flight, 0.3)
    write_estimate(tmp_path / "good.tum", short_flight, 0.1)
    compare.main(
        [
            f"--euroc={tmp_path / 'sequences'}",
            f"--out={tmp_path / 'out'}",
            f"--peer=good=cp {shlex.quote(str(tmp_path / 'good.tum'))} {{out}}/odometry.tum",
            "--peer=broken=false",
            f"--peer-files=stored={tmp_path / 'stored'}",
        ]
    )
    results = json.loads((tmp_path / "out" / "results.json").read_text())["results"]
    ours, good, broken, stored = (runs.Result(**result) for result in results)
    assert (good.ate_m, stored.ate_m) == pytest.approx((0.1, 0.3), rel=0.01)
    assert broken.failure == "exit status 1"
    assert ours.ate_m < 0.03 and ours.first_pose_s < 1.5 and ours.cpu_ms > 0 and ours.summary["peak_mb"] > 50
    summary = next(
        row for row in (tmp_path / "out" / "results.md").read_text().splitlines() if row.startswith("| rendered |")
    )
    assert float(summary.split("|")[4]) == pytest.approx(ours.ate_m / good.ate_m, rel=0.01)
    assert (tmp_path / "out" / "results.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("error_m", "rows", "failure"),
    [
        (0.01, slice(220, -20, 10), ""),
        (0.01, slice(20, 500, 10), "poses missing"),
        (0.01, np.r_[20:300:10, 600:1020:10], "poses missing"),
        (2.0, slice(20, -20, 10), "diverged"),
        (0.01, slice(0), "no pose"),
    ],
)
def test_a_run_that_stops_or_diverges_has_failed(short_flight, tmp_path, error_m, rows, failure):
    case = Case("room", short_flight)
    write_estimate(tmp_path / f"{case.name}.tum", short_flight, error_m, rows)
    result = runs.score("peer", case, tmp_path)
    assert result.failure == failure
    if not failure:
        assert result.first_pose_s == pytest.approx(1.0, abs=0.01)


def test_the_summary_is_a_geometric_mean_and_counts_failures():
    cases = [Case(name, Path()) for name in "abc"]
    errors = {runs.OURS: [0.01, 0.08, None], "peer": [0.08, 0.04, 0.05]}
    results = [
        runs.Result(case.name, system, "" if ate_m else "no pose", {"ate_m": ate_m})
        for system, row in errors.items()
        for case, ate_m in zip(cases, row, strict=True)
    ]
    assert "| real | 3 | 0.0283 | 0.5 | 2 | 1 | 0 |" in tables.summary_table(tables.compare_cases(cases, results))


@pytest.mark.parametrize("text", ["no name", "plumb=true", "../up=true", "peer=/no/such/program", "peer='open"])
def test_a_bad_peer_is_refused(text):
    with pytest.raises(InputError):
        runs.peer(text)


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)])
def test_every_benchmark_imports_and_describes_its_options(name, monkeypatch, capsys):
    module = import_module(f"benchmarks.{name}")
    assert module.__doc__
    if hasattr(module, "main"):
        monkeypatch.setattr(sys, "argv", [name, "--help"])
        with pytest.raises(SystemExit, match="0"):
            module.main()
        assert "usage" in capsys.readouterr().out
