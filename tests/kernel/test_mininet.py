"""A user's Mininet of Open vSwitch, whose switches all share one datapath in the kernel."""

import subprocess
import time
from itertools import islice

from sim.lab import attach_network, load_mininet
from tests.kernel.programs import ForkingSupervisor, open_vswitch


def test_the_switch_whose_rule_drops_packets_is_named(monkeypatch):
    monkeypatch.setattr("sim.lab.attaching.Supervisor", ForkingSupervisor)
    load_mininet()
    from mininet.net import Mininet
    from mininet.node import OVSBridge
    from mininet.topolib import TreeTopo

    with open_vswitch():
        net = Mininet(TreeTopo(2, 2), switch=OVSBridge, controller=None, ipBase="198.18.0.0/24")
        net.start()
        ping = ["ping", "-q", "-i", "0.01", "-w", "120", net["h4"].IP()]
        traffic = net["h1"].popen(ping, stdout=subprocess.DEVNULL)
        try:
            with attach_network(net) as monitor:
                verdicts = monitor.verdicts()
                next(each for each in verdicts if each["verdict"] != "inconclusive")
                healthy = list(islice(verdicts, 3))
                net["s1"].dpctl("add-flow", "icmp,icmp_type=0,actions=drop")
                since = time.time() + 1
                faulty = list(islice((each for each in verdicts if each["ended"] > since), 2))
        finally:
            traffic.kill()
            net.stop()
    print(*(each["reason"] for each in healthy + faulty), sep="\n")
    assert {each["verdict"] for each in healthy} == {"ok"}
    assert all(place["sent"] > 50 for each in healthy for place in each["links"] + each["nodes"])
    places = [place for each in faulty for place in each["links"] + each["nodes"]]
    assert {place["name"] for place in places if place["status"] == "faulty"} == {"s1"}
