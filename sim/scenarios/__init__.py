"""What to simulate: topologies, traffic and faults, and how a file describes them."""
