from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from controller.exposition import Family


def test_it_writes_what_the_client_library_does():
    for kind, theirs in ("gauge", GaugeMetricFamily), ("counter", CounterMetricFamily):
        pair = (
            Family(kind, "n", "Meaning", ["to", "from"]),
            theirs("n", "Meaning", labels=["to", "from"]),
        )
        for family in pair:
            family.add_metric(['a"b\\c\nd', "Zürich {x}"], True)
            family.add_metric(["", "b"], 0.25)
        registry = CollectorRegistry()
        registry.register(type("Collector", (), {"collect": lambda _, pair=pair: [pair[1]]})())
        assert pair[0].text() == generate_latest(registry).decode()
    assert Family("gauge", "n", "Meaning", value=3).text().endswith("\nn 3.0\n")
