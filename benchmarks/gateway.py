"""A gateway with NAT, a default-drop firewall, scans, a full shaper and real TCP.

With two `expected_drops` entries it must raise no incident, and then name a bad rule at once.
Needs root and nftables.
"""

import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.table import is_quick, print_table
from tests.support.gateway import SCANS, Gateway

_INTERVAL = 0.5
_COMMENT = "old quota"
_BAD_RULE = f'ct state established numgen random mod 100 < 5 drop comment "{_COMMENT}"'
_WAITED = 10  # intervals, for the rule's name


def main() -> None:
    intervals = 30 if is_quick(__doc__) else 300
    settings = {"expected_drops": [SCANS, "queue"], "name_rules": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        Gateway(Path(folder), _INTERVAL, **settings) as gateway,
    ):
        gateway.shape("rate 20mbit burst 32k latency 20ms", "in")
        for _ in range(3):
            gateway.download()
        gateway.scan()
        gateway.verdicts(3)
        healthy = gateway.verdicts(intervals)
        incidents = {each["incident"]["id"] for each in gateway.events("incident")}
        gateway.rule(_BAD_RULE, priority=-1)
        faulty = gateway.verdicts(_WAITED, time.time())
    tally = ", ".join(f"{n} {v}" for v, n in Counter(each["verdict"] for each in healthy).items())
    expected = Counter[str]()
    for cause in (c for each in healthy for c in each["nodes"][0]["causes"]):
        expected[cause["cause"]] += cause["packets"]
    dropped = ", ".join(f"{n:,} `{cause}`" for cause, n in expected.items())
    named = next((n for n, each in enumerate(faulty, 1) if _COMMENT in each["reason"]), None)
    print_table(
        [
            (f"Verdicts in {intervals} intervals", tally, "", "", None),
            ("Expected drops in them", dropped, "", "", None),
            ("Incidents", str(len(incidents)), "", "none", not incidents),
            (
                "Intervals until a bad rule is named",
                str(named or "never"),
                "",
                "2",
                named in (1, 2),
            ),
        ]
    )
    for each in healthy:
        if each["verdict"] != "ok":
            print(f"{each['verdict']}: {each['reason']}")


if __name__ == "__main__":
    main()
