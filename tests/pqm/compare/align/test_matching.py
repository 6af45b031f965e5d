"""Two scans get one numbering of host pairs, and their samples are matched one to one."""

from dataclasses import replace

from pqm.compare.align.matching import match_scans
from pqm.compare.read import scan
from tests.support.recordings import (
    CLIENT,
    SERVER,
    datagrams,
    echoes,
    host_pair,
    in_order,
    path,
    some,
)

OTHER, PUBLIC = "10.3.0.3", "192.0.2.1"


def test_host_pairs_are_counted_by_side_and_know_their_opposites(scans):
    both = in_order(echoes(CLIENT, SERVER, 20))
    matching = match_scans(*scans(in_order(both, datagrams(CLIENT, OTHER, 7)), both), nat=False)
    out, back = host_pair(matching, CLIENT, SERVER), host_pair(matching, SERVER, CLIENT)
    alone = host_pair(matching, CLIENT, OTHER)
    assert matching.packets[:, [out, back, alone]].tolist() == [[20, 20, 7], [20, 20, 0]]
    assert matching.shared[[out, back, alone]].tolist() == [True, True, False]
    assert matching.opposite[[out, back, alone]].tolist() == [back, out, -1]


def test_lost_packets_are_the_unmatched_samples(scans):
    sent = datagrams(CLIENT, SERVER, 50)
    first, second = match_scans(*scans(*path(sent, lost=some(sent, 6))), nat=False).sampled
    assert (first.unmatched.sum(), second.unmatched.sum()) == (6, 0)
    assert first.matches["token"].tolist() == second.matches["token"].tolist()


def test_a_smaller_sample_on_one_side_is_not_loss(scans, monkeypatch):
    monkeypatch.setattr(scan, "MAX_SAMPLES", 64)
    sent = datagrams(CLIENT, SERVER, 100)
    quiet, busy = scans(sent, in_order(sent, datagrams(OTHER, SERVER, 400)))
    assert busy.last_token < quiet.last_token
    sampled = match_scans(quiet, busy, nat=False).sampled[0]
    assert len(sampled.rows) and not sampled.unmatched.any()


def test_a_packet_that_recurs_later_is_an_ambiguous_match(scans):
    sent = datagrams(CLIENT, SERVER, 20)
    matching = match_scans(*scans(*path([*sent, replace(sent[0], time=5)])), nat=False)
    assert (len(matching.unambiguous), matching.unambiguous.sum()) == (20, 19)


def test_host_pairs_that_nat_turns_into_each_other_are_one(scans):
    captures = in_order(echoes(CLIENT, SERVER, 20)), in_order(echoes(PUBLIC, SERVER, 20))
    assert not match_scans(*scans(*captures), nat=False).shared.any()
    matching = match_scans(*scans(*captures, nat=True), nat=True)
    assert matching.shared.tolist() == [True, True]
    assert host_pair(matching, CLIENT, SERVER) == host_pair(matching, PUBLIC, SERVER)
