"""Path-quality monitoring: the library behind the `pqm` commands."""

__version__ = "0.3.0"
