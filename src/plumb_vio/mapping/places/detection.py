"""Loop detection: which searches of the map a keyframe gets. Only some get a search of the whole map."""

from collections.abc import Iterator
from functools import partial

from plumb_vio.calibration.rig import Rig
from plumb_vio.geometry.transforms import split_scale
from plumb_vio.mapping.places.query import Query, corrected, from_other_viewpoints, of_other_corners, of_tracks, pyramid
from plumb_vio.mapping.places.recognition import Location, PlaceRecognizer
from plumb_vio.mapping.places.verification import LoopCandidate, Prediction
from plumb_vio.records import Array, Features, Keyframe

# Keyframes from one search of the whole map to the next.
EVERY_WHEN_LOST = 2
EVERY_IN_NEW_PLACES = 3
EVERY_IN_KNOWN_PLACES = 12


class KeyframeSearch:
    def __init__(self, rig: Rig, image: Array, features: Features, keyframe: Keyframe, depth: float) -> None:
        """`depth` is the scene's."""
        self._corrected = partial(corrected, rig=rig, keyframe=keyframe, depth=depth)
        self._camera = rig.cameras[0]
        self._skew = features.skew
        self._levels = pyramid(image)
        self._stated = of_tracks(rig, self._levels, features, keyframe)  # its rays lead back to the pixels
        self.tracked: Query = self._corrected(self._stated)

    def locations(
        self,
        recognizer: PlaceRecognizer,
        prediction: Prediction,
        unconfirmed: LoopCandidate | None,
        is_lost: bool,
        keyframes: int,
    ) -> Iterator[Location]:
        """The cheapest searches first. In each location's features, the tracked ones keep their rows."""
        near = recognizer.track(self.tracked, prediction.pose, prediction.submap)
        if near is not None:
            yield near
        every = EVERY_WHEN_LOST if is_lost else EVERY_IN_KNOWN_PLACES if near else EVERY_IN_NEW_PLACES
        is_due = unconfirmed is not None or keyframes % every == 1
        if not is_due and prediction.search_bound is None:
            return
        full = self._corrected(self._stated + of_other_corners(self._camera, self._levels, self._stated, self._skew))
        if unconfirmed is not None:
            expected = split_scale(unconfirmed.map_T_world @ prediction.keyframe.world_T_camera)[0]
            if again := recognizer.track(full, expected, unconfirmed.submap):
                yield again
        if prediction.search_bound is not None:
            among = recognizer.views_within(prediction.pose, prediction.search_bound)
            yield from recognizer.recognize(full, among=among)
        if is_due:
            yield from recognizer.recognize(full, near)
        if is_due and is_lost and recognizer.has_loaded_map:
            for query in from_other_viewpoints(self._camera, self._levels, self._stated, self._skew):
                yield from recognizer.recognize(self._corrected(query), near)
