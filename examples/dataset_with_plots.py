"""Runs a recording, and plots the path from above and the uncertainty over time.

python examples/dataset_with_plots.py RECORDING PLOT.png
"""

import sys

import matplotlib.pyplot as plt

import plumb_vio

result = plumb_vio.run(sys.argv[1])
print(result, result.summary["accuracy"].get("trajectory", "There is no truth to score against."))

figure, (from_above, over_time) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
from_above.scatter(*result.landmarks.points[:, :2].T, s=1, color="lightgrey", label="landmarks")
from_above.plot(*result.odometry.positions[:, :2].T, label="odometry")
from_above.plot(*result.trajectory.positions[:, :2].T, label="final trajectory")
from_above.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
from_above.legend()

seconds = (result.states["stamp_ns"] - result.states["stamp_ns"][0]) / 1e9
for axis in "xyz":
    over_time.plot(seconds, result.states[f"sigma_{axis}"], label=axis)
over_time.set(xlabel="time (s)", ylabel="standard deviation of the position (m)")
over_time.legend()
figure.savefig(sys.argv[2])
