"""The dense map in a rendered room: its error around a loop, its speed, and what it costs as it grows."""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from benchmarks.cases import add_flaw_options, chosen_flaws
from benchmarks.entry import run_main
from benchmarks.tables import markdown
from plumb_vio.evaluation.accuracy import align
from plumb_vio.evaluation.interpolation import poses_at
from plumb_vio.files import atomic_write
from plumb_vio.geometry.rotations import exp, pose
from plumb_vio.mapping.dense.clouds import CONFIDENCE, CONFIRMED_END, END, START, Clouds
from plumb_vio.mapping.dense.mapper import DenseMapper
from plumb_vio.mapping.dense.superpixels import COLOUR, NORMAL, POSITION, RADIUS
from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.mapping.dense.warm_up import show, warm_up
from plumb_vio.outputs.poses import PoseLog
from plumb_vio.pipeline import Pipeline
from plumb_vio.recordings import open_recording
from plumb_vio.records import Array, Correction, Frame
from plumb_vio.settings import Settings
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import cached_recording
from plumb_vio.simulation.world import Simulation

ROOM = Scenario("loop", rig="vga", stereo=False, depth=True, duration_s=20, laps=2)
KEYFRAME_EVERY = 8


class Room:
    """One lap of frames with their true poses."""

    def __init__(self, scenario: Scenario) -> None:
        self.simulation = Simulation(scenario)
        self.folder = cached_recording(scenario)
        self.rig = self.simulation.rig
        stream = open_recording(self.folder, duration_s=scenario.lap_s).stream()
        self.frames = [message for message in stream if isinstance(message, Frame)]
        self.poses = np.array([self.simulation.world_T_camera(frame.stamp_ns) for frame in self.frames])
        warm_up(self.rig, Settings())

    def show(self, mapper: DenseMapper, ticks: range, world_T_room: Array) -> Array:
        """The CPU of each frame, in ms. A tick is a thirtieth of a second, and each may have its own `world_T_room`."""
        offsets = np.broadcast_to(world_T_room, (len(ticks), 4, 4))
        started = [time.process_time()]
        for count, tick in enumerate(ticks):
            frame = self.frames[tick % len(self.frames)]
            world_T_camera = self.poses[tick % len(self.frames)]
            show(mapper, frame, stamp_of(tick), offsets[count] @ world_T_camera, count % KEYFRAME_EVERY == 0)
            started.append(time.process_time())
        return 1e3 * np.diff(started)

    def score(self, surfels: Surfels, room_T_map: Array | None = None) -> list[object]:
        """How many, their mean and 95th percentile distance in mm, and the share of the seen surfaces near one."""
        room_T_map = np.eye(4) if room_T_map is None else room_T_map
        positions = surfels.positions @ room_T_map[:3, :3].T + room_T_map[:3, 3]
        errors_mm = 1e3 * self.simulation.surfaces.distances(positions[::5]).min(axis=1)
        seen = np.vstack(list(self._seen_points()))
        covered = float(np.mean(cKDTree(positions).query(seen)[0] < 0.05))
        return [len(surfels), errors_mm.mean(), np.percentile(errors_mm, 95), covered]

    def _seen_points(self) -> Iterator[Array]:
        camera = self.rig.cameras[0]
        rays = camera.rays(np.mgrid[10 : camera.width : 20, 10 : camera.height : 20].reshape(2, -1).T)
        for world_T_camera in self.poses[::10]:
            points = self.simulation.points_along(world_T_camera, rays)
            yield points[(points - world_T_camera[:3, 3]) @ world_T_camera[:3, 2] < Settings().dense.max_depth_m]


def stamp_of(tick: int) -> int:
    return tick * 10**9 // 30


def drift(laps: float) -> Array:
    """Each lap, 21 cm and 3 degrees: far more than the odometry's."""
    return pose(exp(laps * np.radians([0.0, 0.0, 3.0])), laps * np.array([0.15, -0.12, 0.08]))


