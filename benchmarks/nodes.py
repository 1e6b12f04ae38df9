"""The nodes on a rendered D435i: 848x480 stereo at 30 Hz and a 200 Hz IMU, from the stand-in driver.

usage: python -m benchmarks.nodes [--minutes M] [--motion drive] [--dense] [--composed] [--viewer]
       [--every N] [--rate R]

One closed path is repeated for as long as asked. CPU is each process's own, DDS threads included. Latency runs from
just before the driver publishes an image until an outside subscriber has its pose. Run it on a quiet machine.
"""

import argparse
import math
import os
import struct
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from nav_msgs import msg as nav
from rclpy.node import Node
from sensor_msgs.msg import Image, PointCloud2
from visualization_msgs.msg import MarkerArray

from benchmarks.cases import add_flaw_options, chosen_flaws
from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.nodes.launch.graph import DENSE, NAMESPACE, NODES
from plumb_vio.nodes.launch.processes import Children, running_nodes
from plumb_vio.nodes.playback.driver import StandIn
from plumb_vio.nodes.playback.player import Pace
from plumb_vio.nodes.stand_in import as_driver
from plumb_vio.nodes.transport import channels
from plumb_vio.nodes.transport.executors import spin_for
from plumb_vio.nodes.transport.runtime import ros_node, stamp_of
from plumb_vio.recordings import open_recording
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import Frame, ImuSamples
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.storage import cached_recording
from plumb_vio.simulation.world import Simulation

SPARE_S = 300.0  # of input, for the nodes to start on
SETTLE_S = 2.0  # after the first pose and the last node's start, before measuring
SAME_FRAME_NS = 16_000_000  # a pose's stamp follows the estimated time offset
_RESIDENT_PAGES = 1  # in /proc/PID/statm
_CPU_TICKS = slice(13, 15)  # in /proc/PID/stat: user and system time
DISPLAYS = {
    **dict.fromkeys(("mesh", "planes", "lines"), MarkerArray),
    **{"path": nav.Path, "points": PointCloud2, "tracks_image": Image},
    **{"dense_map": PointCloud2, "occupancy": nav.OccupancyGrid},
}


@dataclass
class Period:
    began_s: float
    cpu_s: dict[str, float]
    frames: int = 0
    latencies_ms: list[float] = field(default_factory=list)
    ages_ms: list[float] = field(default_factory=list)


class Watcher:
    def __init__(self, node: Node, children: Children, is_viewer: bool) -> None:
        self._pids = {"+".join(group): process.pid for group, process in children.processes.items()}
        self._began_s = time.monotonic()
        self.ready_s: dict[str, float] = {}
        self.faults: dict[str, str] = {}
        self.poses: list[tuple[int, list[float]]] = []
        self.unanswered: set[int] = set()  # IMU samples that have no odometry yet
        self.period = Period(self._began_s, self._cpu_s())
        self._frames: deque[tuple[int, float]] = deque(maxlen=100)
        self._samples: deque[tuple[int, float]] = deque(maxlen=1000)
        channels.REPORTS.listen(node, self._on_report)
        node.create_subscription(nav.Odometry, "visual_odometry", self._on_pose, 100)
        node.create_subscription(nav.Odometry, "odometry", self._on_odometry, 1000, raw=True)
        for topic, kind in DISPLAYS.items() if is_viewer else ():
            node.create_subscription(kind, topic, lambda _: None, 5, raw=True)

    def note(self, stamp_ns: int, is_frame: bool) -> None:
        (self._frames if is_frame else self._samples).append((stamp_ns, time.monotonic()))
        self.period.frames += is_frame
        if not is_frame:
            self.unanswered.add(stamp_ns)

    def begin_period(self) -> None:
        self.period = Period(time.monotonic(), self._cpu_s())

    def row(self, minute: float) -> str:
        period = self.period
        seconds = time.monotonic() - self.period.began_s
        cores = [(now - period.cpu_s[name]) / seconds for name, now in self._cpu_s().items()]
        megabytes = [
            int(_proc(pid, "statm")[_RESIDENT_PAGES]) * os.sysconf("SC_PAGE_SIZE") / 1e6 for pid in self._pids.values()
        ]
        cells = [
            f"{minute:.1f}",
            str(period.frames),
            " / ".join(f"{ms:.1f}" for ms in np.percentile(period.latencies_ms or [np.nan], (50, 95, 99))),
            f"{np.percentile(period.ages_ms or [np.nan], 95):.1f}",
            " + ".join(f"{each:.2f}" for each in cores) + f" = {sum(cores):.2f}",
            ", ".join(f"{each:.0f}" for each in megabytes),
        ]
        return f"| {' | '.join(cells)} |"

    def _cpu_s(self) -> dict[str, float]:
        ticks = {name: _proc(pid, "stat")[_CPU_TICKS] for name, pid in self._pids.items()}
        return {name: sum(map(int, pair)) / os.sysconf("SC_CLK_TCK") for name, pair in ticks.items()}

    def _on_report(self, report: channels.Report) -> None:
        if report.is_ready:
            self.ready_s.setdefault(report.node, time.monotonic() - self._began_s)
        self.faults |= {fault.code: fault.message for fault in report.faults}

    def _on_pose(self, message: nav.Odometry) -> None:
        stamp_ns = stamp_of(message)
        p = message.pose.pose.position
        q = message.pose.pose.orientation
        self.poses.append((stamp_ns, [p.x, p.y, p.z, q.x, q.y, q.z, q.w]))
        _add_delay(self.period.latencies_ms, self._frames, stamp_ns, SAME_FRAME_NS)

    def _on_odometry(self, serialized: bytes) -> None:
        """Only the stamp is read, which leaves the cores to the nodes."""
        seconds, nanoseconds = struct.unpack_from("<iI", serialized, 4)
        self.unanswered.discard(stamp_ns := seconds * 10**9 + nanoseconds)
        _add_delay(self.period.ages_ms, self._samples, stamp_ns, 0)


