"""What a capture or a harmless gateway does to packets is told, and never blamed on the link."""

import os
import random
from dataclasses import replace

import pytest

from pqm.compare.examine import rows
from tests.support.conversations import (
    SYN,
    Connection,
    header_size,
    is_tcp,
    pings,
    renumbered,
    session,
    without_df,
)
from tests.support.recordings import (
    CLIENT,
    CLIENT6,
    SERVER,
    SERVER6,
    assert_agree,
    assert_dropped,
    between,
    datagrams,
    differences,
    echoes,
    in_order,
    left_out,
    path,
    said,
    shifted,
    some,
    talk,
)

SEEDS = int(os.environ.get("PQM_ARTEFACT_SEEDS", "16"))


def copied(packets, copies=lambda: 2):
    return in_order(replace(p, time=p.time + n * 4e-6) for p in packets for n in range(copies()))


def port(p, client=True):
    at = header_size(p) + 2 * (p.forward != client)
    return int.from_bytes(p.ip[at : at + 2])


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("counts", [[2], [3, 4, 7]], ids=["mirror port", "pktmon"])
def test_copies_that_a_capture_made_hide_no_loss(bench, side, counts):
    dice, captures = random.Random(1), path(talk(), lost=some(talk(), 20))
    captures[side] = copied(captures[side], lambda: dice.choice(counts))
    result = bench.compare(captures)
    assert_dropped(result, 20)
    assert f"hop{side} holds its packets" in result.notes[0]


def test_a_link_that_duplicates_everything_injects(bench):
    first, second = path(talk())
    second = in_order(second, copied([p for p in second if p.forward], lambda: 1))
    assert differences(bench.compare([first, second])) == {("hop0", "hop1"): ("inject", 0, 800)}


def test_copies_of_one_way_traffic_need_a_third_point_to_tell(bench):
    first, second, third = path(datagrams(CLIENT, SERVER, 100), 3)
    assert bench.compare([first, copied(second)]).status == "inconclusive"
    assert_agree(bench.compare([first, copied(second), third]))
    assert_dropped(bench.compare([first, copied(second[:40] + second[60:])]), 20)


def test_a_filter_hides_no_loss_in_what_it_lets_through(bench, hosts):
    lost = some(talk(), 20)
    first, second = path(in_order(talk(), session(*hosts, dport=22).packets), lost=lost)
    result = bench.compare([first, [p for p in second if not is_tcp(p)]])
    assert_dropped(result, 20)
    assert "(TCP port 22): a capture filter" in said(result)


def test_unanswered_attempts_behind_a_filter_are_a_doubt(bench):
    syns = Connection(dport=5432).retry(1, flags=SYN)
    first, second = path(in_order(talk(), session(dport=22).packets, syns))
    result = bench.compare([first, [p for p in second if not is_tcp(p)]])
    assert result.status == "inconclusive"
    assert "5 SYNs got no answer" in result.reason


def test_a_firewall_that_refuses_connections_is_no_filter(bench):
    refused = [Connection(sport=50000 + n, dport=23) for n in range(9)]
    syns = [each.segment(1 + n / 5, True, SYN) for n, each in enumerate(refused)]
    resets = [each.segment(1.0001 + n / 5, False, 20) for n, each in enumerate(refused)]
    first, second = path(in_order(talk(), syns), lost=syns)
    result = bench.compare([in_order(first, resets), second])
    assert (result.status, result.links[0].missing, result.links[1].unexpected) == ("faulty", 9, 9)


def test_data_that_was_acknowledged_arrived_unless_it_was_resent(bench, hosts):
    connection = session(*hosts)
    missed = some([p for p in connection.packets if len(p.ip) > 100], 12)
    lost = []
    for number in range(5):
        lost += connection.retry(4 + number, 1, size=100)
        connection.upload(4.2 + number, 10)
    result = bench.compare(path(in_order(connection.packets), lost=[*missed, *lost]))
    assert_dropped(result, 5)
    assert left_out(result, "capture-missed") == {"hop0": 12}


@pytest.mark.parametrize("side", [0, 1])
def test_a_capture_that_paused_is_no_outage(bench, side):
    captures = path(talk())
    captures[side] = [*between(captures[side], 0, 1.5), *between(captures[side], 2, 9)]
    result = bench.compare(captures)
    assert_agree(result)
    assert f"hop{side}'s capture has a gap from 1.50 s" in said(result)


