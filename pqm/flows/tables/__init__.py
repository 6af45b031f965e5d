"""Multiple hash tables."""
