"""Place recognition in a real room: every other stereo pair is the map, at its true pose, and the rest are located.

The map goes through its file. Each query is one left image, with no IMU, no odometry and no second keyframe.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from benchmarks.cases import DEFAULT_DATA
from benchmarks.entry import run_main
from benchmarks.real_room import keyframe_of
from benchmarks.tables import markdown
from plumb_vio.calibration.rig import Rig
from plumb_vio.errors import InputError
from plumb_vio.geometry.rays import rays_in_front
from plumb_vio.mapping import map_file
from plumb_vio.mapping.atlas import Atlas
from plumb_vio.mapping.builder import MapBuilder
from plumb_vio.mapping.places import query
from plumb_vio.mapping.places.recognition import PlaceRecognizer
from plumb_vio.recordings import Recording, open_recording
from plumb_vio.records import Array, Features, Frame
from plumb_vio.settings import Settings
from plumb_vio.smoothing.summary import MOST_DEPTH_ERROR
from plumb_vio.tracking.tracker import Tracker

VIEWPOINTS = {  # the query's distance over the map's, and degrees between the two lines of sight
    "about the same": ((0.8, 1.25), (0, 20)),
    "0.45 to 0.65 of the distance": ((0.45, 0.65), (0, 30)),
    "1.6 to 2.2 times the distance": ((1.6, 2.2), (0, 30)),
    "25 to 38 degrees aside": ((0.7, 1.4), (25, 38)),
    "38 to 52 degrees aside": ((0.7, 1.4), (38, 52)),
}

Pair = tuple[Frame, Features, Array]  # with the true world_T_body


def pairs_of(recording: Recording) -> Iterator[Pair]:
    if (truth := recording.truth) is None or not recording.rig.is_stereo:
        raise InputError(f"{recording.name} lacks stereo images or true poses. Give a recording that has both.")
    for frame in (message for message in recording.stream() if isinstance(message, Frame)):
        row = np.abs(truth.stamps_ns - frame.stamp_ns).argmin()
        yield frame, Tracker(recording.rig, Settings()).track(frame), truth.world_T_body[row]


def map_of(rig: Rig, pairs: list[Pair]) -> Atlas:
    atlas = Atlas(is_metric=True, has_gravity=True)
    for frame, features, world_T_body in pairs:
        keyframe = keyframe_of(rig, features, world_T_body, 0)
        builder = MapBuilder(rig, atlas)
        ranges = np.linalg.norm(keyframe.points - keyframe.world_T_camera[:3, 3], axis=1)
        known = keyframe.point_sigmas_m < MOST_DEPTH_ERROR * ranges
        names = ("point_ids", "points", "point_sigmas_m", "point_rays")
        keyframe = replace(keyframe, **{name: getattr(keyframe, name)[known] for name in names})
        builder.submap = 0
        builder.advance(features, keyframe)
        builder.add_view(query.of_tracks(rig, query.pyramid(frame.left), features), keyframe, np.eye(4), False)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "map.plumb").write_bytes(map_file.encode(atlas))
        return map_file.atlas_of(map_file.read(path))


def errors_m(rig: Rig, atlas: Atlas, pairs: list[Pair], is_wide: bool = False) -> Array:
    """NaN where a pair is not located. `is_wide` tries other viewpoints too, as a lost robot does."""
    errors = np.full(len(pairs), np.nan)
    places = PlaceRecognizer(atlas, len(atlas.views), np.zeros(0, np.int64))
    for row, (frame, features, world_T_body) in enumerate(pairs):
        levels = query.pyramid(frame.left)
        tracked = query.of_tracks(rig.mono(), levels, features)
        full = tracked + query.of_other_corners(rig.cameras[0], levels, tracked, None)
        others = query.from_other_viewpoints(rig.cameras[0], levels, tracked, None) if is_wide else ()
        found = (location for each in chain([full], others) for location in places.recognize(each))
        if location := next(found, None):
            errors[row] = np.linalg.norm((location.pose - world_T_body @ rig.body_T_cameras[0])[:3, 3])
    return errors


def viewpoint_rows(rig: Rig, pairs: list[Pair]) -> Iterator[list]:
    """Each map is one pair. Queries see at least 45 of its landmarks, if nothing hides them."""
    camera, cameras = rig.cameras[0], np.array([pose for _, _, pose in pairs]) @ rig.body_T_cameras[0]
    trials: dict[str, list[tuple[Atlas, int]]] = {name: [] for name in VIEWPOINTS}
    for first, pair in enumerate(pairs):
        atlas = map_of(rig, [pair])
        if len(points := atlas.positions(np.arange(len(atlas.landmarks)))[:, 0]) < 60:
            continue
        for second, pose in enumerate(cameras):
            local = (points - pose[:3, 3]) @ pose[:3, :3]
            pixels = camera.pixels(rays_in_front(local, 1e-3))
            is_seen = (local[:, 2] > 0.3) & ((pixels > 0) & (pixels < (camera.width, camera.height))).all(axis=1)
            if second == first or is_seen.sum() < 45:
                continue
            before, after = points[is_seen] - cameras[first, :3, 3], points[is_seen] - pose[:3, 3]
            lengths = np.linalg.norm([before, after], axis=2)
            ratio = np.median(lengths[1] / lengths[0])
            angle = np.degrees(np.median(np.arccos(((before * after).sum(axis=1) / lengths.prod(axis=0)).clip(-1, 1))))
            for name, (ratios, angles) in VIEWPOINTS.items():
                if ratios[0] <= ratio < ratios[1] and angles[0] <= angle < angles[1]:
                    trials[name].append((atlas, second))
    for name, found in trials.items():
        found = found[:: 1 + len(found) // 40]
        plain, wide = (
            np.array([errors_m(rig, atlas, [pairs[row]], is_wide)[0] for atlas, row in found])
            for is_wide in (False, True)
        )
        yield [name, len(found), int((plain < 0.3).sum()), int((wide < 0.3).sum()), int((wide >= 0.3).sum())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, nargs="?", default=DEFAULT_DATA / "v101_keyframes")
    recording = open_recording(parser.parse_args().recording)
    rig = recording.rig
    pairs = list(pairs_of(recording))
    print("| map | queries | within 10 cm | over 30 cm | not located | median cm | worst cm |\n" + "|---" * 7 + "|")
    for first, name in enumerate(("even pairs", "odd pairs")):
        errors = errors_m(rig, map_of(rig, pairs[first::2]), pairs[1 - first :: 2])
        counts = f"{len(errors)} | {(errors < 0.1).sum()} | {(errors > 0.3).sum()} | {np.isnan(errors).sum()}"
        print(f"| {name} | {counts} | {100 * np.nanmedian(errors):.1f} | {100 * np.nanmax(errors):.1f} |")
    header = ["seen from", "queries", "within 30 cm, one viewpoint", "with all", "further off"]
    print("\n" + markdown(header, viewpoint_rows(rig, pairs)))


if __name__ == "__main__":
    run_main(main)
