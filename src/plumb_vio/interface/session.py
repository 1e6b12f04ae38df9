"""One run in this process: the pipeline, with all that it gives handed to a collector.

The command, `run` and `Estimator` all go through here, so they give the same poses.
"""

import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault, InputError
from plumb_vio.outputs.collector import Collector
from plumb_vio.outputs.saved_map import save_map
from plumb_vio.pipeline import Pipeline, Step
from plumb_vio.recordings import Recording
from plumb_vio.records import Frame, ImuSamples, WheelSamples
from plumb_vio.settings import Settings
from plumb_vio.tracking.drawing import draw_tracks

LOG = logging.getLogger("plumb_vio")


def log_fault(fault: Fault) -> None:
    LOG.warning("%s", fault)


class Session:
    """`tell` takes what the user should know and that is no fault."""

    def __init__(
        self, rig: Rig, settings: Settings, collector: Collector, tell: Callable[[str], object] = LOG.info
    ) -> None:
        self.pipeline = Pipeline(rig, settings)
        self.on_step: Callable[[Step], object] = lambda step: None
        self.on_finish: Callable[[], object] = lambda: None
        self._rig = rig
        self._settings = settings
        self._collector = collector
        self._tell = tell

    def add(self, message: ImuSamples | WheelSamples | Frame) -> list[Step]:
        with _one_thread():
            return self._collect(self.pipeline.add(message))

    def play(self, recording: Recording, interrupted: threading.Event) -> None:
        """The whole recording, then `finish`. If it breaks or is interrupted, that is raised after finishing."""
        ending: BaseException | None = None
        try:
            for message in recording.stream_with_wheel():
                self.add(message)
                if interrupted.is_set():
                    raise KeyboardInterrupt
        except (InputError, KeyboardInterrupt) as error:
            ending = error
        if interrupted.is_set():
            self._tell("Finishing the maps. Another Ctrl-C gives them up, and keeps the poses.")
        self.finish()
        if ending:
            raise ending

    def finish(self) -> list[Step]:
        """Processes the frames that still wait, adjusts the whole map, and saves it if `map.save` asks for that."""
        with _one_thread():
            steps = self._collect(self.pipeline.finish())
            saved_map = self._collect_maps()
        if saved_map and self._settings.map.save and self._collector.has_poses:
            kept = save_map(Path(self._settings.map.save).expanduser(), saved_map)
            if kept:
                self._tell(f"The map of an earlier run is kept as {kept}.")
        self.on_finish()
        return steps

    def _collect(self, steps: list[Step]) -> list[Step]:
        collector = self._collector
        for step in steps:
            collector.add_frame(step.frame.stamp_ns)
            if step.state:
                collector.add_state(step.state)
            if step.keyframe:
                collector.add_keyframe(step.keyframe)
            if step.correction:
                collector.add_correction(step.correction)
            if step.features.is_keyframe and collector.wants_picture:
                collector.add_picture(draw_tracks(step.frame.left, step.features, self._rig.cameras[0]))
            self.on_step(step)
        collector.add_faults(self.pipeline.drain_faults())
        return steps

    def _collect_maps(self) -> bytes:
        """Returns the saved map, if there is one."""
        pipeline = self.pipeline
        collector = self._collector
        detector = pipeline.mesh_detector
        collector.add_map(detector.mesh(), detector.planes(), detector.landmarks())
        saved_map = b""
        if closer := pipeline.loop_closer:
            saved_map = pipeline.map_bytes()
            collector.add_correction(closer.correction())
            collector.add_saved_map(saved_map)
        if mapper := pipeline.dense_mapper:
            occupancy = mapper.occupancy()
            collector.add_dense(mapper.surfels(), occupancy.bt(), occupancy.grid(), mapper.surface())
        collector.add_cpu(pipeline.cpu_s)
        return saved_map


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[object]:
    """BLAS threads only slow our small matrices down, and change the rounding. The caller's code keeps its own."""
    return _thread_pools().limit(limits=1, user_api="blas")
