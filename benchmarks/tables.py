"""Results as Markdown and as a plot."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.runs import OURS, Result, geometric_mean

_GROUPS = (
    "real",
    "real stereo",
    "real mono",
    "rendered",
    "rendered stereo",
    "rendered mono",
    "rendered rich",
    "rendered bare",
)


@dataclass(frozen=True)
class Comparison:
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


def compare_cases(cases: Sequence[Case], results: Sequence[Result]) -> list[Comparison]:
    return [
        Comparison(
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


def error_table(comparisons: Sequence[Comparison]) -> str:
    header = ["case", "images", "ATE m", *(f"{peer.system} ATE m" for peer in comparisons[0].peers), "ratio"]
    rows = []
    for comparison in comparisons:
        pair = comparison.ours, comparison.best_peer
        rows.append(
            [comparison.case.name, "rendered" if comparison.case.is_rendered else "real"]
            + [result and (result.failure or result.ate_m) for result in (comparison.ours, *comparison.peers)]
            + [comparison.ratio]
            + [result and result.accuracy.get("rpe_m") for result in pair]
            + [result and result.first_pose_s for result in pair]
            + [comparison.ours and comparison.ours.summary.get("resets")]
        )
    return markdown([*header, "RPE m", "peer's", "first pose s", "peer's", "resets"], rows)


def cost_table(cases: Sequence[Case], results: Sequence[Result]) -> str:
    """For each system and camera mode, the median of the cases' CPU and the worst of their peaks."""
    cameras = {case.name: case.cameras for case in cases}
    rows = []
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


def summary_table(comparisons: Sequence[Comparison]) -> str:
    """Means over groups of cases. Real images come first, and are never averaged with rendered ones."""
    rows = []
    for label in _GROUPS:
        group = [comparison for comparison in comparisons if label in _labels(comparison.case)]
        ours = [each.ours for each in group if each.ours]
        best = [each.best_peer for each in group if each.best_peer]
        ratios = [comparison.ratio for comparison in group if comparison.ratio is not None]
        if group:
            rows.append(
                [label, len(group), geometric_mean(result.ate_m for result in ours if not result.failure)]
                + [geometric_mean(ratios), max(ratios, default=None)]
                + [sum(bool(result.failure) for result in side) if side else None for side in (ours, best)]
            )
    return markdown(["cases", "count", "mean ATE m", "mean ratio", "worst ratio", "failed", "peer failed"], rows)


def plot_errors(comparisons: Sequence[Comparison], path: Path) -> None:
    from matplotlib.figure import Figure  # slow to load

    figure = Figure(figsize=(8.0, 1.4 + 0.25 * len(comparisons)), layout="constrained")
    axes = figure.subplots()
    rows = np.arange(len(comparisons))
    sides = {"Plumb VIO": [c.ours for c in comparisons], "best peer": [c.best_peer for c in comparisons]}
    for (label, results), colour, marker in zip(sides.items(), ("#0b6fb8", "#d9730d"), "os", strict=True):
        if any(results):
            errors = np.array([result.ate_m if result else np.nan for result in results])
            axes.plot(errors, rows, marker, color=colour, label=label)
            if (failed := rows[np.isinf(errors)]).size:
                edge = np.full(len(failed), 0.98 if marker == "o" else 0.96)
                axes.plot(edge, failed, "x", color=colour, transform=axes.get_yaxis_transform(), label="failed")
    axes.set_yticks(rows, [comparison.case.name for comparison in comparisons])
    axes.set(xscale="log", xlim=(1e-4, 2.0), xlabel="ATE of the odometry, m", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _labels(case: Case) -> tuple[str, ...]:
    images = "rendered" if case.is_rendered else "real"
    return images, f"{images} {case.cameras}", f"{images} {getattr(case.recording, 'scene', '')}"
