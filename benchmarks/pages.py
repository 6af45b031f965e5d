"""How fast the dashboard and the API answer, with a million verdicts of a thousand paths."""

import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from benchmarks.table import Row, is_quick, print_table
from controller.history.model.values import Entry
from tests.support.dashboard import Site
from tests.support.histories import Feed, flow, spec

PATHS = 1000
BATCH = 100  # a second's reports
TARGET = 0.3
FAULTY_PATHS = 100  # at the end
DEEP = "path-000"  # holds half of all verdicts, so that its pages have the most to read

ROUTES = {
    "Overview": "/",
    "Overview, searched": "/?q=edge-7",
    "Path, latest": f"/path?name={DEEP}",
    "Path, 1 hour": f"/path?name={DEEP}&window=1h",
    "Path, 1 day": f"/path?name={DEEP}&window=1d",
    "Path, 30 days": f"/path?name={DEEP}&window=30d",
    "Incidents": "/incidents",
    "One incident, with those like it": "/incidents/1",
    "API: 100 paths": "/api/v1/paths",
    "API: 1,000 paths": "/api/v1/paths?limit=1000",
    "API: 1,000 incidents": "/api/v1/incidents?limit=1000",
    "API: one incident": "/api/v1/incidents/1",
    "API: 1,000 verdicts": f"/api/v1/history?path={DEEP}&limit=1000",
}


class Network:
    """Five-point paths with 10-second intervals, a little loss everywhere, and a fault in 500."""

    def __init__(self, site: Site, verdicts: int) -> None:
        self._site, self._dice = site, random.Random(1)
        self._rounds, self._deep = verdicts // 2 // (PATHS - 1) + 1, verdicts // 2
        now = time.time()
        self._feeds = []
        for n in range(PATHS):
            points = f"edge-{n}", f"agg-{n // 10}", "core-1", f"peer-{n // 20}", f"site-{n}"
            start = now - 10 * (self._rounds if n else self._deep)
            self._feeds.append(Feed(spec(f"path-{n:03}", points), start))
        site.history.register([feed.path for feed in self._feeds], now)

    def fill(self) -> tuple[int, float]:
        """The verdicts stored, and the CPU seconds that each took as a controller stores them."""
        deep, *others = self._feeds
        stored = sum(self._store([deep] * 1000)[0] for _ in range(self._deep // 1000))
        batches = [others[n : n + BATCH] for n in range(0, len(others), BATCH)] * self._rounds
        counts, seconds = zip(*map(self._store, batches), strict=True)
        return stored + sum(counts), sum(seconds) / sum(counts)

    def report_now(self) -> None:
        """Stale paths have less to show."""
        for feed in self._feeds:
            feed.now = time.time() - feed.path.interval
        entries = [self._entry(feed, n < FAULTY_PATHS) for n, feed in enumerate(self._feeds)]
        self._site.history.store(entries)

    def _store(self, feeds: list[Feed]) -> tuple[int, float]:
        entries = [self._entry(feed, self._dice.random() < 0.002) for feed in feeds]
        start = time.thread_time()
        self._site.history.known(entry.key for entry in entries)
        return len(self._site.history.store(entries).fresh), time.thread_time() - start

    def _entry(self, feed: Feed, faulty: bool) -> Entry:
        dice = self._dice
        port = dice.choice((22, 53, 443, 5060))
        flows = [flow(port, dice.randint(1, 99), host=host) for host in range(50 * faulty)]
        entry = feed.entry("d..." if faulty else "....", flows)
        links = tuple(
            structs.replace(
                link,
                sent=dice.randint(90_000, 110_000),
                missing=link.missing + dice.randint(0, 9),
                same_bytes=1 - dice.random() / 100,
                reason=link.reason if link.kind else "",
            )
            for link in entry.verdict.links
        )
        like_past = tuple(1 - dice.random() / 5 for _ in feed.path.points)
        return Entry(replace(entry.verdict, links=links), entry.received, like_past)


def timed(site: Site, url: str, repeats: int) -> tuple[float, str]:
    """The slowest answer, and that with the median in words."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        site.get(url).raise_for_status()
        seconds.append(time.perf_counter() - start)
    slowest = max(seconds)
    return slowest, f"{statistics.median(seconds) * 1000:.0f} ms, at worst {slowest * 1000:.0f}"


def rows(file: Path, verdicts: int, repeats: int) -> Iterator[Row]:
    with Site(file) as site:
        network = Network(site, verdicts)
        stored, seconds = network.fill()
        what = f"Storing a verdict, in batches of {BATCH} ({stored:,} stored, SQLite)"
        size = file.stat().st_size / stored
        yield what, f"{seconds * 1e6:.0f} µs of CPU, {size:.0f} bytes", "", "", None
        site.get(ROUTES["API: one incident"])  # a running controller indexes them as they close
        peer = f"/healthz: {timed(site, '/healthz', repeats)[1]}"
        for what, url in ROUTES.items():
            network.report_now()
            slowest, words = timed(site, url, repeats)
            yield what, words, peer, f"under {TARGET * 1000:.0f} ms", slowest < TARGET
        network.report_now()
        series = sum(line[0] != "#" for line in site.get("/metrics").text.splitlines())
        yield f"/metrics, {series:,} series", timed(site, "/metrics", repeats)[1], peer, "", None


def main() -> None:
    verdicts, repeats = (20_000, 5) if is_quick(__doc__) else (1_000_000, 20)
    with tempfile.TemporaryDirectory() as folder:
        print_table(rows(Path(folder) / "history.db", verdicts, repeats))


if __name__ == "__main__":
    main()
