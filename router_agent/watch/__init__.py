"""`pqm-agent watch`: one machine as a network of one node, with its own judge."""
