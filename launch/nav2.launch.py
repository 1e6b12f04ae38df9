"""Nav2's navigation servers, held back until Plumb VIO is ready. List the arguments with --show-args."""

from plumb_vio.nodes.launch import nav2


def generate_launch_description():
    return nav2.description()
