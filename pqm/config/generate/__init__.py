"""From one description to the configs and keys of every node."""
