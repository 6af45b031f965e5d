"""Capturing frames."""
