"""The nodes, for any rig whose driver is running. List the arguments with --show-args."""

from plumb_vio.nodes import launching


def generate_launch_description():
    return launching.vio()
