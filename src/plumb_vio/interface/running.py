"""`plumb_vio.run`: what `plumb-vio run` does, as a function."""

import os
import threading
from collections.abc import Sequence
from typing import Literal

from plumb_vio.files import os_errors_as_input_errors
from plumb_vio.interface import arguments
from plumb_vio.interface.arguments import PathName, SettingsLike
from plumb_vio.interface.session import LOG, Session, log_fault
from plumb_vio.outputs.collecting import checked_folder, writing
from plumb_vio.outputs.collector import Collector
from plumb_vio.outputs.result import Result
from plumb_vio.outputs.saved_map import check_maps
from plumb_vio.outputs.terminal import deferred_interrupt
from plumb_vio.recordings import open_recording
from plumb_vio.warm_up import warm_up


@os_errors_as_input_errors()
def run(
    recording: PathName,
    *,
    out: PathName | None = None,
    calibration: PathName | Sequence[PathName] = (),
    cameras: Literal["stereo", "rgbd", "mono"] | None = None,
    imu: bool = True,
    start_s: float = 0,
    duration_s: float | None = None,
    settings: SettingsLike = None,
    load_map: PathName | None = None,
) -> Result:
    """Estimates from a recording. The arguments mean what the command's options do, and the poses are the same.

    Nothing is written without `out`. Warnings go to the logger `plumb_vio` and into the result's summary. Raises
    `InputError` for input that cannot be used, and `NoPoseError` if no pose could be estimated.
    """
    chosen = arguments.as_settings(settings, load_map)
    sources = [calibration] if isinstance(calibration, str | os.PathLike) else list(calibration or ())
    opened = open_recording(
        arguments.as_path(recording, "recording"),
        [arguments.as_path(source, "calibration") for source in sources],
        arguments.as_cameras(cameras),
        arguments.as_seconds(start_s, "start_s"),
        None if duration_s is None else arguments.as_seconds(duration_s, "duration_s"),
        chosen.topics,
        use_imu=imu,
        wants_dense=chosen.dense.enabled,
    )
    rig = opened.rig
    check_maps(chosen, rig)
    folder = None if out is None else checked_folder(arguments.as_path(out, "out"), rig, chosen, opened.calibrations)
    for entry in opened.not_used:
        LOG.warning("Not used: %s.", entry)
    warm_up(rig, chosen)
    collector = Collector(rig, chosen, opened, log_fault)
    session = Session(rig, chosen, collector)
    if folder is None:
        session.play(opened, threading.Event())
    else:
        with writing(folder, collector, LOG.info), deferred_interrupt() as interrupted:
            session.play(opened, interrupted)
    if not collector.has_poses:
        raise collector.no_pose_error()
    return collector.result()
