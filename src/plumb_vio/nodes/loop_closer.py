"""`loop_closer`: keyframes and their images in; corrections out, and the map to a file. It has the map's services."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.srv import LoadMap
from std_srvs.srv import SetBool, Trigger

from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import Fault, InputError
from plumb_vio.files import file_head
from plumb_vio.mapping import map_file
from plumb_vio.mapping.localization import InitialPose, LocalizationStatus
from plumb_vio.mapping.loop_closer import LoopCloser
from plumb_vio.nodes.base import Description
from plumb_vio.nodes.inputs.initial_pose import initial_pose_at, initial_pose_of
from plumb_vio.nodes.launch.graph import DENSE, LOOPS, MESH
from plumb_vio.nodes.map_follower import resumed, with_map
from plumb_vio.nodes.map_saver import MapParts, MapSaver
from plumb_vio.nodes.mapping_base import MappingNode
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import BaseState, Estimate, KeyframeImage, MapOffset, MapState, Setup
from plumb_vio.nodes.transport.handover import SavedMap
from plumb_vio.nodes.transport.runtime import count_publishers
from plumb_vio.records import POSE, Array, Correction, Frame, Keyframe, State

STATES = {
    LocalizationStatus.SEARCHING: "looking for a known place",
    LocalizationStatus.ASSUMED: "at the initial pose, unconfirmed",
    LocalizationStatus.LOCATED: "running",
    LocalizationStatus.LOST: "lost",
}
LOST = Fault(
    "map_lost",
    "the robot is no longer where the map had it, so map -> odom is withheld; drive it to a place that the map "
    "knows, or give its pose on /initialpose",
)


class LoopNode(MappingNode):
    images = channels.KEYFRAME_IMAGES
    requests = channels.KEYFRAME_REQUESTS

    def open(self) -> None:
        is_resumed = self.terms.run.map() is not None
        self.settings = resumed(self.settings, self.terms)
        if self.settings.map.load:
            map_file.read(Path(self.settings.map.load).expanduser())  # now, and not when the camera appears
        self._saver = MapSaver(self.node, self.settings, self.terms)
        run_folder = None if self._saver.is_automatic else self.terms.run.path
        self._parts = MapParts(run_folder or self._saver.path.parent)
        self._send_state = channels.MAP_STATE.sender(self.node)
        self._send_offset = channels.MAP_OFFSET.sender(self.node)
        self._rig: Rig | None = None  # until the start
        self._load_id = time.time_ns() if is_resumed else 0  # the other mapping nodes go back to that state too
        self._is_resumed = is_resumed
        self._is_resuming = is_resumed  # until the first keyframe
        self._earlier_map_T_world: Array | None = None
        self._body_T_base: Array | None = None
        self._state: State | None = None
        self._early_pose: InitialPose | None = None
        self._is_paused = False
        self._has_seen = False
        self._time_jumps = 0
        self._loops = 0
        channels.BASE_STATE.listen(self.node, self._on_base)
        self.node.create_subscription(PoseWithCovarianceStamped, "/initialpose", self._on_initial_pose, 1)
        self.node.create_service(Trigger, "save_map", self._on_save_map)
        self.node.create_service(LoadMap, "load_map", self._on_load_map)
        self.node.create_service(SetBool, "set_mapping", self._on_set_mapping)
        self.node.create_service(SetBool, "pause", self._on_pause)

    def start(self, setup: Setup) -> None:
        self._closer = LoopCloser(setup.rig, self.settings)
        self._closer.body_T_base = self._body_T_base
        self._rig = setup.rig
        self._publish(self._closer.correction())  # in place of what this node said before it was started again
        if self._early_pose is not None:
            self._set_initial_pose(self._early_pose)
            self._early_pose = None

    def needs_image(self, estimate: Estimate) -> bool:
        return estimate.keyframe is not None

    def add(self, estimate: Estimate, image: KeyframeImage | None) -> None:
        self._state = estimate.state or self._state
        if image is None or estimate.keyframe is None or self._is_paused:
            return
        closer = self._closer
        status = closer.localization().status
        with self.in_stage(closer.faults):
            correction = closer.add(Frame(estimate.frame_stamp_ns, image.left), image.features, estimate.keyframe)
            if self._is_resuming:
                correction = self._resume(estimate.keyframe) or correction
        if correction is not None or estimate.time_jumps != self._time_jumps:
            self._publish(correction or closer.correction())
        else:
            self._publish_offset()
        if status != closer.localization().status == LocalizationStatus.LOCATED:
            self.node.get_logger().info(f"Located in {self.settings.map.load}.")
        self._has_seen = True
        self._time_jumps = estimate.time_jumps
        self._saver.is_outdated |= estimate.keyframe.is_new_view and closer.is_mapping

    def review(self) -> Iterable[Fault]:
        if self._saver.is_due and self._parts.folder is None:
            self._request_parts(self._closer.correction())
        if self._saver.is_due and self._parts.are_in:
            self._save(self._map_bytes(), is_quiet=True)
        return [LOST] if self._closer.localization().status == LocalizationStatus.LOST else []

    def describe(self) -> Description:
        status = self._closer.localization().status
        values = {"loops": self._loops, "mapping": self._closer.is_mapping}
        is_well = status == LocalizationStatus.LOCATED and not self._is_paused
        return Description("paused" if self._is_paused else STATES[status], is_well, values)

    def close(self) -> None:
        correction = self._adjust()
        self._request_parts(correction)
        data = self._map_bytes()
        if self._has_seen and self._saver.is_automatic:
            self._save(data)
        if self.terms.is_recorded:
            self.terms.handover.put(correction)
            self.terms.handover.put(SavedMap(data))

    def _resume(self, keyframe: Keyframe) -> Correction | None:
        """Take the pose from before this node died as an initial pose, so that map to odom goes on at once."""
        self._is_resuming = False
        if self._earlier_map_T_world is None or self._closer.is_located:
            return None
        self._closer.body_T_base = keyframe.body_T_camera
        try:
            with suppress(InputError):  # the robot has left what was saved
                place = initial_pose_at(self._earlier_map_T_world @ keyframe.world_T_camera)
                return self._closer.set_initial_pose(place)
            return None
        finally:
            self._closer.body_T_base = self._body_T_base

    def _adjust(self) -> Correction:
        with self.in_stage(self._closer.faults):
            return self._closer.finish()

    def _publish(self, correction: Correction) -> None:
        self._loops = correction.loops
        # In both cases a map that the other mapping nodes have loaded is this run's own, and in our frame.
        has_resumed_pose = self._is_resumed and self._closer.localization().status == LocalizationStatus.ASSUMED
        if has_resumed_pose or not self.settings.map.load:
            correction = replace(correction, is_located=True)
        folder = str(self._parts.folder or "")
        self._send_state(
            MapState(correction, self.settings.map.load, self._load_id, self._is_paused, folder, self._is_resumed)
        )
        self._publish_offset()

    def _publish_offset(self) -> None:
        place = self._closer.localization()
        if place.status in (LocalizationStatus.SEARCHING, LocalizationStatus.LOST):
            self._send_offset(MapOffset(None))
        elif self._state is None:
            self._send_offset(MapOffset(place.map_T_world))
        else:
            self._send_offset(MapOffset(place.map_T_world, place.covariance, self._state.covariance[POSE, POSE]))

    def _request_parts(self, correction: Correction) -> None:
        at_work = {MESH.name: channels.PLANES.topic, DENSE.name: channels.DEPTH_REQUESTS.topic}
        self._parts.request([name for name, topic in at_work.items() if count_publishers(self.node, topic)])
        self._publish(correction)

    def _map_bytes(self) -> bytes:
        parts, missing = self._parts.collect()
        if missing:
            message = f"the saved map has nothing new from {' and '.join(missing)}, which is busy or on another host"
            self.health.add_faults([Fault("map_incomplete", message)])
        return self._closer.map_bytes(parts)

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

    def _load(self, path: Path) -> None:
        """Raises InputError, and the present map then stays."""
        settings = with_map(self.settings, path)
        if self._rig is None:
            map_file.read(path)
            self._saver.leave_for(path, None)
        else:
            closer = LoopCloser(self._rig, settings)
            if self._saver.is_outdated:
                self._request_parts(self._adjust() if self._closer.is_located else self._closer.correction())
            self._saver.leave_for(path, self._map_bytes() if self._saver.is_outdated else None)
            closer.body_T_base = self._body_T_base
            closer.set_mapping(self._closer.is_mapping)
            self._closer = closer
        self.settings = settings
        self._parts.forget()
        self._load_id = time.time_ns()
        self._has_seen = self._is_resuming = self._is_resumed = False
        if self._rig is not None:
            self._publish(self._closer.correction())

    def _set_initial_pose(self, initial: InitialPose) -> None:
        try:
            correction = self._closer.set_initial_pose(initial, self._state.world_T_body if self._state else None)
        except InputError as error:
            self.health.add_refusal(Fault("initial_pose", str(error)))
            return
        self.node.get_logger().info(f"Took x {initial.x_m:.2f}, y {initial.y_m:.2f}, yaw {initial.yaw_rad:.2f}.")
        if correction is not None:
            self._publish(correction)

    def _why_not_at_work(self) -> str:
        return LOOPS.idle_reason(self.settings, has_depth=False) or ("" if self._rig else "no sensors were found yet")

    def _on_base(self, base: BaseState) -> None:
        self._body_T_base = base.body_T_child if base.is_base else None
        if base.map_T_world is not None and base.state is not None:
            self._earlier_map_T_world = base.map_T_world
        if self._rig is not None:
            self._closer.body_T_base = self._body_T_base

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        if not self.settings.frames.map:  # it is meant for the node that has the frame
            return
        try:
            initial = initial_pose_of(message, self.settings.frames.map)
        except InputError as error:
            self.health.add_refusal(Fault("initial_pose", str(error)))
            return
        if self._rig is None:
            self._early_pose = initial
        else:
            self._set_initial_pose(initial)

    def _on_save_map(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if not self._has_seen:
            reason = LOOPS.idle_reason(self.settings, has_depth=False) or "no place has been seen yet"
            response.message = f"There is no map to save, since {reason}."
        else:
            self._request_parts(self._adjust())
            response.success, response.message = self._save(self._map_bytes())
        return response

    def _on_load_map(self, request: LoadMap.Request, response: LoadMap.Response) -> LoadMap.Response:
        """Its answer has no room for words, so the cause of a refusal goes to the log and the diagnostics."""
        url = request.map_url
        path = Path(unquote(url.removeprefix("file://")) if url.startswith("file://") else url).absolute()
        try:
            if reason := LOOPS.idle_reason(self.settings, has_depth=False):
                raise InputError(f"No map can be loaded, since {reason}.")
            self._load(path)
        except InputError as error:
            self.health.add_refusal(Fault("map_not_loaded", f"{error} The present map stays."))
            exists = bool(file_head(path, 1))
            response.result = response.RESULT_INVALID_MAP_DATA if exists else response.RESULT_MAP_DOES_NOT_EXIST
            return response
        self.node.get_logger().info(f"Loaded {path}.")
        return response

    def _on_set_mapping(self, request: SetBool.Request, response: SetBool.Response) -> SetBool.Response:
        if reason := self._why_not_at_work():
            response.message = f"Nothing was changed, since {reason}."
            return response
        self._publish(self._closer.set_mapping(request.data))
        response.success = True
        response.message = "The map takes in what is seen." if request.data else "The map is only used to localize."
        self.node.get_logger().info(response.message)
        return response

    def _on_pause(self, request: SetBool.Request, response: SetBool.Response) -> SetBool.Response:
        if reason := self._why_not_at_work():
            response.message = f"Nothing was changed, since {reason}."
            return response
        self._is_paused = request.data
        self._publish(self._closer.correction())
        response.success = True
        response.message = f"Mapping and localization {'are paused; odometry goes on' if request.data else 'go on'}."
        self.node.get_logger().info(response.message)
        return response
