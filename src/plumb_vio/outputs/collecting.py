"""The frame around a run with an output folder: check the folder first, and write the files however the run ends."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault, InputError
from plumb_vio.outputs.collector import Collector
from plumb_vio.outputs.folder import DENSE_NAMES, MAP, USUAL_NAMES, OutputFolder
from plumb_vio.outputs.report import sensors_in_words
from plumb_vio.outputs.result import result_files, result_report
from plumb_vio.outputs.terminal import deferred_interrupt, say
from plumb_vio.own_files import REPORT
from plumb_vio.recordings import Recording
from plumb_vio.settings import Settings
from plumb_vio.warm_up import stages_of


@contextmanager
def collecting(
    out: Path, rig: Rig, settings: Settings, recording: Recording | None = None, calibrations: Sequence[str] = ()
) -> Iterator[Collector]:
    """For the commands, which show progress and warnings, and for which Ctrl-C after the first pose is a normal end.

    `calibrations` are the sources that the user named, where there is no recording to tell them.
    """
    folder = checked_folder(out, rig, settings, recording.calibrations if recording else calibrations)
    total = recording.frame_count if recording else None
    progress = tqdm(total=total, unit=" frames", disable=None if total else True, leave=False, delay=0.5)
    collector = Collector(rig, settings, recording, lambda fault: say(f"warning: {fault}"), progress.update)
    written: list[Mapping[str, Any]] = []
    try:
        with writing(folder, collector, say, written.append), progress:
            yield collector
    except KeyboardInterrupt:
        if not written:
            raise
    finally:
        for summary in written:
            say(closing_line(summary), sys.stdout)
            say(f"Report: {(out / REPORT).absolute()}", sys.stdout)


def checked_folder(out: Path, rig: Rig, settings: Settings, calibrations: Sequence[str]) -> OutputFolder:
    """Says now, and not after a long run, that a file is in the way."""
    stages = stages_of(rig, settings)
    names = list(USUAL_NAMES)
    if "loops" in stages:
        names.append(MAP)
    if "dense" in stages:
        names.extend(DENSE_NAMES)
    folder = OutputFolder(out, settings, calibrations)
    folder.check(names)
    return folder


@contextmanager
def writing(
    folder: OutputFolder,
    collector: Collector,
    tell: Callable[[str], object],
    on_written: Callable[[Mapping[str, Any]], object] = lambda summary: None,
) -> Iterator[None]:
    """Writes the files however the block ends. A run without a pose leaves an earlier run's files as they are."""
    try:
        yield
    except BaseException as error:
        if collector.has_poses:
            if isinstance(error, InputError):
                collector.add_faults([Fault("input_broken", str(error))], echo=False)
            elif isinstance(error, KeyboardInterrupt):
                tell("Interrupted. Keeping what was computed.")
            on_written(_write(folder, collector, tell))
        raise
    if collector.has_poses:
        on_written(_write(folder, collector, tell))
        return
    with deferred_interrupt():
        result = collector.result()
        report = folder.write_failure(result_report(result), result.summary)
    if report.name != REPORT:
        tell(f"{folder.path} still holds the files of an earlier run. The report of this one is {report}.")
    raise collector.no_pose_error()


def _write(folder: OutputFolder, collector: Collector, tell: Callable[[str], object]) -> Mapping[str, Any]:
    with deferred_interrupt():
        result = collector.result()
        for note in folder.write(result_files(result), result.summary):
            tell(note)
    return result.summary


def closing_line(summary: Mapping[str, Any]) -> str:
    line = f"{summary['poses']} poses from {summary['frames']} frames ({sensors_in_words(summary)})"
    if summary["poses_not_estimated"]:
        line += f"; {summary['poses_not_estimated']} of them were not estimated ('lost' in states.csv)"
    coasting = summary["poses_by_status"].get("coasting")
    if coasting:
        line += f"; {coasting} were predicted without the images ('coasting' in states.csv)"
    errors = [f"{figures['ate_m']:.3f} m in {name}.tum" for name, figures in summary["accuracy"].items()]
    if errors:
        line += f"; ATE {', '.join(errors)}"
    if errors and not summary["metric"]:
        line += ", with scale aligned"
    return line
