"""`loop_closer`: keyframes and their images in; corrections out, and the map to a file."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from std_srvs.srv import Trigger

from plumb_vio.errors import Fault, InputError
from plumb_vio.files import check_writable
from plumb_vio.mapping import map_file
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.nodes.launch.graph import LOOPS, PACKAGE
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import Estimate, KeyframeParcel, MapOffset, Setup
from plumb_vio.nodes.transport.handover import SavedMap
from plumb_vio.records import Correction, Frame


class LoopNode(MappingNode):
    parcels = channels.KEYFRAME_IMAGES

    def open(self) -> None:
        self._send_correction = channels.CORRECTIONS.sender(self.node)
        self._send_offset = channels.MAP_OFFSET.sender(self.node)
        self._has_seen = False
        self._time_jumps = self._loops = 0
        self._check_files()
        self.node.create_service(Trigger, "save_map", self._on_save_map)

    def start(self, setup: Setup) -> None:
        self._closer = LoopCloser(setup.rig, self.settings)
        self._tell(Correction())  # in place of what this node said before it was started again

    def needs_parcel(self, estimate: Estimate) -> bool:
        return estimate.keyframe is not None

    def add(self, estimate: Estimate, parcel: KeyframeParcel | None) -> None:
        if parcel is None or estimate.keyframe is None:
            return
        closer, was_located = self._closer, self._closer.is_located
        with self.in_stage(closer.faults):
            correction = closer.add(Frame(estimate.frame_stamp_ns, parcel.left), parcel.features, estimate.keyframe)
        if correction is not None or estimate.time_jumps != self._time_jumps:
            self._tell(correction or closer.correction())
        if closer.is_located and not was_located:
            self.node.get_logger().info(f"Located in {self.settings.map.load}.")
        self._has_seen, self._time_jumps = True, estimate.time_jumps

    def review(self) -> Iterable[Fault]:
        return ()

    def describe(self) -> tuple[str, bool, Mapping[str, object]]:
        is_located = self._closer.is_located
        return "running" if is_located else "looking for a known place", is_located, {"loops": self._loops}

    def close(self) -> None:
        correction = self._adjust()
        if self.handover.take(Correction) is not None:
            self.handover.put(correction)
            self.handover.put(SavedMap(self._closer.map_bytes()))
        if self._has_seen and (self.settings.map.save or not self.is_replayed):
            self._save()

    def _check_files(self) -> None:
        """Now, and not when the camera appears or after a long run."""
        if self.settings.map.load:
            map_file.read(Path(self.settings.map.load).expanduser())
        if self.settings.map.save:
            check_writable(self._path().parent)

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
            response.success, response.message = self._save()
        return response

    def _save(self) -> tuple[bool, str]:
        path = self._path()
        try:
            self._closer.save(path)
        except InputError as error:
            self.node.get_logger().error(str(error))
            return False, str(error)
        self.node.get_logger().info(message := f"Saved the map as {path}.")
        return True, message

    def _path(self) -> Path:
        if self.settings.map.save:
            return Path(self.settings.map.save).expanduser().absolute()
        home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser().absolute()
        return home / PACKAGE / self.node.get_namespace().strip("/") / "map.plumb"
