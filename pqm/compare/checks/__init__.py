"""Whether the captures, and not the network, account for a difference."""
