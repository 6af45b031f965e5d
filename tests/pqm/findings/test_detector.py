import numpy as np
import pytest

from tests.support.lossy_link import background, named, one_packet_flows, packets, watch

BACK_OFF = np.array([0, 1, 3, 7, 15])


@pytest.fixture
def random():
    return np.random.default_rng(1)


def told(found):
    return [[(f.kind, f.subject) for f in each.findings] for each in found]


def from_on(found, first, *finding):
    """Whether that alone is found in each interval from `first` on, and nothing else ever."""
    late, early = told(found[first:]), told(found[:first])
    return late == [[finding]] * len(late) and all(each in ([], [finding]) for each in early)


@pytest.mark.parametrize("trouble", [{}, {"loss": 0.002}, {"jitter": 0.05, "loss": 0.001}])
def test_a_dead_flow_is_named_and_counted(random, trouble):
    dead = packets(np.arange(2, 9, 0.25), dport=5060)
    found = watch(random, [background(random, 9)], [dead], **trouble)
    assert from_on(found, 5, "black-hole", "UDP from 10.0.0.1:40000 to 10.1.0.1:5060")
    (last,) = found[-1].findings
    assert (last.start, last.end, last.packets, found[-1].missing) == (2, 9, 28, 4)


@pytest.mark.parametrize(
    ("fields", "subject"),
    [
        ({}, "UDP to port 53"),
        ({"dst": 9, "dport": np.arange(60)}, "UDP from 10.0.0.1 to 10.1.0.9"),
        ({"dst": 512 + np.arange(60), "dport": 443}, "traffic to 10.1.2.0/24"),
    ],
)
def test_flows_of_one_packet_are_named_by_what_they_share(random, fields, subject):
    dead = one_packet_flows(random, 6, 10, **fields)
    found = watch(random, [background(random, 6)], [dead], loss=0.001, jitter=0.02)
    assert from_on(found, 3, "black-hole", subject)


def test_a_dead_port_with_more_flows_than_the_table_holds(random):
    passing, dead = one_packet_flows(random, 3, 8000, dport=80), one_packet_flows(random, 3, 1500)
    found = watch(random, [passing], [dead], loss=0.001)
    assert from_on(found, 2, "black-hole", "UDP to port 53")


def test_a_dead_flow_among_more_victims_than_the_table_holds(random):
    passing, dead = one_packet_flows(random, 3, 20_000), packets(np.arange(0, 3, 0.02))
    found = watch(random, [passing], [dead], loss=0.05)
    assert from_on(found, 2, "black-hole", "UDP from 10.0.0.1:40000 to 10.1.0.1:443")


def test_a_finding_lasts_while_its_sender_backs_off_and_ends_when_it_gives_up(random):
    dead = packets(BACK_OFF + 0.5, proto=6, dport=22, size=60)
    found = watch(random, [background(random, 35)], [dead])
    assert from_on(found[:17], 3, "black-hole", "TCP from 10.0.0.1:40000 to 10.1.0.1:22")
    assert [each.missing for each in found[3:9]] == [1, 0, 0, 0, 1, 0]
    assert not found[-1].findings


def test_a_finding_ends_when_a_packet_crosses(random):
    flow = packets(np.arange(0, 6, 0.25), dport=5060)
    found = watch(random, [background(random, 6), flow[16:]], [flow[:16]])
    assert [bool(each.findings) for each in found] == [False, True, True, True, False, False]


@pytest.mark.parametrize(("mtu", "size"), [(1400, 1500), (1492, 1500), (1496, 1500), (1500, 9000)])
def test_a_size_limit_while_tcp_backs_off(random, mtu, size):
    tries = np.r_[np.full(10, 0.2), 0.4, 0.8, 1.6, 3.2, 6.4]
    passing = [background(random, 12), packets([0.1], proto=6, size=60)]
    passing.append(background(random, 12, rate=20, size=mtu))
    found = watch(random, passing, [packets(tries, proto=6, size=size)], loss=0.001)
    assert from_on(found, 3, "size", "")
    text = found[-1].findings[0].text
    assert f"all 15 packets of {size:,} bytes" in text and f"passed had {mtu:,}" in text


