"""Showing a comparison."""
