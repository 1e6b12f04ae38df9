"""Runs of the smoother on simulated feature tracks, without images."""

from dataclasses import dataclass, field

import numpy as np

from plumb_vio.evaluation.accuracy import score_trajectory
from plumb_vio.inertial.preintegrator import Preintegrator
from plumb_vio.recordings.trajectory import Trajectory
from plumb_vio.records import WheelSamples
from plumb_vio.settings.loading import load_settings
from plumb_vio.simulation.features import FeatureStream, TrackModel
from plumb_vio.simulation.scenario import Scenario
from plumb_vio.simulation.world import Simulation
from plumb_vio.smoothing.smoother import Smoother


def simulate(path=None, model=None, **scenario):
    """A simulation and its stream. `path(times)` gives offsets (n, 3) and yaw, pitch, roll (n, 3) from the start."""
    simulation = Simulation(Scenario(**scenario))
    if path is not None:
        motion = simulation.motion
        origin, angles = motion._path(np.zeros(1))
        motion._path = lambda times: (origin + path(times)[0], angles * [1, 0, 0] + path(times)[1])
        motion._measure(simulation.scenario, simulation.rig)
        simulation.imu = motion.imu
    return simulation, list(FeatureStream(simulation, model or TrackModel(points=80, sigma_px=0.3)))


@dataclass
class Run:
    simulation: Simulation
    smoother: Smoother
    states: list = field(default_factory=list)
    keyframes: list = field(default_factory=list)
    codes: set = field(default_factory=set)
    messages: list = field(default_factory=list)

    @property
    def window(self):
        return self.smoother._track.window

    @property
    def times_s(self):
        return (np.array([state.stamp_ns for state in self.states]) - self.simulation.exposure_stamps_ns[0]) * 1e-9

    @property
    def positions(self):
        return np.array([state.world_T_body[:3, 3] for state in self.states])

    @property
    def accuracy(self):
        stamps_ns = np.array([state.stamp_ns for state in self.states])
        estimate = Trajectory(stamps_ns, np.array([state.world_T_body for state in self.states]))
        return score_trajectory(estimate, self.simulation.truth)

    def errors(self):
        """Errors of position, with the truth moved to share the first state's position and heading."""
        truth = np.array([s.world_T_body for s in self.simulation.states(np.array([s.stamp_ns for s in self.states]))])
        turn = self.states[0].world_T_body[:3, :3] @ truth[0, :3, :3].T
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
        rotation = np.array([[np.cos(yaw), -np.sin(yaw), 0], [np.sin(yaw), np.cos(yaw), 0], [0, 0, 1]])
        return self.positions - self.positions[0] - (truth[:, :3, 3] - truth[0, :3, 3]) @ rotation.T

    def sigmas(self):
        return np.sqrt([state.covariance.diagonal()[3:6] for state in self.states])


def run(simulated, *overrides, rig=None, spoil=None, after=None, wheels=None):
    """`spoil(time, samples, features)` may change the input; `after(time, run)` is called on each frame."""
    simulation, stream = simulated
    rig, settings = rig or simulation.rig, load_settings(None, list(overrides))
    preintegrator, result = Preintegrator(rig, settings), Run(simulation, Smoother(rig, settings))
    inputs = []
    for samples, features, _ in stream:
        time_s = (features.stamp_ns - simulation.frame_stamps_ns[0]) * 1e-9
        inputs.append((time_s, *(spoil(time_s, samples, features) if spoil else (samples, features))))
    fed = 0
    last_ns = 0
    for index, (time_s, _, features) in enumerate(inputs):
        while fed <= index or (fed < len(inputs) and not result.smoother.ready(features.stamp_ns)):
            if rig.has_imu:
                result.smoother.add_increments(preintegrator.add(inputs[fed][1]))
            fed += 1
        if wheels is not None:
            due = (wheels.stamps_ns > last_ns) & (wheels.stamps_ns <= features.stamp_ns)
            parts = wheels.stamps_ns[due], wheels.speeds[due], wheels.yaw_rates[due]
            result.smoother.add_wheels(WheelSamples(*parts, wheels.body_T_base))
            last_ns = features.stamp_ns
        state, keyframe = result.smoother.update(features)
        result.states += [state] if state else []
        result.keyframes += [keyframe] if keyframe else []
        faults = preintegrator.faults.drain() + result.smoother.faults.drain()
        result.codes |= {fault.code for fault in faults}
        result.messages += [fault.message for fault in faults]
        if after:
            after(time_s, result)
    return result
