"""A fault's words say each thing once, and their advice fits the fault."""

import pytest

from pqm.findings.finding import DOWN, Finding, size_limit
from pqm.judging import sentences
from pqm.judging.place import Place
from pqm.protocol.drops import LossCause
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
