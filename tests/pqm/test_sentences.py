"""A fault's words say each thing once, and their advice fits the fault."""

import tomllib

import pytest

from pqm.findings.finding import DOWN, Finding, size_limit
from pqm.judging import advice, sentences
from pqm.judging.place import Place
from pqm.protocol.drops import LossCause, add_causes
from pqm.protocol.rule import Rule
from pqm.protocol.verdict import Kind, LinkVerdict, Status

WEST, LINK, WIRE = Place.router("west"), Place.along("ab"), Place.wire("a:x → b:y", "ab")
LOST = "dropped 19 of 969 packets (2%)"


def figures(*causes, kind=Kind.DROP, **more):
    causes = tuple(LossCause(*each) for each in causes)
    return LinkVerdict("a", "b", Status.FAULTY, kind, True, 969, 19, causes=causes, **more)


@pytest.mark.parametrize(
    ("place", "link", "sentence", "step"),
    [
        (WEST, figures(("west", "firewall", 19)), f"the firewall on west {LOST}", "nft list"),
        (LINK, figures(("a", "queue", 19, "e1")), f"a full queue on a:e1 {LOST} on a → b", "tc "),
        (WEST, figures(("west", "no-route", 19)), f"the router west {LOST}: no route", "ip route"),
        (
            WEST,
            figures(("west", "firewall", 5), ("west", "queue", 90, "", True)),
            f"the router west {LOST}: its firewall (5)",
            "nft list",
        ),
        (
            WIRE,
            figures(unadmitted=19),
            f"the wire a:x → b:y {LOST}: no router admits to the loss",
            "On a and b, run: ip -s",
        ),
        (
            LINK,
            figures(kind=Kind.FORGED, unadmitted=19),
            "a → b delivered a forged report, which failed authentication",
            "On a and b, run: pqm-agent doctor",
        ),
        (
            WEST,
            figures(("west", "link-down", 19), findings=(Finding(DOWN, "it is down"),)),
            f"the router west was down, and {LOST}",
            "ip -s",
        ),
    ],
)
def test_a_fault_has_one_sentence_and_one_next_step(place, link, sentence, step):
    assert sentences.fault(place, link) == sentence
    (advice,) = sentences.next_steps(place, link)
    assert step in advice


def test_a_finding_of_two_paths_is_worded_anew_from_its_values():
    assert size_limit(1400, 1500, 7).with_more(5) == size_limit(1400, 1500, 12)


QUOTA = Rule("inet", "fw", "forward", 7, "old quota", "quota over 1 mbytes drop")
POLICY = Rule("inet", "fw", "forward")
BY_QUOTA = "the rule 'old quota' in inet fw forward"


def refused(packets, arrived="", new=False, rule=None):
    return "west", "firewall", packets, "", False, arrived, new, rule


@pytest.mark.parametrize(
    ("causes", "by", "entries"),
    [
        ([refused(10, "wan", True), refused(9, "wan")], "", [{"in": "wan"}]),
        (
            [refused(10, "w[a]", True), refused(9, "lan")],
            "",
            [{"in": "w[[]a]", "new": True}, {"in": "lan"}],
        ),
        ([refused(4, f"e{n}", True) for n in range(5)], "", [{"new": True}]),
        (
            [refused(18, "wan", rule=QUOTA), refused(1, "wan")],
            f", by {BY_QUOTA}",
            [{"in": "wan", "rule": "old quota"}],
        ),
        (
            [refused(12, rule=QUOTA), refused(7, new=True, rule=POLICY)],
            f", by {BY_QUOTA} (12), the policy of inet fw forward (7)",
            [{"rule": "old quota"}, {"new": True, "table": "fw", "chain": "forward"}],
        ),
        (
            [refused(19, rule=Rule("ip", "t", "c", 3, 'a"\n\x1b[2J'))],
            ", by the rule 'a\"\\n\\x1b[2J' in ip t c",
            [{"rule": 'a"\n\x1b[2J'}],
        ),
    ],
)
def test_a_firewall_is_one_culprit_and_the_advice_is_as_narrow_as_its_drops(causes, by, entries):
    link = figures(*causes)
    assert sentences.fault(WEST, link) == f"the firewall on west {LOST}{by}"
    lines = [line for _, line in advice.advice(link.causes)]
    assert all(line.isprintable() for line in lines)
    settings = tomllib.loads("\n".join(lines))
    assert settings.pop("expected_drops") == [{"cause": "filter"} | each for each in entries]
    assert settings == ({} if by else {"name_rules": True})


def test_only_a_firewall_or_a_queue_gets_advice():
    link = figures(("a", "queue", 9, "e1"), ("a", "mtu", 9), ("b", "firewall", 1, "", True))
    assert [line for _, line in advice.advice(link.causes)] == ['expected_drops = ["queue"]']


def test_a_router_cannot_dictate_a_command_through_a_name():
    def command(table):
        return LossCause(*refused(1, rule=Rule("inet", table, "forward"))).command

    assert command("fw") == "nft -a list chain inet fw forward"
    assert command("fw; flush ruleset") == command("fw\n") == "nft list ruleset"


def test_many_expected_causes_do_not_crowd_out_a_small_fault():
    expected = [LossCause("a", "queue", 900, f"e{n}", True) for n in range(9)]
    many = [LossCause(*refused(1, f"e{n}")) for n in range(9)]
    assert add_causes(expected + many)[0] == LossCause(*refused(9))
