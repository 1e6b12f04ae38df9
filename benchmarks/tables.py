"""Results as Markdown and as a plot."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.runs import OURS, Result, geometric_mean


@dataclass(frozen=True)
class Contest:
    """One case: our result and the peers'."""

    case: Case
    ours: Result | None
    peers: list[Result]

    @property
    def best_peer(self) -> Result | None:
        return min(self.peers, key=lambda result: result.ate_m, default=None)

    @property
    def ratio(self) -> float | None:
        """Our ATE over the best peer's, if both ran to the end."""
        if self.ours is None or self.best_peer is None or self.ours.failure or self.best_peer.failure:
            return None
        return self.ours.ate_m / max(self.best_peer.ate_m, 1e-9)


def contests(cases: Sequence[Case], results: Sequence[Result]) -> list[Contest]:
    return [
        Contest(
            case,
            next((result for result in results if result.case == case.name and result.system == OURS), None),
            [result for result in results if result.case == case.name and result.system != OURS],
        )
        for case in cases
    ]


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers get three significant figures, and None a dash."""

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return np.format_float_positional(cell, 3, fractional=False, trim="-") if np.isfinite(cell) else "-"
        return "-" if cell is None else str(cell)

    return "".join(f"| {' | '.join(map(text, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def error_table(all_contests: Sequence[Contest]) -> str:
    header = ["case", "images", "ATE m", *(f"{peer.system} ATE m" for peer in all_contests[0].peers), "ratio"]
    rows = []
    for contest in all_contests:
        pair = contest.ours, contest.best_peer
        rows.append(
            [contest.case.name, "rendered" if contest.case.is_rendered else "real"]
            + [result and (result.failure or result.ate_m) for result in (contest.ours, *contest.peers)]
            + [contest.ratio]
            + [result and result.accuracy.get("rpe_m") for result in pair]
            + [result and result.first_pose_s for result in pair]
            + [contest.ours and contest.ours.summary.get("resets")]
        )
    return markdown([*header, "RPE m", "peer's", "first pose s", "peer's", "resets"], rows)


def cost_table(cases: Sequence[Case], results: Sequence[Result]) -> str:
    """For each system and camera mode, the median of the cases' CPU and the worst of their peaks."""
    cameras, rows = {case.name: case.cameras for case in cases}, []
    timed = [result for result in results if result.cpu_ms]
    for system, mode in dict.fromkeys((result.system, cameras[result.case]) for result in timed):
        group = [result for result in timed if (result.system, cameras[result.case]) == (system, mode)]
        stages = [result.summary["cpu_ms_per_frame"] for result in group]
        slowest = [result.summary.get("slowest_frames_ms", {}) for result in group]
        rows.append(
            [
                system,
                mode,
                np.median([sum(each.values()) for each in stages]),
                ", ".join(f"{stage} {np.median([each.get(stage, 0) for each in stages]):.2f}" for stage in stages[0]),
                np.median([each.get("p99", np.nan) for each in slowest]),
                np.max([each.get("max", np.nan) for each in slowest]),
                np.max([result.summary.get("peak_mb", np.nan) for result in group]),
            ]
        )
    return markdown(["system", "cameras", "CPU ms a frame", "by stage", "99th percentile", "slowest", "peak MB"], rows)


def verdict_table(all_contests: Sequence[Contest]) -> str:
    rows = []
    for label in "all", "stereo", "mono", "real", "rich", "bare":
        group = [contest for contest in all_contests if label in _labels(contest.case)]
        ours, best = [each.ours for each in group if each.ours], [each.best_peer for each in group if each.best_peer]
        ratios = [contest.ratio for contest in group if contest.ratio is not None]
        if group:
            rows.append(
                [label, len(group), geometric_mean(result.ate_m for result in ours if not result.failure)]
                + [geometric_mean(ratios), max(ratios, default=None)]
                + [sum(bool(result.failure) for result in side) if side else None for side in (ours, best)]
            )
    return markdown(["cases", "count", "mean ATE m", "mean ratio", "worst ratio", "failed", "peer failed"], rows)


def plot_errors(all_contests: Sequence[Contest], path: Path) -> None:
    from matplotlib.figure import Figure  # slow to load

    figure = Figure(figsize=(8.0, 1.4 + 0.25 * len(all_contests)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(all_contests))
    sides = {"Plumb VIO": [c.ours for c in all_contests], "best peer": [c.best_peer for c in all_contests]}
    for (label, results), colour, marker in zip(sides.items(), ("#0b6fb8", "#d9730d"), "os", strict=True):
        if any(results):
            errors = np.array([result.ate_m if result else np.nan for result in results])
            axes.plot(errors, rows, marker, color=colour, label=label)
            if (failed := rows[np.isinf(errors)]).size:
                edge = np.full(len(failed), 0.98 if marker == "o" else 0.96)
                axes.plot(edge, failed, "x", color=colour, transform=axes.get_yaxis_transform(), label="failed")
    axes.set_yticks(rows, [contest.case.name for contest in all_contests])
    axes.set(xscale="log", xlim=(1e-4, 2.0), xlabel="ATE of the odometry, m", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _labels(case: Case) -> tuple[str, ...]:
    return "all", case.cameras, getattr(case.recording, "scene", "rendered") if case.is_rendered else "real"
