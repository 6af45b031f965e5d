import time

from tests.support.moves import Flows
from tests.support.traffic import Watchers


def test_a_paths_page_and_the_api_list_where_else_its_traffic_is(site):
    paths = {"west": range(100), "<b>east": range(100), "north": range(100, 200)}
    site.add(dict.fromkeys(paths, "..."))
    watchers, now = Watchers(site.history.database), int(time.time())
    for ended in now - 10, now:
        watchers.report((name, "ab", ended, Flows.of(ids)) for name, ids in paths.items())

    assert site.get("/api/v1/same-traffic", path="west").json() == [
        {
            "kind": "path",
            "name": "<b>east",
            "same_flows": 1,
            "start": now - 10,
            "end": now,
            "current": True,
        }
    ]
    listed = site.get("/path", name="west").text.partition('id="same-traffic"')[2]
    assert "<bdi>&lt;b&gt;east</bdi>" in listed.partition("</section>")[0]
    assert "same-traffic" not in site.get("/path", name="north").text
    assert site.get("/api/v1/same-traffic", path="south").status_code == 404
    assert site.get("/api/v1/same-traffic").status_code == 400
