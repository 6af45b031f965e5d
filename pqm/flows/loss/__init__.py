"""Whose packets a link lost."""
