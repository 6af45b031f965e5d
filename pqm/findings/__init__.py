"""Patterns of loss that a share of lost packets cannot show, for capture files and live alike."""
