"""The network's map, pages and API routes."""
