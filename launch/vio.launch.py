"""The nodes, for any rig whose driver is running. List the arguments with --show-args."""

from plumb_vio.nodes.launch import descriptions


def generate_launch_description():
    return descriptions.vio()
