"""Starting, restarting and ending the nodes, under `ros2 launch` or under `live` and `replay`."""
