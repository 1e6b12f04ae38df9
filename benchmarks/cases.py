"""What the benchmarks run on."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from plumb_vio.errors import InputError
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import SCENARIO_FILE, cached_recording

Cameras = Literal["stereo", "mono"]

DEFAULT_DATA = Path.home() / ".cache" / "plumb-vio" / "real"
FLIGHT_S = 60.0

# A EuRoC flight and a scene; the place in this list is the room's seed.
FLIGHTS = (
    *("V1_02_rich", "V2_02_bare", "MH_04_rich", "V1_02_bare", "V2_02_rich", "V1_03_rich"),
    *("MH_03_rich", "V2_01_bare", "MH_05_bare", "V2_03_rich", "V1_03_bare"),
)

# Recording, and the starts of its stereo and of its mono cases. No flight is in both sets.
_SETS: dict[str, list[tuple[str, list[int], list[int]]]] = {
    "tuning": [
        ("mh01_stereo", [0], [0]),
        ("mh05_mono", [], [0]),
        ("V1_02_rich", [0, 30], [10]),
        ("V2_02_bare", [0, 30], [15]),
        ("MH_04_rich", [0, 30], [25]),
        ("V1_02_bare", [10], [30]),
        ("V2_02_rich", [20], [0]),
    ],
    "confirmation": [
        ("v101_still", [0], []),
        ("V1_03_rich", [0, 30], [20]),
        ("MH_03_rich", [25], [30]),
        ("V2_01_bare", [20], [0]),
        ("MH_05_bare", [30], [20]),
        ("V2_03_rich", [15], [30]),
        ("V1_03_bare", [25], [5]),
    ],
}
_CASE_S = 30.0
_WHOLE_S = 3600.0


@dataclass(frozen=True)
class Case:
    source: str
    recording: Path | Scenario
    cameras: Cameras = "stereo"
    start_s: float = 0.0
    duration_s: float = _WHOLE_S
    use_imu: bool = True

    @property
    def name(self) -> str:
        return f"{self.source}-{self.cameras}-{self.start_s:g}"

    @property
    def is_rendered(self) -> bool:
        return isinstance(self.recording, Scenario) or (self.recording / SCENARIO_FILE).is_file()

    def folder(self) -> Path:
        """The recording, rendered first if need be."""
        return cached_recording(self.recording) if isinstance(self.recording, Scenario) else self.recording


@dataclass(frozen=True)
class Flaws:
    """What is wrong with the rig and the world in rendered cases."""

    names: str | None = None  # as for `plumb-vio simulate`. None is a D435i's, with a rolling shutter in a third
    scale: float = 1.0

    def added_to(self, scenario: Scenario) -> Scenario:
        usual = "all" if scenario.seed % 3 == 2 else "d435i"
        return replace(scenario, flaws=usual if self.names is None else self.names, flaw_scale=self.scale)


USUAL_FLAWS = Flaws()


def add_flaw_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--flaws", metavar="NAMES", help="of rendered cases, as for `plumb-vio simulate`; `none` gives a perfect rig")
    add("--flaw-scale", type=float, default=1.0, metavar="FACTOR", help="scales the flaws (default: %(default)s)")


def chosen_flaws(args: argparse.Namespace) -> Flaws:
    return Flaws(args.flaws, args.flaw_scale)


def recording_named(source: str, data: Path = DEFAULT_DATA, flaws: Flaws = USUAL_FLAWS) -> Path | Scenario:
    """One of FLIGHTS, or a real recording in `data`."""
    if source not in FLIGHTS:
        if not (data / source).is_dir():
            raise InputError(f"{data / source} is missing. Give --data, or leave it out with --cases.")
        return data / source
    sequence, scene = source.rsplit("_", 1)
    motion = next((path for path in sorted(data.glob(f"euroc_motion/{sequence}*")) if path.is_dir()), None)
    if motion is None:
        raise InputError(f"{data}/euroc_motion has no folder {sequence}*. Give --data, or leave it out with --cases.")
    return flaws.added_to(Scenario(str(motion), scene, duration_s=FLIGHT_S, seed=FLIGHTS.index(source) + 1))


def standard_cases(
    sets: Iterable[str] = tuple(_SETS), pattern: str = "", data: Path = DEFAULT_DATA, flaws: Flaws = USUAL_FLAWS
) -> list[Case]:
    choices: list[tuple[str, Cameras, int]] = []
    for source, stereo_starts, mono_starts in (row for name in sets for row in _SETS[name]):
        choices += [(source, "stereo", start) for start in stereo_starts]
        choices += [(source, "mono", start) for start in mono_starts]
    return [
        Case(source, recording_named(source, data, flaws), cameras, start, _CASE_S)
        for source, cameras, start in choices
        if re.search(pattern, f"{source}-{cameras}-{start}")
    ]


def whole_sequences(folder: Path, cameras: Cameras) -> list[Case]:
    """A case for each ASL folder, at any depth, in the order of the usual EuRoC table."""
    sequences = {path.parent for depth in range(3) for path in folder.glob("*/" * depth + "mav0")}
    return [Case(path.name, path, cameras) for path in sorted(sequences, key=lambda path: path.name)]


def add_case_options(parser: argparse.ArgumentParser, default_pattern: str = "") -> None:
    add = parser.add_argument
    add("--data", type=Path, default=DEFAULT_DATA, help="the real recordings and euroc_motion (default: %(default)s)")
    add("--only", choices=tuple(_SETS), help="one of the two sets of cases")
    add("--cases", type=_pattern, default=default_pattern, metavar="REGEX", help="the cases whose names match")
    add("--euroc", type=Path, metavar="FOLDER", help="run the whole sequences in this folder instead")
    add("--cameras", choices=("stereo", "mono"), default="stereo", help="for the sequences of --euroc")
    add_flaw_options(parser)


def chosen_cases(args: argparse.Namespace) -> list[Case]:
    if args.euroc:
        cases = [case for case in whole_sequences(args.euroc, args.cameras) if re.search(args.cases, case.name)]
    else:
        cases = standard_cases([args.only] if args.only else tuple(_SETS), args.cases, args.data, chosen_flaws(args))
    if not cases:
        raise InputError("No case is left to run. Check --cases, and that --euroc holds unpacked ASL folders.")
    return cases


def _pattern(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as error:
        raise argparse.ArgumentTypeError(f"not a regular expression: {error}") from error
