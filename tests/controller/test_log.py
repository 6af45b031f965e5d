import json
import re
from collections import Counter

from controller.log import QUIET_SECONDS, WARNING, Log, Refusals
from pqm.errors import Refused


def test_an_event_is_one_line_whatever_it_holds():
    lines = []
    for as_json in False, True:
        Log(as_json, lines.append).event("refused", "a\nb\x1b[2J\u2028\udc80", WARNING, count=2)
    readable, document = lines
    assert re.fullmatch(rb"[\d-]+T[\d:]+Z WARNING a\\nb\\x1b\[2J\\u2028\\udc80\n", readable)
    assert document.count(b"\n") == 1
    assert json.loads(document).items() >= {"version": 1, "event": "refused", "count": 2}.items()


def test_a_flood_is_counted_in_full_but_logged_in_brief():
    lines, counts, clock = [], Counter(), [0.0]
    refusals = Refusals(Log(True, lines.append), lambda why: counts.update([why]), lambda: clock[0])
    for _ in range(1000):
        refusals.add("p", Refused("forged", "it was altered"))
        refusals.flush()
    refusals.add("q", Refused("oversize"))
    for _ in range(3):
        clock[0] += QUIET_SECONDS
        refusals.flush()
    assert counts == {"forged": 1000, "oversize": 1}
    assert [json.loads(line)["text"] for line in lines] == [
        "refused a message (forged): p: it was altered",
        "refused a message (oversize): q",
        "refused 999 more (forged), the last: p: it was altered",
    ]
