"""What passes between the nodes, and the ROS 2 runtime that carries it."""
