"""A network's checks: which tallies each one adds up, and what it makes of them."""
