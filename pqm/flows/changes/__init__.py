"""How the traffic mix moves: shifts and reroutes."""
