"""Benchmarks of a whole network."""
