"""The window in which the other capture ran, and the edge packets that extend it."""

import pytest

from pqm.compare.align.direction import find_directions
from pqm.compare.align.matching import match_scans
from pqm.compare.align.overlap import ALWAYS, find_overlap
from tests.support.recordings import CLIENT, SERVER, START, between, datagrams, path, shifted

GAP = 0.01
NEAR, FAR = path(datagrams(CLIENT, SERVER, 400, gap=GAP))


def overlap(ends, side=0):
    matching = match_scans(*ends, nat=False)
    return find_overlap(matching, find_directions(matching, timed=True), side)


def forward_window(found):
    return [time / 1e9 - START for time in found.windows[0]]


@pytest.mark.parametrize(("offset", "drift"), [(0, 0), (3600, 0), (-3600, 1e-4)])
def test_the_window_is_in_this_sides_time(scans, offset, drift):
    found = overlap(scans(NEAR, shifted(between(FAR, 1, 3), offset, drift)))
    assert forward_window(found) == pytest.approx([1, 3 - GAP], abs=GAP / 10)
    assert found.unsure == (0, 0)


def test_the_shorter_capture_lies_wholly_in_its_window(scans):
    start, end = forward_window(overlap(scans(NEAR, between(FAR, 1, 3)), side=1))
    assert start < 1 and end > 3


def test_loss_in_the_middle_does_not_move_the_window(scans):
    whole = overlap(scans(NEAR, between(FAR, 1, 3)))
    lossy = overlap(scans(NEAR, between(FAR, 1, 1.5) + between(FAR, 2.5, 3)))
    assert lossy.windows[0] == whole.windows[0]


def test_the_other_captures_first_packet_counts_though_it_precedes_the_window(scans):
    near, far = scans(NEAR, between(FAR, 1, 3))
    found = overlap((near, far))
    bounds = dict(found.edge_packets.tolist())
    missed, first = near.head[99:101]
    assert bounds[int(first["token"])] <= first["time"] < found.windows[0][0]
    assert int(missed["token"]) not in bounds


@pytest.mark.parametrize(
    "far",
    [datagrams(CLIENT, SERVER, 10, sport=9), FAR[200:] + FAR[:200]],
    ids=["no matches", "time runs backwards"],
)
def test_every_packet_counts_where_the_ends_are_unknown(scans, far):
    found = overlap(scans(NEAR, far))
    assert (found.windows, len(found.edge_packets)) == ((ALWAYS, ALWAYS), 0)
