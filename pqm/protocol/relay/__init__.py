"""The relay: how onions and clock markers travel between neighbouring agents, over UDP."""
