"""From the kernel's hundred reasons to pqm's few, which pqm/protocol/drops.py puts into words."""

from router_agent.drops.base import Stage
from router_agent.drops.kernel.layout import KernelDrop, Sign

_KERNEL_NAMES = {
    "firewall": "NETFILTER_DROP",
    "tc-ingress": "TC_INGRESS",
    "tc-egress": "TC_EGRESS",
    "xdp": "XDP",
    "ipsec-policy": "XFRM_POLICY",
    "reverse-path": "IP_RPFILTER",
    "queue": "QDISC_DROP QDISC_OVERLIMIT QDISC_CONGESTED CAKE_FLOOD DUALPI2_STEP_DROP "
    "FQ_BAND_LIMIT FQ_HORIZON_LIMIT FQ_FLOW_LIMIT",
    "no-route": "IP_INNOROUTES IP_OUTNOROUTES",
    "no-forwarding": "IP_INADDRERRORS",
    "no-neighbour": "NEIGH_CREATEFAIL NEIGH_FAILED NEIGH_QUEUEFULL NEIGH_DEAD",
    "mtu": "PKT_TOO_BIG",
    "transmit-errors": "DEV_READY DEV_HDR FULL_RING",
    "backlog": "CPU_BACKLOG",
    "bad-header": "IP_CSUM IP_INHDR PKT_TOO_SMALL",
    "other": "NOT_SPECIFIED UNKNOWN",
}
_REASONS = {name: reason for reason, names in _KERNEL_NAMES.items() for name in names.split()}
# A capture's own copy of a packet, and frames that a switch flooded to the wrong host.
NO_LOSS = ("PACKET_SOCK_ERROR", "SOCKET_FILTER", "OTHERHOST")
_STAGES = {
    "receive-errors": Stage.ARRIVAL,
    "xdp": Stage.ARRIVAL,
    "backlog": Stage.ARRIVAL,
    "bad-header": Stage.ARRIVAL,  # a point does not count what its kernel will not accept
    "transmit-errors": Stage.DEPARTURE,
}


def reason_for(drop: KernelDrop, names_queues: bool = True) -> str | None:
    """None where no packet was lost. A reason that pqm has no word for keeps the kernel's name.

    Before Linux 6.14, fq_codel and CAKE give no reason, as drivers do not: `names_queues` is False.
    """
    if drop.reason in NO_LOSS:
        return None
    reason = _REASONS.get(drop.reason, drop.reason[:32])
    if drop.reason == "IP_INHDR" and Sign.LAST_HOP in drop.signs:
        return "ttl"
    if reason == "other" and Sign.BAD_ROUTE in drop.signs:
        return "no-route"
    if reason == "other" and drop.device != drop.came_by:  # it had been routed
        if Sign.FRAMED in drop.signs:
            reason = "transmit-errors" if names_queues else "queue"
        elif Sign.IPV6 in drop.signs:  # neighbour discovery gives no reason when it fails
            reason = "no-neighbour"
    if reason in ("queue", "no-neighbour", "transmit-errors") and Sign.NO_CARRIER in drop.signs:
        return "link-down"
    return reason


def stage_of(reason: str) -> Stage:
    return _STAGES.get(reason, Stage.ROUTER)
