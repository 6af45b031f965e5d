"""How the traffic mix changes: shifts on one path, and reroutes from one path to another."""
