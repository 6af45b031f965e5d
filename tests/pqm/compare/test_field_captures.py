"""Situations from public bug reports, each with its right answer."""

import json
import re

import pytest

from pqm.cli.main import main
from tests.support import needs

CASES = """ack-filter dead-service-via-gateway direct-server-return ecn-black-hole
identical-replies-nat loopback-relay-nat multicast-freezes nat-leak-loss neighbours-of-server
stopped-before-stall tcp-proxy wan-noise
blocked-port capture-missed cisco-hdlc cleared-df different-filters ecmp-share erspan
forged-reset geneve ipip ipsec-enc late-packets mtu-hole-alone mtu-hole-busy mtu-icmp multicast-loss
nat-flows nat-node-any nflog nothing-arrives outage-time ping-dies radiotap random-sequence
repeated-trains rotated-files short-blackout span-duplicates span-duplicates-loss spoilt-checksums
stripped-option tunnel-advice udp-offload zstd"""


@pytest.mark.parametrize("name", CASES.split())
def test_a_field_case_gets_its_right_answer(name, monkeypatch, capsys):
    folder = needs.shared_captures() / "field" / name
    truth = json.loads((folder / "truth.json").read_text())
    right = truth["right"]
    monkeypatch.chdir(folder)
    main(truth["args"])
    text = capsys.readouterr().out
    assert re.search(right["mentions"], text, re.IGNORECASE), text
    main([*truth["args"], "--json"])
    result = json.loads(capsys.readouterr().out)
    if right["may_be_inconclusive"] and result["verdict"] == "inconclusive":
        return
    assert result["verdict"] == right["verdict"], text
    counts = {f"{x['from']} → {x['to']}": (x["missing"], x["unexpected"]) for x in result["links"]}
    if right["link"]:
        assert result["reason"].startswith(right["link"]), text
        assert counts[right["link"]] == (right["missing"], right["unexpected"]), text
    else:
        assert set(counts.values()) == {(0, 0)}, text


def test_nflogs_times_give_no_delay(capsys):
    folder = needs.shared_captures() / "field" / "nflog"
    main(["compare", "--json", str(folder / "a.pcap"), str(folder / "b.pcap")])
    link = json.loads(capsys.readouterr().out)["links"][0]
    assert link["delay"] is None
    assert "NFLOG" in link["observations"][-1]["text"]
