"""Multiple hash tables, and what they tell of flows: whose packets were lost, and what moved."""

from pqm.flows.tables.difference import DifferenceTable, Peeled
from pqm.flows.tables.dimension import Dimensions
from pqm.flows.tables.multiple_hash import MultipleHashTable

__all__ = ["DifferenceTable", "Dimensions", "MultipleHashTable", "Peeled"]
