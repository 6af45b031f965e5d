"""Inviting machines, sending them their configs, and accepting the cables that they find."""
