"""Watching a whole network by conservation: what enters a wire or a router must leave it."""