@pytest.mark.parametrize(("rewrite", "words"), [(without_df, "DF"), (renumbered, "sequence")])
def test_loss_is_counted_through_a_rewrite(bench, rewrite, words):
    connection, lost = session(), []
    for number in range(5):
        lost += connection.retry(4 + number, 1, size=100)
        connection.upload(4.2 + number, 10)
    first, second, third = path(in_order(connection.packets), 3, lost)
    result = bench.compare([first, *([rewrite(p) for p in seen] for seen in (second, third))])
    assert_dropped(result, 5)
    assert words in said(result)


def test_a_checksum_left_to_the_card_is_not_spoilt(bench):
    def unfinished(p):
        ends = sum(int.from_bytes(p.ip[at : at + 2]) for at in range(12, 20, 2))
        field = ((ends + 6 + len(p.ip) - 20) % 0xFFFF).to_bytes(2)
        return replace(p, ip=p.ip[:36] + field + p.ip[38:])

    first, second = path(session().packets)
    assert_agree(bench.compare([first, list(map(unfinished, second))]))


def healthy_traffic(dice):
    hosts = dice.choice([(CLIENT, SERVER), (CLIENT6, SERVER6)])
    kinds = [
        *(session(*hosts, 40000 + n, 443, n / 7, 120).packets for n in range(dice.randint(2, 5))),
        session(*hosts, 50000, 22, 0.3, 60).packets,
        echoes(*hosts, 150, gap=0.02) * dice.randint(0, 1),
        datagrams(*hosts, 300, sport=9) * dice.randint(0, 1),
        in_order(*pings(*hosts, 6, range(6))) * dice.randint(0, 1),
    ]
    return in_order(*kinds)


def with_artefact(name, seen, dice):
    start, rate, copies = dice.uniform(0.7, 1.5), dice.choice([0.02, 0.1]), dice.randint(2, 4)
    return {
        "mirror": lambda: copied(seen, lambda: copies),
        "pktmon": lambda: copied(seen, lambda: dice.randint(3, 6)),
        "filter": lambda: [p for p in seen if is_tcp(p) and port(p, client=False) == 443],
        "one route": lambda: [p for p in seen if is_tcp(p) and port(p) % 2 == 0],
        "one way": lambda: [p for p in seen if port(p) != 40000 or p.forward == (copies > 2)],
        "drops": lambda: [p for p in seen if dice.random() > rate],
        "pause": lambda: [p for p in seen if not start < p.time < start + 4 * rate],
        "late": lambda: between(seen, start / 2, 9),
        "early": lambda: between(seen, 0, start + 1),
        "df": lambda: [without_df(p) if p.forward else p for p in seen],
        "sequence": lambda: [renumbered(p) for p in seen],
    }[name]()


ARTEFACTS = "sequence,df,filter,one route,one way,drops,pause,late,early,mirror,pktmon"


@pytest.mark.parametrize("seed", range(SEEDS))
def test_healthy_traffic_with_random_artefacts_is_never_faulty(bench, monkeypatch, seed):
    dice, names = random.Random(seed), ARTEFACTS.split(",")
    if seed % 4 == 0:
        monkeypatch.setattr(rows, "BLOCK_ROWS", 1024)
    points, jitter = dice.randint(2, 3), dice.choice([0, 0.0003])
    captures = [
        in_order(replace(p, time=p.time + dice.uniform(0, jitter)) for p in seen)
        for seen in path(healthy_traffic(dice), points, routed=dice.random() < 0.8)
    ]
    chosen = [(name, dice.randrange(points)) for name in dice.sample(names, dice.randint(1, 3))]
    for name, point in sorted(chosen, key=lambda each: names.index(each[0])):
        captures[point] = with_artefact(name, captures[point], dice)
    captures = [shifted(s, dice.uniform(-99, 99), dice.uniform(-1e-4, 1e-4)) for s in captures]
    result = bench.compare(captures, snaps=[dice.choice([None, None, 96]) for _ in captures])
    assert result.status != "faulty", (chosen, result.reason, said(result))
