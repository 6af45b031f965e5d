"""The `mininet` back end: Linux routers in network namespaces, and faults made by the kernel."""

from sim.lab.attaching import attach, attach_network
from sim.lab.loader import load_mininet

__all__ = ["attach", "attach_network", "load_mininet"]
