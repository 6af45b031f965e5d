"""A real web server over a history of its own, and a browser to look at it."""

import asyncio
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import httpx

from controller.history.store import History
from controller.metrics import ControllerMetrics
from controller.names import NO_NAMES
from controller.web.server import WebServer
from pqm.findings.finding import outage
from tests.support import needs
from tests.support.histories import Feed, amended, flow, spec, stretched, troubled

INTERVAL = 600.0  # so long that no path goes stale while a test runs


class Site:
    def __init__(self, location, token=None, port=0):
        self.history, self.token, self.port = History(str(location)), token, port
        self.problems, self.feeds, self.names = [], {}, NO_NAMES

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.history.close()

    def start(self):
        database = self.history.database
        arguments = "127.0.0.1", self.port, self.token, lambda: self.problems
        self.server = WebServer(
            database, ControllerMetrics(database), *arguments, names=lambda: self.names
        )
        self.url = self.server.url
        self.client = httpx.Client(base_url=self.url, timeout=30, trust_env=False, verify=False)
        self.thread = threading.Thread(target=asyncio.run, args=[self.server.serve()])
        self.thread.start()

    def stop(self):
        self.client.close()
        self.server.stop()
        self.thread.join()

    def get(self, route, **parameters):
        return self.client.get(route, params=parameters or None)

    def add(self, stories, points=("a", "b", "c", "d"), age=0.0, flows=None):
        """Paths by name, each with a story of verdicts whose last came `age` seconds ago."""
        now = time.time()
        for name, story in stories.items():
            start = now - age - INTERVAL * len(story.split())
            self.feeds[name] = Feed(spec(name, points, INTERVAL), start)
        self.history.register([feed.path for feed in self.feeds.values()], now)
        self.history.store(
            [entry for name in stories for entry in self.feeds[name].entries(stories[name], flows)]
        )

    def tell(self, name, story):
        """More verdicts, which come now."""
        feed = self.feeds[name]
        for letters in story.split():
            feed.now = time.time() - INTERVAL
            self.history.store([feed.entry(letters)])


def eventful(site):
    """An outage on two paths, a stretch around a silent agent, slight loss, a gap and a remark."""
    site.add({"one": "... " * 9}, ("lon", "par", "mad", "lis"), age=INTERVAL)
    site.add({"two": ".. " * 9}, ("bru", "par", "mad"), age=INTERVAL)
    site.add({"around": "... " * 9}, ("ams", "dus", "fra", "muc"), age=INTERVAL)
    site.add({"slight": ""}, age=10 * INTERVAL)
    site.add({"gappy": ""}, age=4 * INTERVAL)
    feeds, now = site.feeds, time.time()
    cut = {"findings": (outage(now - 40, now - 22, 300),), "counts_only": True}
    around = stretched(feeds["around"].entry("??."), ("ams", "fra"), "d")
    slight = {"missing": 5, "flows": (flow(443, 4), flow(22, 1))}
    first, _, _, last = feeds["gappy"].entries("... " * 4)
    site.history.store(
        [
            amended(feeds["one"].entry(".d."), 1, **cut),
            amended(feeds["two"].entry(".d"), 1, **cut),
            troubled(around, "dus", "dus has a new address"),
            *(amended(entry, 0, **slight) for entry in feeds["slight"].entries("... " * 10)),
            first,
            replace(last, verdict=replace(last.verdict, remark="no traffic, perhaps NAT")),
        ]
    )


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = needs.program("chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=quiet) as browser,
    ):
        yield browser
