"""What comes into the nodes: the sensors' topics, how they are found, and the queues in which messages wait."""
