"""The dashboard in headless Chromium."""

import re
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from controller.history.model.values import Event
from pqm.flows.evidence import FlowLoss
from tests.support.dashboard import Site, chromium
from tests.support.services import free_port

PHONE = {"width": 360, "height": 640}
PAGES = ["/", "/path?name=west", "/incidents", "/incidents/2"]
LEAST_CONTRAST = """() => {
  const channels = (colour) => colour.match(/[\\d.]+/g).map(Number);
  const linear = (v) => (v <= 10 ? v / 3294 : (v / 269 + 0.0521) ** 2.4);
  const light = ([r, g, b]) => 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05;
  const behind = (element) => {
    const colour = channels(getComputedStyle(element).backgroundColor);
    return colour[3] === 0 ? behind(element.parentElement) : colour;
  };
  return Math.min(...[...document.querySelectorAll("body :not(svg, svg *)")].map((element) => {
    const ratio = light(channels(getComputedStyle(element).color)) / light(behind(element));
    return Math.max(ratio, 1 / ratio);
  }));
}"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """Opens a page whose timers the test can hurry. Any script error or outside request fails."""
    pages, faults = [], []

    def visit(site, url="/", **options):
        page = browser.new_page(**options)
        pages.append(page)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda m: "Content Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith(site.url) or faults.append(r.url))
        page.clock.install()
        page.goto(site.url + url)
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []


def hurry(page):
    page.clock.fast_forward(2000)


@pytest.mark.parametrize("viewport", [PHONE, {"width": 1280, "height": 720}], ids=["phone", "desk"])
def test_the_first_screen_says_which_link_since_when_and_who(network, visit, viewport):
    page = visit(network, viewport=viewport, timezone_id="Asia/Kolkata", locale="en-GB")
    start = network.get("/api/v1/incidents/2").json()["start"]
    local = datetime.fromtimestamp(int(start), ZoneInfo("Asia/Kolkata")).strftime("%H:%M:%S")
    for answer in "dus → fra dropped 600", local, "All to 10.1.0.9":
        expect(page.locator("#alarm-2").get_by_text(answer)).to_be_in_viewport(ratio=1)
    assert page.title().startswith("2 links are faulty")


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_pages_fit_a_phone_and_are_legible(network, visit, scheme):
    page = visit(network, viewport=PHONE, color_scheme=scheme)
    for url in PAGES:
        page.goto(network.url + url)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], url
        assert page.evaluate(LEAST_CONTRAST) >= 4.5, url
    background = page.evaluate("getComputedStyle(document.body).backgroundColor")
    assert (int(re.findall(r"\d+", background)[0]) < 50) == (scheme == "dark")


def test_each_status_has_its_own_word_and_shape(network, visit):
    pills = visit(network).locator("#paths .pill")
    assert pills.all_inner_texts() == ["Faulty", "Stale", "Inconclusive", "Waiting", "OK"]
    assert len({icon.get_attribute("href") for icon in pills.locator("use").all()}) == 5


def test_updates_keep_the_search_the_focus_and_the_scroll(site, visit):
    site.add({f"{side}{number:02}": "..." for side in ("east", "west") for number in range(30)})
    page = visit(site)
    rows = page.locator("#paths tbody tr")
    page.get_by_role("searchbox").press_sequentially("west")
    expect(rows).to_have_count(30)
    site.tell("west17", "..?")
    hurry(page)
    expect(rows.first).to_contain_text("west17")
    expect(page.get_by_role("searchbox")).to_be_focused()
    expect(page.get_by_role("searchbox")).to_have_value("west")

    link, bystander = (page.get_by_role("link", name=name) for name in ("west17", "west25"))
    link.focus()
    page.evaluate("scrollTo(0, 900)")
    place = bystander.bounding_box()["y"]
    site.tell("west17", "...")
    site.tell("east01", ".d.")
    hurry(page)
    expect(page.locator("h1")).to_have_text("1 link is faulty")
    expect(link).to_be_focused()
    assert abs(bystander.bounding_box()["y"] - place) < 70  # at most the row that moved


def test_it_says_when_it_has_lost_the_controller_and_recovers(tmp_path, visit):
    with Site(tmp_path / "history.db", port=free_port()) as site:
        site.add({"west": "..."})
        page = visit(site)
        expect(page.get_by_role("alert")).to_be_hidden()
        site.stop()
        hurry(page)
        expect(page.get_by_role("alert")).to_contain_text("Lost the controller")
        assert page.title().startswith("Offline")
        site.tell("west", "..d")
        site.start()
        hurry(page)
        expect(page.locator("#alarms")).to_contain_text("c → d dropped")
        expect(page.get_by_role("alert")).to_be_hidden()


def test_a_path_page_charts_the_link_and_the_time_that_are_chosen(network, visit):
    page = visit(network, "/path?name=west")
    expect(page.locator("#present .link.faulty")).to_contain_text(["3% dropped"] * 2)
    page.locator("#heat .heat-row .faulty").first.hover()
    expect(page.locator("#tip")).to_contain_text("faulty: 3% differ, threshold 0.2%")
    page.locator("#heat").get_by_role("link", name="ams → dus").click()
    expect(page.locator("#loss .legend")).to_contain_text("ams → dus")
    page.get_by_role("link", name="7 d").click()
    expect(page.locator("#history")).to_contain_text("worst interval in 1 h 30 min")
    page.go_back()
    expect(page.locator("#history .tabs [aria-current]")).to_have_text("Latest")


def test_names_stay_text_and_lead_to_their_pages(site, visit):
    markup = "<img src=x onerror=alert(1)>\"'{{7*7}}"
    names = [markup, "..", "a/../b?c=d&e#f %41+", "東京→" + "x" * 120]
    flows = [FlowLoss(markup, 1, markup, 2, 6, 5, 10, 100)]
    site.add(dict.fromkeys(names, "d."), points=(markup, "</svg><script>", "y" * 120), flows=flows)
    site.history.note([Event("reroute", markup, markup, markup, "..")], time.time())
    page = visit(site, viewport=PHONE)
    for name in names:
        page.goto(site.url)
        assert page.locator("main img, main script").count() == 0
        page.locator("#paths").get_by_role("link", name=name, exact=True).click()
        expect(page.locator("h1")).to_have_text(name)
        assert page.locator("main img, main script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert len(site.get("/api/v1/history", path=name).json()) == 1
    page.locator("#alarms h2 a").click()
    expect(page.locator("#flows")).to_contain_text(markup)
    assert page.locator("main img, main script").count() == 0


def test_signing_in(tmp_path, visit):
    with Site(tmp_path / "history.db", token="open sesame") as site:
        site.add({"west": ".d."})
        page = visit(site, "/incidents/1")
        for offered, said in ("wrong", "not the token"), ("open sesame", "b → c dropped"):
            page.get_by_label("token").fill(offered)
            page.get_by_role("button").click()
            expect(page.locator("main")).to_contain_text(said)
        page.wait_for_load_state()
        page.context.clear_cookies()
        hurry(page)
        expect(page.locator("h1")).to_have_text("Sign in")
