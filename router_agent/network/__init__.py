"""This node's part in watching a whole network."""