def _proc(pid: int, name: str) -> list[str]:
    return Path(f"/proc/{pid}/{name}").read_text().split()


def _add_delay(delays_ms: list[float], sent: deque[tuple[int, float]], stamp_ns: int, tolerance_ns: int) -> None:
    sent_s = next((when for own_ns, when in reversed(sent) if abs(own_ns - stamp_ns) <= tolerance_ns), None)
    if sent_s is not None:
        delays_ms.append(1e3 * (time.monotonic() - sent_s))


def repeated(simulation: Simulation, every: int) -> Iterator[ImuSamples | Frame]:
    """One lap's images are held in memory, so that decoding them takes no core from the nodes."""
    scenario = simulation.scenario
    recording = open_recording(cached_recording(replace(scenario, laps=30)), duration_s=scenario.lap_s)
    lap = [item for item in recording.stream() if isinstance(item, Frame)]
    stamps_ns = simulation.frame_stamps_ns.tolist()
    return (
        item
        for index, (stamp_ns, samples) in enumerate(zip(stamps_ns, simulation.imu_batches(), strict=False))
        for item in (replace(lap[index % len(lap)], stamp_ns=stamp_ns), samples)
        if index % every == 0 or item is samples
    )


def measure(simulation: Simulation, seconds: float, periods: int, args: argparse.Namespace) -> None:
    stream = repeated(simulation, args.every)
    names = [name for name in NODES if args.dense or name != DENSE.name]
    with (
        running_nodes({}, names, ["--replayed"], is_composed=args.composed) as children,
        ros_node("benchmark", is_bulky=True, namespace=NAMESPACE) as node,
    ):
        driver = StandIn(node, simulation.rig)
        watcher = Watcher(node, children, args.viewer)
        pace = Pace(args.rate)
        messages: Iterator[Any] = as_driver(stream, 0)
        due_ns, upcoming = next(messages)

        def play(for_s: float) -> None:
            """So much of the recording, however long that takes; it ends just before a frame."""
            nonlocal due_ns, upcoming
            end_ns = due_ns + for_s * 1e9
            while due_ns < end_ns or not isinstance(upcoming, Frame):
                spin_for(node, pace.wait_s(due_ns))
                watcher.note(upcoming.stamp_ns, isinstance(upcoming, Frame))
                driver.send(upcoming)
                due_ns, upcoming = next(messages)
            children.check()

        while not watcher.poses or set(names) - set(watcher.ready_s):
            play(0.1)
        play(SETTLE_S)
        print("Ready after: " + ", ".join(f"{name} {watcher.ready_s[name]:.1f} s" for name in names))
        print(f"\nCores and memory are of {', '.join(map('+'.join, children.processes))}.\n")
        print("| minute | frames | latency 50 / 95 / 99%, ms | IMU odometry 95%, ms | cores | memory, MB |")
        print("|---|---|---|---|---|---|")
        watcher.faults.clear()
        first_ns = upcoming.stamp_ns - SAME_FRAME_NS
        frames = 0
        for period in range(1, periods + 1):
            watcher.begin_period()
            play(seconds / periods)
            print(watcher.row(period * seconds / periods / 60.0), flush=True)
            frames += watcher.period.frames
        last_ns = upcoming.stamp_ns - SAME_FRAME_NS
        play(1.0)
    stamps_ns, rows = map(np.array, zip(*[each for each in watcher.poses if first_ns < each[0] < last_ns], strict=True))
    error = score_trajectory(Trajectory.from_rows(stamps_ns, rows), simulation.truth)
    print(
        f"\n{frames - len(stamps_ns)} of {frames} frames dropped. ATE {error.ate_m:.3f} m over {error.length_m:.0f} m."
    )
    print(f"{sum(first_ns < stamp_ns < last_ns for stamp_ns in watcher.unanswered)} IMU samples had no odometry.")
    for code, message in watcher.faults.items():
        print(f"[{code}] {message}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=1.0, help="how long to measure (default: 1)")
    parser.add_argument("--motion", choices=("walk", "drive"), default="walk")
    parser.add_argument("--lap", type=float, default=20.0, help="seconds that the closed path takes (default: 20)")
    parser.add_argument("--dense", action="store_true", help="add depth and the dense mapper")
    parser.add_argument("--composed", action="store_true", help="run the nodes in one process")
    parser.add_argument("--viewer", action="store_true", help="subscribe to all that RViz shows")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="send every Nth frame; 2 is USB 2's 15 Hz")
    parser.add_argument("--rate", type=float, default=1.0, help="recorded seconds a second (default: 1)")
    add_flaw_options(parser)
    args = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    seconds = 60.0 * args.minutes
    laps = math.ceil((seconds + SPARE_S) / args.lap)
    scenario = Scenario(args.motion, rig="d435i", duration_s=args.lap, laps=laps, time_shift_s=0.01, depth=args.dense)
    measure(Simulation(chosen_flaws(args).added_to(scenario)), seconds, int(np.clip(round(args.minutes), 1, 12)), args)


if __name__ == "__main__":
    main()
