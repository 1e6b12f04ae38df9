"""The ROS 2 graph: each node wraps one stage, and only converts, queues and publishes. Start at `launch/graph.py`."""
