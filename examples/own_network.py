"""Attach pqm to a whole Mininet network. Run it as root: python examples/own_network.py"""

import subprocess
from itertools import islice, pairwise

from sim.lab import attach_network, load_mininet

load_mininet()  # finds the system's Mininet from inside a virtual environment
from mininet.net import Mininet  # noqa: E402

net = Mininet(controller=None)
nodes = [net.addHost(name, ip=None) for name in ("client", "r1", "r2", "r3", "server")]
for n, (near, far) in enumerate(pairwise(nodes)):
    net.addLink(near, far, params1={"ip": f"198.18.{n}.1/24"}, params2={"ip": f"198.18.{n}.2/24"})
    near.cmd(f"ip route add 198.18.3.0/24 via 198.18.{n}.2")
    far.cmd(f"ip route add 198.18.0.0/24 via 198.18.{n}.1; sysctl net.ipv4.ip_forward=1")

# r2 loses 5% of what it forwards, while the client sends 2,000 packets a second.
net["r2"].cmd("nft 'add table lab; add chain lab loss { type filter hook forward priority 0; }'")
net["r2"].cmd("nft 'add rule lab loss meta l4proto udp numgen random mod 100 < 5 drop'")
SEND = """
import socket, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for number in range(240_000):
    out.sendto(b"%d" % number, ("198.18.3.2", 9000))
    time.sleep(0.02 if number % 40 == 0 else 0)
"""
traffic = net["client"].popen(["python3", "-c", SEND], stdout=subprocess.DEVNULL)

try:
    with attach_network(net) as monitor:  # it finds the routers, their links and their edges
        for verdict in islice(monitor.verdicts(), 60):
            print(verdict["verdict"], verdict["reason"])
            if verdict["verdict"] == "faulty":
                break
finally:
    traffic.kill()
    net.stop()
