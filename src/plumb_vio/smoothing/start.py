"""Starting from nothing: the same window, with broad priors and no marginalization until it has settled."""

from dataclasses import replace

import numpy as np

from plumb_vio.geometry.rotations import invert, pose
from plumb_vio.records import Array, Features, State
from plumb_vio.smoothing.priors import GaugePrior, VectorPrior
from plumb_vio.smoothing.variables import EXTRINSIC, MOTION, POSE
from plumb_vio.smoothing.window import Fit, Window

MOTION_SIGMAS = np.repeat([3.0, 0.15, 0.1], 3)  # velocity, accelerometer bias, gyro bias
TILT_SIGMA = 0.12  # rad; how far acceleration may turn the specific force from the vertical
SHORTEST_S = 0.55
LONGEST_S = 2.3
AT_REST = 0.003  # rad of parallax
GOOD_SCALE = 0.04


def open_window(window: Window, stamp_ns: int, force: Array, features: Features, last: State | None) -> State:
    """Give an empty window its first keyframe: at rest, upright by the specific force, with any biases known."""
    biases = np.zeros(6) if last is None else np.concatenate((last.accel_bias, last.gyro_bias))
    up = force / max(float(np.linalg.norm(force)), 1e-9) if force.any() else np.array([0.0, 0.0, 1.0])
    side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    side /= np.linalg.norm(side)
    world_T_body = pose(np.array([np.cross(side, up), side, up]), np.zeros(3))
    covariance = np.diag(np.concatenate((np.zeros(6), MOTION_SIGMAS**2)))
    state = State(stamp_ns, world_T_body, np.zeros(3), biases[:3], biases[3:], np.zeros(3), covariance)
    window.add(state, features)
    window.factors += [
        GaugePrior(((POSE, 0),), world_T_body, TILT_SIGMA),
        VectorPrior(((MOTION, 0),), window.values[MOTION, 0], MOTION_SIGMAS),
    ]
    return state


def has_settled(window: Window, fit: Fit) -> bool:
    scene = window.scene
    elapsed_s = (scene.views[-1].stamp_ns - scene.views[0].stamp_ns) * 1e-9
    if elapsed_s < SHORTEST_S:
        return False
    if not scene.is_mono or elapsed_s > LONGEST_S:
        return True
    return scene.parallax(scene.mounts().cameras(window.values)) < AT_REST or fit.scale_sigma < GOOD_SCALE


def fix_world(window: Window, near: Array | None) -> None:
    """Shift and turn the world so that the newest pose is at `near`, or at the origin looking along x."""
    newest = window.scene.views[-1].pose
    world_T_body = window.values[newest]
    if near is None:
        camera = world_T_body @ window.values[EXTRINSIC]
        ahead = camera[:2, 2] if abs(camera[2, 2]) < 0.9 else camera[:2, 1] * np.sign(camera[2, 2])
        yaw = -np.arctan2(ahead[1], ahead[0])
    else:
        turn = (near @ invert(world_T_body))[:2, :2]
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    rotation = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
    new_T_old = pose(rotation, (0.0 if near is None else near[:3, 3]) - rotation @ world_T_body[:3, 3])
    for key, value in window.values.items():
        if key[0] == POSE:
            window.values[key] = new_T_old @ value
        elif key[0] == MOTION:
            window.values[key] = np.concatenate((rotation @ value[:3], value[3:]))
    window.origin = window.values[newest][:3, 3]
    window.factors = [
        replace(factor, keys=(newest,), world_T_body=window.values[newest])
        if isinstance(factor, GaugePrior)
        else factor
        for factor in window.factors
    ]
