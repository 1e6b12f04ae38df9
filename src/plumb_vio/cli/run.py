"""`plumb-vio run`: every stage in this process."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from numba.core import event

from plumb_vio.cli import options
from plumb_vio.errors import InputError
from plumb_vio.outputs.collector import Collector, collecting, deferred_interrupt
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.recordings import Recording
from plumb_vio.settings import Settings
from plumb_vio.tracking.drawing import draw_tracks
from plumb_vio.warm_up import warm_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_out(parser)
    options.add_load_map(parser)
    options.add_recording(parser)


def main(args: argparse.Namespace) -> None:
    recording, settings = options.inputs_of(args)
    with collecting(args.out, recording.rig, settings, recording) as collector:
        with event.install_listener("numba:compile", options.CompileNotice()):
            warm_up(recording.rig, settings)
        estimate(recording, settings, collector)


def estimate(recording: Recording, settings: Settings, collector: Collector) -> None:
    pipeline = Pipeline(recording.rig, settings)

    def collect(steps: Iterable[Step]) -> None:
        for step in steps:
            collector.add_frame(step.frame.stamp_ns)
            if step.state:
                collector.add_state(step.state)
            if step.keyframe:
                collector.add_keyframe(step.keyframe)
            if step.correction:
                collector.add_correction(step.correction)
            if step.features.is_keyframe and collector.wants_picture:
                collector.add_picture(draw_tracks(step.frame.left, step.features, recording.rig.cameras[0]))
        collector.add_faults(pipeline.drain_faults())

    with deferred_interrupt() as interrupted:
        ending: BaseException | None = None
        try:
            for item in recording.stream():
                collect(pipeline.add(item))
                if interrupted.is_set():
                    raise KeyboardInterrupt
        except (InputError, KeyboardInterrupt) as error:
            ending = error
        if interrupted.is_set():
            print("Finishing the maps. Another Ctrl-C gives them up, and keeps the poses.", file=sys.stderr)
        collect(pipeline.finish())
        _collect_maps(pipeline, collector)
        if pipeline.loop_closer and settings.map.save and collector.has_poses:
            pipeline.loop_closer.save(Path(settings.map.save).expanduser())
    if ending:
        raise ending


def _collect_maps(pipeline: Pipeline, collector: Collector) -> None:
    detector = pipeline.mesh_detector
    collector.add_map(detector.mesh(), detector.planes(), detector.landmarks())
    if closer := pipeline.loop_closer:
        collector.add_correction(closer.correction())
        collector.add_saved_map(closer.map_bytes())
    if mapper := pipeline.dense_mapper:
        collector.add_dense(mapper.surfels(), mapper.occupancy().bt())
    collector.add_cpu(pipeline.cpu_s)
