"""A recording, given as bag:=PATH, played into the nodes. List the arguments with --show-args."""

from plumb_vio.nodes.launch import descriptions


def generate_launch_description():
    return descriptions.euroc()
