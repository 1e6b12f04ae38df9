"""`loop_closer`: keyframes and their images in; corrections out, and the map to a file."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from std_srvs.srv import Trigger

from plumb_vio.errors import Fault, InputError
from plumb_vio.mapping import map_file
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.nodes.base import Description
from plumb_vio.nodes.launch.graph import LOOPS
from plumb_vio.nodes.map_saver import MapSaver, resumed
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Estimate, KeyframeImage, MapOffset, Setup
from plumb_vio.nodes.transport.results import SavedMap
from plumb_vio.records import Correction, Frame


class LoopNode(MappingNode):
    images = channels.KEYFRAME_IMAGES
    requests = channels.KEYFRAME_REQUESTS

    def open(self) -> None:
        self.settings = resumed(self.settings, self.terms)
        if self.settings.map.load:
            map_file.read(Path(self.settings.map.load).expanduser())  # now, and not when the camera appears
        self._saver = MapSaver(self.node, self.settings, self.terms)
        self._send_correction = channels.CORRECTIONS.sender(self.node)
        self._send_offset = channels.MAP_OFFSET.sender(self.node)
        self._has_seen = False
        self._time_jumps = 0
        self._loops = 0
        self.node.create_service(Trigger, "save_map", self._on_save_map)

    def start(self, setup: Setup) -> None:
        self._closer = LoopCloser(setup.rig, self.settings)
        self._tell(Correction())  # in place of what this node said before it was started again

    def needs_image(self, estimate: Estimate) -> bool:
        return estimate.keyframe is not None

    def add(self, estimate: Estimate, image: KeyframeImage | None) -> None:
        if image is None or estimate.keyframe is None:
            return
        closer = self._closer
        was_located = closer.is_located
        with self.in_stage(closer.faults):
            correction = closer.add(Frame(estimate.frame_stamp_ns, image.left), image.features, estimate.keyframe)
        if correction is not None or estimate.time_jumps != self._time_jumps:
            self._tell(correction or closer.correction())
        if closer.is_located and not was_located:
            self.node.get_logger().info(f"Located in {self.settings.map.load}.")
        self._has_seen = True
        self._time_jumps = estimate.time_jumps
        self._saver.is_outdated |= estimate.keyframe.is_new_view and self.settings.map.extend

    def review(self) -> Iterable[Fault]:
        if self._saver.is_due:
            self._save(self._closer.map_bytes(), is_quiet=True)
        return ()

    def describe(self) -> Description:
        is_located = self._closer.is_located
        return Description("running" if is_located else "looking for a known place", is_located, {"loops": self._loops})

    def close(self) -> None:
        correction = self._adjust()
        data = self._closer.map_bytes()
        if self._has_seen and self._saver.is_automatic:
            self._save(data)
        if self.terms.is_recorded:
            self.terms.handover.put(correction)
            self.terms.handover.put(SavedMap(data))

    def _adjust(self) -> Correction:
        with self.in_stage(self._closer.faults):
            return self._closer.finish()

    def _tell(self, correction: Correction) -> None:
        self._loops = correction.loops
        self._send_correction(correction)
        last = correction.map_T_world[-1] if len(correction.stamps_ns) else np.eye(4)
        self._send_offset(MapOffset(last if self._closer.is_located else None))

    def _on_save_map(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if not self._has_seen:
            reason = LOOPS.idle_reason(self.settings, has_depth=False) or "no place has been seen yet"
            response.message = f"There is no map to save, since {reason}."
        else:
            self._tell(self._adjust())
            response.success, response.message = self._save(self._closer.map_bytes())
        return response

    def _save(self, data: bytes, is_quiet: bool = False) -> tuple[bool, str]:
        try:
            kept = self._saver.save(data)
        except InputError as error:
            self.health.add_faults([Fault("map_not_saved", str(error))])
            return False, str(error)
        message = f"Saved the map as {self._saver.path}." + (f" The earlier one is now {kept}." if kept else "")
        if kept or not is_quiet:
            self.node.get_logger().info(message)
        return True, message
