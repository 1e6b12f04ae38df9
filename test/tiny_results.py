"""Made-up results of a run, for the tests of its files."""

import numpy as np

from plumb_vio.mapping.dense.surfels import Surfels
from plumb_vio.recordings import Recording
from plumb_vio.records import Keyframe, Planes, State
from plumb_vio.structure.shapes import Landmarks, Mesh
from tiny_recordings import RIG, START_NS, tiny_truth

TRUTH = tiny_truth()
CORNERS = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
MESH = Mesh(CORNERS, np.array([[0, 1, 2], [0, 3, 1]]), np.array([4, -1]))
PLANES = Planes(0, np.array([4]), np.array([[0.0, 0, 1, 0]]), np.array([[0.3, 0.3, 0]]), np.array([0.5]), None, None)
LANDMARKS = Landmarks(CORNERS[:1], CORNERS.reshape(2, 2, 3))
SURFELS = Surfels(CORNERS, np.tile([0.0, 0, 1], (4, 1)), np.tile(np.uint8([200, 10, 30]), (4, 1)), np.full(4, 0.1))
RECORDING = Recording("flight", RIG, 10, START_NS, list, TRUTH)


def state(index):
    return State(int(TRUTH.stamps_ns[index]), TRUTH.world_T_body[index], *np.zeros((4, 3)), np.eye(15))


def keyframe(moves):
    """Revises the poses of these indices, by moving each."""
    poses = np.array([move @ TRUTH.world_T_body[index] for index, move in moves.items()])
    stamps_ns = TRUTH.stamps_ns[list(moves)]
    return Keyframe(stamps_ns[-1], np.eye(4), True, *[None] * 4, stamps_ns, poses, RIG.body_T_cameras[0], 0.0)


def fill(collector):
    for index in range(10):
        collector.add_frame(int(TRUTH.stamps_ns[index]))
        if index >= 2:
            collector.add_state(state(index))
    collector.add_map(MESH, PLANES, LANDMARKS)
    collector.add_cpu({"tracker": 0.05})
