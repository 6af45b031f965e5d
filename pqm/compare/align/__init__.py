"""Deciding which packets of two captures can be compared."""