def around_a_loop(room: Room) -> str:
    lap = len(room.frames)
    mapper = DenseMapper(room.rig, Settings())
    cpu_ms = room.show(mapper, range(lap), np.eye(4))
    rows = [["true, 1 lap", 0, *room.score(mapper.surfels())]]
    mapper = DenseMapper(room.rig, Settings())
    ticks = range(lap * 5 // 4)
    drifts = np.array([drift(tick / lap) for tick in ticks])
    room.show(mapper, ticks, drifts)
    rows.append(["drifting, 1.25 laps", 0, *room.score(mapper.surfels())])
    mapper.correct(Correction(np.array([stamp_of(tick) for tick in ticks]), np.linalg.inv(drifts), loops=1))
    rows.append(["the same, corrected", 1, *room.score(mapper.surfels())])
    for name, use_imu in ("estimated", True), ("estimated without the IMU", False):
        rows += [[f"{name}, {when}", *score] for when, score in estimated(room, use_imu)]
    speed = f"Fusion: {cpu_ms.mean():.1f} ms a frame ({1e3 / cpu_ms.mean():.0f} Hz), {cpu_ms.max():.1f} at most.\n"
    return markdown(["poses", "loops", "surfels", "mean error mm", "95% mm", "coverage"], rows) + "\n" + speed


def estimated(room: Room, use_imu: bool) -> Iterator[tuple[str, list[object]]]:
    """The whole pipeline's map, laid on the room by its path alone: before the lap closes, and at the end."""
    recording = open_recording(room.folder, duration_s=1.25 * ROOM.lap_s, use_imu=use_imu)
    pipeline = Pipeline(recording.rig, Settings())
    log = PoseLog()

    def score() -> list[object]:
        assert pipeline.dense_mapper and pipeline.loop_closer and recording.truth
        log.add_correction(correction := pipeline.loop_closer.correction())
        path = log.trajectory()
        room_T_map, _ = align(path.world_T_body[:, :3, 3], poses_at(recording.truth, path.stamps_ns)[:, :3, 3])
        return [correction.loops, *room.score(pipeline.dense_mapper.surfels(), room_T_map)]

    for step in (step for message in recording.stream() for step in pipeline.add(message)):
        if step.state:
            log.add_state(step.state)
        if step.keyframe:
            log.add_keyframe(step.keyframe)
        if step.state and len(log) == 0.8 * len(room.frames):
            yield "0.8 laps", score()
    pipeline.finish()
    yield "1.25 laps", score()


def merge_in_numpy(clouds: Clouds) -> Surfels:
    parts = []
    for span, map_T_body in zip(clouds.spans, clouds.hosts.map_T_bodies.astype(np.float32), strict=True):
        rows = clouds.table[span[START] : span[CONFIRMED_END]]
        rotation = map_T_body[:3, :3].T
        positions = rows[:, POSITION : POSITION + 3] @ rotation + map_T_body[:3, 3]
        colours = (rows[:, COLOUR : COLOUR + 3] + 0.5).astype(np.uint8)
        parts.append((positions, rows[:, NORMAL : NORMAL + 3] @ rotation, colours, rows[:, RADIUS]))
    return Surfels(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def random_clouds(keyframes: int, size: int) -> Clouds:
    clouds = Clouds()
    generator = np.random.default_rng(0)
    for keyframe in range(keyframes):
        clouds.begin(keyframe, pose(exp(generator.normal(size=3)), generator.normal(size=3)))
        clouds.reserve(size)
        clouds.spans[-1, END] += size
        rows = clouds.table[clouds.spans[-1, START] : clouds.spans[-1, END]]
        rows[:] = generator.uniform(0.0, 5.0, rows.shape)
        rows[:, CONFIDENCE] = 2.0
        clouds.compact(np.array([keyframe]))
    return clouds


def best_ms(work: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.process_time) -> float:
    times = []
    for _ in range(rounds):
        started = clock()
        work()
        times.append(clock() - started)
    return 1e3 * min(times)


def merging() -> str:
    clouds = random_clouds(165, 4800)  # a surfel for every superpixel of a 640x480 image
    ways = {
        "NumPy": lambda: merge_in_numpy(clouds),
        "kernel, one thread": lambda: clouds.merged(threads=1),
        "kernel, threaded": clouds.merged,
    }
    times_ms = {name: best_ms(way, 300, time.perf_counter) for name, way in ways.items()}
    rows = [[name, time_ms, times_ms["NumPy"] / time_ms] for name, time_ms in times_ms.items()]
    return markdown([f"merging 165 keyframes, {len(clouds)} surfels", "ms", "times as fast"], rows)


def growth(room: Room, laps: int, spacing_m: float) -> str:
    """Each lap is a little off, as odometry would be, and takes another third of the frames."""
    lap = len(room.frames)
    generator = np.random.default_rng(0)
    rows = []
    tracemalloc.start()
    mapper = DenseMapper(room.rig, Settings())
    for done in range(1, laps + 1):
        place = spacing_m * np.array([*divmod(done - 1, 5), 0.0]) + generator.normal(0.0, 0.005, 3)
        world_T_room = pose(exp(generator.normal(0.0, 0.001, 3)), place)
        cpu_ms = room.show(mapper, range((done - 1) * lap + done % 3, done * lap, 3), world_T_room)
        if done in (1, 2, laps // 4, laps // 2, laps):
            megabytes = tracemalloc.get_traced_memory()[0] / 1e6
            asked = (mapper.surfels, lambda: mapper.occupancy().grid(), mapper.occupancy().bt)
            rows.append([done, len(mapper.surfels()), megabytes, cpu_ms.mean(), *(best_ms(each, 2) for each in asked)])
    tracemalloc.stop()
    header = ["rooms" if spacing_m else "laps of one room", "surfels", "MB", "ms a frame"]
    return markdown([*header, "ms for surfels", "for the grid", "for the OctoMap"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/dense"), help="for results.md")
    parser.add_argument("--laps", type=int, default=20, help="of one room, and rooms (default: %(default)s)")
    add_flaw_options(parser)
    args = parser.parse_args()
    room = Room(chosen_flaws(args).added_to(ROOM))
    text = "\n".join([around_a_loop(room), merging(), growth(room, args.laps, 0.0), growth(room, args.laps, 12.0)])
    print(text, end="")
    atomic_write(args.out / "results.md", text)


if __name__ == "__main__":
    run_main(main)
