"""Finds the firewall rule behind a drop, from a sample of packets that nftables traces."""
