"""What `status` and `incidents` print."""

import time
from contextlib import nullcontext

import pytest

from controller.names import NO_NAMES
from controller.terminal import access, incidents, status
from pqm.protocol.drops import LossCause
from tests.support.dashboard import Site, eventful
from tests.support.histories import spec


@pytest.fixture
def site(tmp_path, monkeypatch):
    with Site(tmp_path / "history.db") as site:
        for module in status, incidents:
            monkeypatch.setattr(module, "opened", lambda _: nullcontext(site.history.database))
            monkeypatch.setattr(module, "names_in", lambda _: NO_NAMES)
        yield site


@pytest.mark.parametrize(("age", "complains"), [(5, False), (500, True)])
def test_status_waits_for_the_first_reports_before_it_complains(site, capsys, age, complains):
    site.history.register([spec()], time.time() - age)
    status.show_status(None, as_json=False, watch=False)
    assert ("No reports come in" in capsys.readouterr().out) == complains


def test_stretches_gaps_notices_findings_and_paths_are_printed(site, capsys):
    eventful(site)
    status.show_status(None, as_json=False, watch=False)
    incidents.list_incidents(None, None, False, 10, as_json=False)
    incidents.show_incident(None, 1, as_json=False)
    printed = capsys.readouterr().out
    expected = [
        "ams ─✗─ (dus) ─✗─ fra ─── muc",
        "2 reports missing, in 1 gap",
        "perhaps NAT",
        "The agent on dus gives no usable reports",
        "one and 1 more path",
        "Also on  two",
        "Finding  20",
    ]
    assert [each for each in expected if each not in printed] == []


def test_a_routers_words_cannot_steer_the_terminal(capsys):
    words = LossCause("core", "queue", 5, interface="eth0\x1b[2J\x9b").detail
    access.show(words, access.new_table(["WHAT"], [[words]]))
    assert capsys.readouterr().out.count("a full queue on eth0[2J\n") == 2
