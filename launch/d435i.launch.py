"""A RealSense D435i's driver, the nodes and optionally RViz. List the arguments with --show-args."""

from plumb_vio.nodes import launching


def generate_launch_description():
    return launching.d435i()
