"""`--html`: one page that tells the story, in which users' text stays text."""

from html.parser import HTMLParser
from pathlib import Path

import pytest

from pqm.cli.main import main
from tests.support.conversations import session
from tests.support.recordings import in_order, path, talk


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(Path(file).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def case(bench):
    connection = session(count=20)
    lost = connection.retry(1, size=1440)
    captures = path(in_order(talk(), connection.packets), lost=lost)
    return bench.files(captures), captures[0].index(lost[0]) + 1


def test_the_page_tells_the_story_and_needs_nothing_else(case, tmp_path):
    files, frame = case
    name = "<img src=x onerror=a>&'\""
    near = Path(files[0]).rename(tmp_path / f"{name}.pcap")
    for _ in range(2):  # a second run replaces the first one's page
        assert main(["compare", "--html", str(tmp_path / "r.html"), str(near), files[1]]) == 1
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"img", "script", "link"}
    assert not page.attributes & {"src", "href", "onerror"}
    assert {"svg", "rect", "polyline"} <= page.tags
    assert f"{name} → hop1" in page.texts
    assert any("path-MTU black hole" in text for text in page.texts)
    first_loss = next(n for n, text in enumerate(page.texts) if text.endswith("bytes (lost)"))
    assert page.texts[first_loss + 2] == f"frame {frame}"


def test_a_report_never_replaces_a_capture(case, capsys):
    files, _ = case
    before = Path(files[0]).read_bytes()
    for report, message in ((files[0], "not a web page"), ("/absent/r.html", "folder that exists")):
        assert main(["compare", "--html", report, *files]) == 2
        assert message in capsys.readouterr().err
    assert Path(files[0]).read_bytes() == before
