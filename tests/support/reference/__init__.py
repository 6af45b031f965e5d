"""The C parser in plain Python: slow, readable, and the oracle that its tests compare it with."""