def test_a_handshake_in_the_interval_before_shows_that_size_is_the_cause(random):
    tries = np.r_[np.full(10, 1.1), 1.3, 1.7, 2.5, 4.1, 7.3]
    passing = [background(random, 9), packets([0.9], proto=6, size=60)]
    assert from_on(watch(random, passing, [packets(tries, proto=6, size=1500)]), 4, "size", "")


def test_a_dead_flow_of_all_sizes_is_no_size_limit(random):
    flow = packets(np.arange(0, 9, 0.1), dport=5060, size=random.integers(600, 1200, 90))
    flow["length"][24], flow["length"][26] = 1200, 1210
    found = watch(random, [background(random, 9), flow[:25]], [flow[25:]])
    assert from_on(found, 7, "black-hole", "UDP from 10.0.0.1:40000 to 10.1.0.1:5060")


def test_a_size_limit_that_begins_in_mid_transfer(random):
    before = packets(np.arange(0, 3.2, 0.01), proto=6, size=1500)
    after = packets(np.r_[np.full(50, 3.3), 3.5, 3.9, 4.7, 6.3, 9.5], proto=6, size=1500)
    found = watch(random, [background(random, 12), before], [after])
    assert all(("size", "") in each for each in told(found[9:]))


def translate(rows):
    rows = rows.copy()
    rows["sport"][rows["dport"] != 443] += 1
    return named(rows)


def test_a_translated_flow_is_not_lost(random):
    passing = [background(random, 8), packets(np.arange(0, 8, 0.25), dport=5060)]
    assert not any(told(watch(random, passing, jitter=0.03, loss=0.005, translate=translate)))


def test_a_dead_flow_is_named_on_a_nat_path_where_nothing_is_translated_yet(random):
    dead = packets(np.arange(0, 5, 0.25), dport=5060)
    found = watch(random, [background(random, 5)], [dead], jitter=0.01, translate=translate)
    assert from_on(found, 3, "black-hole", "UDP from 10.0.0.1:40000 to 10.1.0.1:5060")


def discovery(random, seconds):
    """Five connections a second each lose a window of packets, and go on with smaller ones."""
    starts, ports = random.uniform(0, seconds - 1, 5 * seconds), 1024 + np.arange(5 * seconds)

    def each(delay, count, size):
        times = np.repeat(starts + delay, count)
        return packets(times, sport=np.repeat(ports, count), size=size, proto=6)

    return {"passing": [each(0, 1, 60), each(0.4, 12, 1400)], "dropped": [each(0.2, 10, 1500)]}


def slight_loss(random, seconds):
    sparse = packets(
        random.uniform(0, seconds, 300 * seconds), random.integers(999, size=300 * seconds)
    )
    return {"passing": [one_packet_flows(random, seconds, 500), sparse], "loss": 0.004}


def traceroute(random, seconds):
    """Again and again, to a host that it never reaches."""
    times = np.repeat(np.arange(seconds), 9) + 0.5
    probes = np.tile(np.arange(9), seconds)
    return {"dropped": [packets(times, 77, dport=33434 + probes, ttl=3 + probes // 3)]}


def in_flight(random, seconds):
    """Flows that send only just before or after a cut, in every other interval."""
    cuts = np.arange(2, seconds, 2)
    flows = [packets(cuts + side, dst=9 + n) for n, side in enumerate([-1e-4, 1e-4] * 20)]
    return {"passing": flows, "jitter": 0.05}


def tail_drop(random, seconds):
    count = 2 * seconds
    large = packets(random.uniform(0, seconds, count), 2, random.integers(2, size=count), size=1500)
    large = np.concatenate([large, background(random, seconds, rate=1, flows=1, size=1500)])
    lost = random.random(len(large)) < 0.3
    return {"passing": [large[~lost]], "dropped": [large[lost]]}


HARMLESS = [discovery, slight_loss, traceroute, in_flight, tail_drop]


@pytest.mark.parametrize("make", HARMLESS)
def test_what_is_no_finding(random, make, seconds=30):
    link = make(random, seconds)
    link["passing"] = [background(random, seconds), *link.get("passing", [])]
    assert not any(told(watch(random, **link)))
