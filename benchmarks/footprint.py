"""What the nodes cost as processes and composed: time until they are ready, memory, and CPU.

usage: python -m benchmarks.footprint RECORDING [--before CHECKOUT] [--turns N] [--duration S] [--rate R]

Each turn replays the recording in every way, with the dense mapper off. The nodes are ready when the player begins.
Memory is the peak of the summed proportional set size (PSS), the player's included. A library that several of the
processes map counts once, and in full even if an unrelated process maps it too. CPU is that of the nodes' processes
while the recording plays, with all their threads.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from plumb_vio.nodes.transport.executors import spin_for, spin_until
from plumb_vio.nodes.transport.runtime import ros_node

SAMPLE_S = 1.0
COLUMNS = ("ready after, s", "CPU until ready, s", "memory, MB", "cores at real time")


def children_of(pid: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(stat.parent.name))
    return found


def cpu_s(pids: list[int]) -> float:
    fields = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def memory_mb(pids: list[int]) -> float:
    anonymous_kb = 0
    mapped_kb: dict[tuple[str, ...], int] = defaultdict(int)  # by a file's device, inode and offset
    for pid in pids:
        for words in map(str.split, Path(f"/proc/{pid}/smaps").read_text().splitlines()):
            if not words[0].endswith(":"):
                mapping = tuple(words[2:5])
            elif words[0] == "Rss:":
                resident_kb = int(words[1])
            elif words[0] == "Anonymous:":
                anonymous_kb += int(words[1])
                mapped_kb[mapping] = max(mapped_kb[mapping], resident_kb - int(words[1]))
    return (anonymous_kb + sum(mapped_kb.values())) / 1024


def measure(node: Node, clocks_s: list[float], command: list[str], environment: dict[str, str]) -> list[float]:
    """`clocks_s` is filled with the recording's time as it plays."""
    clocks_s.clear()
    began_s = time.monotonic()
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as replay:
        spin_until(node, lambda: clocks_s or replay.poll() is not None)
        ready_s = time.monotonic() - began_s
        nodes = children_of(replay.pid)
        loading_s = cpu_s([replay.pid, *nodes])
        samples: list[tuple[float, float, float]] = []
        with suppress(OSError):  # a node has ended
            while len(samples) < 2 or samples[-1][0] > samples[-2][0]:
                samples.append((clocks_s[-1], cpu_s(nodes), memory_mb([replay.pid, *nodes])))
                spin_for(node, SAMPLE_S)
    spin_for(node, SAMPLE_S)
    played_s, used_s, megabytes = np.array(samples[:-2]).T
    return [ready_s, loading_s, megabytes.max(), np.ptp(used_s) / np.ptp(played_s)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording")
    parser.add_argument("--before", type=Path, metavar="CHECKOUT", help="another version, to take turns with")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--duration", default="20", help="seconds of the recording (default: 20)")
    parser.add_argument("--rate", default="1", help="lower it until no frame is dropped (default: 1)")
    args = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    ways: dict[str, tuple[list[str], dict[str, str]]] = {"separate": ([], {}), "composed": (["--composed"], {})}
    if args.before:
        ways["before"] = [], {"PYTHONPATH": str(args.before / "src")}
    results = defaultdict(list)
    with ros_node("benchmark") as node, tempfile.TemporaryDirectory() as folder:
        clocks_s: list[float] = []
        node.create_subscription(Clock, "/clock", lambda m: clocks_s.append(m.clock.sec + m.clock.nanosec / 1e9), 10)
        for turn in range(args.turns):
            for name, (options, variables) in ways.items():
                command = [sys.executable, "-m", "plumb_vio", "replay", args.recording, "--set=dense.enabled=false"]
                command += ["--out", f"{folder}/{name}{turn}", "--duration", args.duration, "--rate", args.rate]
                results[name].append(measure(node, clocks_s, command + options, os.environ | variables))
    print(f"| median of {args.turns} | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
    for name, rows in results.items():
        print(f"| {name} | {' | '.join(f'{value:.3g}' for value in np.median(rows, axis=0))} |")


if __name__ == "__main__":
    main()
