"""Which hashed drops a router's report keeps."""

from types import SimpleNamespace

from msgspec.structs import replace

from pqm.protocol.drops import Drop, DropAccount
from pqm.protocol.rule import Rule
from router_agent.network.drops import agreed


def test_a_kind_cancels_only_if_the_account_has_just_those_packets_under_any_rules():
    scans, queue = Drop("firewall", 0, arrived="wan", new=True), Drop("queue", 0, arrived="wan")
    named = [replace(scans, packets=n, rule=Rule("inet", "fw", "forward", n)) for n in (3, 4)]
    account = DropAccount((*named, Drop("queue", 5)))  # which was joined with others
    hashed = [
        SimpleNamespace(kind=kind, tally=SimpleNamespace(packets=packets))
        for kind, packets in ((scans, 7), (queue, 5))
    ]
    assert [each.kind for each in agreed(hashed, account)] == [scans]
