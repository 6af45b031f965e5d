"""Signatures of traffic, indexed by their bands: where it went, and where else it was seen."""
