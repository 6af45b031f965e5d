"""Joining a network with a token, finding cables, and following the controller's configs."""
