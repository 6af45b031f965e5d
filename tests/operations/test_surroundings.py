"""A change on a router itself is told as what it is, and blames no link."""

import socket

from tests.support import needs
from tests.support.services import wait_for


def test_a_failover_at_the_source_is_a_reroute(lab):
    a, c = lab.net["a"], lab.net["c"]
    a.ip(f"link add spare type veth peer name spare netns {c.path}")
    for router, host in ((a, 1), (c, 2)):
        router.sysctl("ipv4/conf/all/rp_filter", 0)
        router.sysctl("ipv4/conf/spare/rp_filter", 0)
        router.ip(f"addr add 10.0.7.{host}/24 dev spare", "link set spare up")
    lab.describe(restart_grace=1)
    lab.start()
    lab.wait()
    a.ip("route add 10.0.2.2 via 10.0.7.2 src 10.0.1.1")
    for verdict in lab.wait("inconclusive", 7)[-3:]:  # well past the grace
        assert "leave a by spare" in verdict["reason"], lab.story()
    a.ip("route delete 10.0.2.2")
    lab.wait(count=2)
    wait_for(lambda: len(lab.events("reroute")) > 1, lab.story)  # it follows its verdict in the log
    left, returned = (event["text"] for event in lab.events("reroute"))
    assert "leave a by spare" in left and "along this path again" in returned
    assert not lab.events("incident"), lab.story()
    lab.assert_no_alarm()


def test_an_agent_that_lost_its_address_is_named_with_that_reason(lab):
    address = "10.0.3.2"
    lab.net["b"].ip(f"addr add {address}/32 dev lo")
    lab.describe(nodes={"b": {"address": address}}, restart_grace=1)
    lab.start()
    lab.wait()
    lab.net["b"].ip(f"addr delete {address}/32 dev lo")
    incident = wait_for(lambda: lab.events("incident"), lab.story)[0]["incident"]
    assert (incident["kind"], incident["node"], incident["link"]) == ("agent-silent", "b", None)
    assert "b's configured address is no longer its own" in incident["reason"]
    lab.net["b"].ip(f"addr add {address}/32 dev lo")
    wait_for(lambda: lab.events("incident")[-1]["change"] == "closed", lab.story)
    lab.assert_no_alarm()


def test_a_masquerading_source_says_why_its_path_selects_nothing(lab):
    a = lab.net["a"]
    a.ip("addr add 10.0.9.1/32 dev lo")
    chain = "chain c { type nat hook postrouting priority 100; oifname out masquerade; }"
    a.run(needs.program("nft", "nftables"), "-f", "-", stdin=f"table ip nat {{\n{chain}\n}}\n")
    lab.describe(path={"src": ["10.0.9.0/24"]})
    lab.start(traffic=False)
    assert lab.wait(count=2)[-1]["notice"] is None  # idle, and rightly so

    sender = lab.enter_context(a.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sender.bind(("10.0.9.1", 0))
    _, sink = lab.udp()
    lab.repeat(lambda count: [sender.sendto(b"%d %d" % (count, n), sink) for n in range(5)])
    advice = "NAT is the likely cause: set src to 10.0.1.1"
    wait_for(lambda: advice in (lab.verdicts()[-1]["notice"] or ""), lab.story)
    lab.assert_no_alarm()
