"""How the mesh detector and the dense mapper keep in step with the loop closer's map."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from plumb_vio.errors import Fault, InputError
from plumb_vio.files import atomic_write
from plumb_vio.nodes.base import StageNode, Terms
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.channels import MapState
from plumb_vio.records import Correction
from plumb_vio.settings import Settings


def with_map(settings: Settings, path: Path) -> Settings:
    """`map.extend` has no say where there was no map to load."""
    changes = {"load": str(path), "initial_pose": "", "extend": settings.map.extend or not settings.map.load}
    return settings.model_copy(update={"map": settings.map.model_copy(update=changes)})


def resumed(settings: Settings, terms: Terms) -> Settings:
    """A stage that is made again goes on from the map as this run last saved it."""
    path = terms.run.map()
    return settings if path is None else with_map(settings, path)


class MapFollower:
    """Of the loop closer's messages only the latest counts.

    `load` makes the stage anew with the given settings, `correct` moves it, and `part` gives its part of the map.
    """

    def __init__(
        self,
        stage: StageNode,
        name: str,
        load: Callable[[Settings], None],
        correct: Callable[[Correction], None],
        part: Callable[[], bytes],
    ) -> None:
        self._stage = stage
        self._name = name
        self._load = load
        self._correct = correct
        self._part = part
        self._state = MapState(Correction())
        self._is_news = False
        self._load_id: int | None = None if stage.terms.run.map() else 0  # None: we have a later state than any load
        self._answered = ""
        channels.MAP_STATE.listen(stage.node, self._on_state)

    @property
    def is_paused(self) -> bool:
        return self._state.is_paused

    @property
    def is_resumed(self) -> bool:
        """What the stage has loaded is then part of this run's results, even if it was not located in it again."""
        return self._state.is_resumed

    def follow(self) -> None:
        if not self._is_news:
            return
        self._is_news = False
        state = self._state
        try:
            if state.load_id and self._load_id not in (None, state.load_id):
                self._load_id = state.load_id
                self._load(with_map(self._stage.settings, Path(state.loaded)))
        except InputError as error:
            self._stage.health.add_faults([Fault("map_not_loaded", f"{self._name} keeps its present map: {error}")])
        self._load_id = state.load_id
        self._correct(self._in_our_frame(state.correction))
        if state.parts_folder not in ("", self._answered) and Path(state.parts_folder).is_dir():
            self._answered = state.parts_folder
            try:
                atomic_write(Path(state.parts_folder) / self._name, self._part())
            except InputError as error:
                self._stage.health.add_faults([Fault("map_not_saved", str(error))])

    def start_again(self) -> None:
        """After a jump back of the clock, when the stamps of the past mean nothing."""
        self._load(resumed(self._stage.settings, self._stage.terms))
        latest = self._in_our_frame(self._state.correction)
        self._correct(replace(latest, stamps_ns=latest.stamps_ns[-1:], map_T_world=latest.map_T_world[-1:]))

    def final(self) -> Correction:
        """For a recorder's files: the one that the loop closer leaves as it ends."""
        return self._stage.terms.handover.take(Correction) or self._state.correction

    def _in_our_frame(self, correction: Correction) -> Correction:
        """Where there is no frame `map`, the present is left as it is and the past is moved."""
        moves = correction.map_T_world
        settings = self._stage.settings
        if settings.frames.map or not len(moves):
            return correction
        return replace(correction, map_T_world=np.linalg.inv(moves[-1]) @ moves)

    def _on_state(self, state: MapState) -> None:
        self._state = state
        self._is_news = True
        self._stage.wake()
