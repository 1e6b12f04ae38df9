"""A RealSense D435i's driver, the nodes and optionally RViz. List the arguments with --show-args."""

from plumb_vio.nodes.launch import descriptions


def generate_launch_description():
    return descriptions.d435i()
