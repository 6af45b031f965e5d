"""Each kind of interface or forwarding, built side by side on the same three machines."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tests.kernel.lab import PORT, Cable

ANY = "0.0.0.0/0"


class Case(NamedTuple):
    sites: list  # the first sends to the others
    wire: str  # one that the traffic crosses
    fault: Callable
    router: str = ""  # that the fault is in, unless it is on that wire
    in_use: Callable = lambda: True  # whether the traffic has taken the way that is to be tested

    @property
    def faulty(self):
        return self.router or self.wire


def vlan(lab):
    cable = Cable(lab.a, lab.b, "trunk")
    for machine in lab.a, lab.b:
        machine.ip("link add trunk.20 link trunk type vlan id 20")
    return Case(lab.route("trunk.20", lab.a, lab.b), "a:trunk.20 → b:trunk.20", cable.lose)


def _bond(lab, name, options):
    cables = [Cable(lab.a, lab.b, f"{name}-{n}") for n in (0, 1)]
    for machine in lab.a, lab.b:
        joining = [
            f"link set {name}-{n} {how}" for n in (0, 1) for how in ("down", f"master {name}")
        ]
        machine.ip(f"link add {name} up type bond miimon 100 {options}", *joining)
    return cables


def lacp_bond(lab):
    """One of its two cables loses packets."""
    cables = _bond(lab, "lacp", "mode 802.3ad lacp_rate fast xmit_hash_policy layer3+4")
    return Case(lab.route("lacp", lab.a, lab.b), "a:lacp → b:lacp", cables[0].lose)


def vlan_on_a_standby_bond(lab):
    cables = _bond(lab, "pair", "mode active-backup")
    for machine in lab.a, lab.b:
        machine.ip("link add pair.30 link pair type vlan id 30")
    return Case(lab.route("pair.30", lab.a, lab.b), "a:pair.30 → b:pair.30", cables[0].lose)


def vrf(lab):
    """The VRF on a loses its route for one flow."""
    lab.a.plug("tenant", lab.b, "tenant")
    for machine in lab.a, lab.b:
        machine.ip("link add red up type vrf table 10", "link set tenant master red")
    sites = lab.route("tenant", lab.a, lab.b, vrf="red")
    rule = f"rule add pref 10 to {sites[1].subnet} ipproto udp sport {PORT} blackhole"
    return Case(sites, "a:tenant → b:tenant", partial(lab.a.ip, rule), "a")


def _gre(kind, name, lab):
    """The cable loses the outer packets."""
    cable = Cable(lab.a, lab.b, f"under-{name}")
    near, far = lab.address(f"under-{name}", lab.a, lab.b)
    lab.a.ip(f"link add {name} type {kind} local {near} remote {far} key 7")
    lab.b.ip(f"link add {name} type {kind} local {far} remote {near} key 7")
    return Case(lab.route(name, lab.a, lab.b), f"a:{name} → b:{name}", cable.lose)


def gre(lab):
    return _gre("gre", "tun3", lab)


def gretap(lab):
    return _gre("gretap", "tun2", lab)


def _wireguard(lab, name, hub, *spokes):
    """The cable to the last spoke loses the outer packets."""
    machines, port, public = (hub, *spokes), str(51800 + lab.number()), {}
    for machine in machines:
        machine.ip(f"link add {name} type wireguard")
        key = machine.run("wg", "genkey")
        public[machine] = machine.run("wg", "pubkey", stdin=key).strip()
        how = "listen-port", port, "private-key", "/proc/self/fd/0"
        machine.run("wg", "set", name, *how, stdin=key)
    sites = lab.route(name, *machines)
    for spoke, site in zip(spokes, sites[1:], strict=True):
        cable = Cable(hub, spoke, under := f"under-{name}{spoke.name}")
        near, far = lab.address(under, hub, spoke)
        for machine, peer, at, behind in (hub, spoke, far, site.subnet), (spoke, hub, near, ANY):
            how = "endpoint", f"{at}:{port}", "allowed-ips", behind
            machine.run("wg", "set", name, "peer", public[peer], *how)
    return sites, cable


def wireguard(lab):
    sites, cable = _wireguard(lab, "wg0", lab.a, lab.b)
    return Case(sites, "a:wg0 → b:wg0", cable.lose)


def wireguard_with_several_peers(lab):
    sites, cable = _wireguard(lab, "wg1", lab.a, lab.b, lab.c)
    return Case(sites, "a:wg1 → c:wg1", cable.lose)


def wireguard_between_spokes(lab):
    """From b to c, into the hub's interface and out of it again."""
    sites, cable = _wireguard(lab, "wg2", lab.a, lab.b, lab.c)
    return Case(sites[1:], "b:wg2 → c:wg2", cable.lose)


def open_vswitch(lab):
    """c switches between its link and a guest, until an OpenFlow rule drops one flow."""
    lab.a.plug("uplink", lab.c, "uplink")
    lab.link("uplink", lab.a, lab.c)
    client, guest = lab.site(lab.a), lab.site(lab.c)
    lab.c.ip(f"address flush dev {guest.edge}")
    lab.a.ip(f"address add {guest.gateway}/24 dev uplink")
    lab.c.run("ovs-vsctl", *f"add-br sw -- add-port sw uplink -- add-port sw {guest.edge}".split())
    fault = partial(
        lab.c.run,
        "ovs-ofctl",
        "add-flow",
        "sw",
        f"udp,tp_src={PORT},nw_dst={guest.address},actions=drop",
    )
    return Case([client, guest], "a:uplink → c:uplink", fault, "c")


def flowtable(lab):
    """Established flows bypass b's forwarding path. Then a queue on that way loses packets."""
    lab.a.plug("fast", lab.b, "fast")
    sites = lab.route("fast", lab.a, lab.b)
    lab.b.nft(f"""table inet fast {{
        flowtable known {{ hook ingress priority 0; devices = {{ fast, {sites[1].edge} }}; }}
        chain forward {{ type filter hook forward priority 0;
            iifname fast ip protocol udp flow add @known; }}
    }}""")

    def offloaded():
        with lab.b.entered():
            return "[OFFLOAD]" in Path("/proc/thread-self/net/nf_conntrack").read_text()

    fault = partial(lab.b.tc, f"qdisc add dev {sites[1].edge} root netem loss 30%")
    return Case(sites, "a:fast → b:fast", fault, "b", offloaded)


def fq_codel(lab):
    """The shaper on b's edge has room for the traffic, and then for half of it."""
    lab.a.plug("shaped", lab.b, "shaped")
    sites = lab.route("shaped", lab.a, lab.b)
    device = f"dev {sites[1].edge}"
    lab.b.tc(
        f"qdisc add {device} root handle 1: htb default 1",
        f"class add {device} parent 1: classid 1:1 htb rate 1mbit",
        f"qdisc add {device} parent 1:1 fq_codel limit 8",
    )
    fault = partial(lab.b.tc, f"class change {device} parent 1: classid 1:1 htb rate 60kbit")
    return Case(sites, "a:shaped → b:shaped", fault, "b")


# The faults of a round are made together. No two of them are in the same place.
ROUNDS = (
    (
        vlan,
        lacp_bond,
        vlan_on_a_standby_bond,
        gre,
        gretap,
        wireguard,
        wireguard_with_several_peers,
        wireguard_between_spokes,
    ),
    (fq_codel,),
    (vrf, flowtable, open_vswitch),  # last, since a black hole stays faulty when its flow stops
)
KINDS = [kind for kinds in ROUNDS for kind in kinds]
