"""Attach pqm to Mininet's tree of switches. Run it as root: python examples/own_tree.py"""

import subprocess
from itertools import islice

from sim.lab import attach_network, load_mininet

load_mininet()  # finds the system's Mininet from inside a virtual environment
from mininet.net import Mininet  # noqa: E402
from mininet.nodelib import LinuxBridge  # noqa: E402
from mininet.topolib import TreeTopo  # noqa: E402

# s1 joins s2, which has h1 and h2, to s3, which has h3 and h4. LinuxBridge needs bridge-utils.
tree = TreeTopo(depth=2, fanout=2)
net = Mininet(tree, switch=LinuxBridge, controller=None, ipBase="198.18.0.0/24")
net.start()

# s1 loses 5% of what comes from s2, while h1 pings h4 500 times a second.
s1 = net["s1"]
s1.cmd(
    "nft 'add table bridge lab; add chain bridge lab f { type filter hook forward priority 0; }'"
)
s1.cmd("nft 'add rule bridge lab f iifname s1-eth1 numgen random mod 100 < 5 drop'")
ping = ["ping", "-q", "-i", "0.002", "-w", "120", net["h4"].IP()]
traffic = net["h1"].popen(ping, stdout=subprocess.DEVNULL)

try:
    with attach_network(net) as monitor:  # each switch is a node, and its ports to hosts are edges
        for verdict in islice(monitor.verdicts(), 60):
            print(verdict["verdict"], verdict["reason"])
            if verdict["verdict"] == "faulty":
                break
finally:
    traffic.kill()
    s1.cmd("nft delete table bridge lab")
    net.stop()
