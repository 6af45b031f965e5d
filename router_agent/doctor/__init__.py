"""`pqm-agent doctor`."""
