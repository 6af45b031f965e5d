import logging
import time

import pytest

from controller.metrics import ControllerMetrics
from controller.web import access
from controller.web.server import WebServer
from pqm.errors import InputError
from tests.support.dashboard import Site

TOKEN = "correct horse+battery/é&="
GUARDED = ["/", "/path?name=west", "/incidents/1", "/api/v1/paths", "/metrics", "/nothing"]


@pytest.fixture(scope="module")
def locked_site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("locked") / "history.db", TOKEN) as site:
        site.add({"west": ".d."}, points=("secret-router", "b", "c", "d"))
        yield site


@pytest.fixture
def locked(locked_site):
    locked_site.client.cookies.clear()
    return locked_site.client


@pytest.mark.parametrize("header", [None, "Bearer", "Bearer wrong", "Basic correct", "Bearer é"])
def test_without_the_token_nothing_is_shown(locked, header):
    for url in GUARDED:
        response = locked.get(url, headers={"authorization": header.encode()} if header else {})
        assert (response.status_code, "secret-router" in response.text) == (401, False)
    assert locked.get("/api/v1/paths", params={"token": TOKEN}).status_code == 401


def test_health_and_the_sign_in_pages_style_need_no_token(locked):
    assert [locked.get(url).status_code for url in ("/healthz", "/static/theme.css")] == [200, 200]


def test_a_bearer_is_let_in_under_any_name(locked):
    headers = {"authorization": f"bearer {TOKEN}".encode(), "host": "pqm.example"}
    assert [locked.get(url, headers=headers).status_code for url in GUARDED] == [200] * 5 + [404]


def test_signing_in_leads_back_and_keeps_the_token_out_of_cookie_and_log(locked, caplog):
    caplog.set_level(logging.DEBUG)
    assert "not the token" in locked.post("/", data={"token": "wrong"}).text
    response = locked.post("/path?name=west", data={"token": TOKEN}, follow_redirects=True)
    assert (response.url.path, "secret-router" in response.text) == ("/path", True)
    cookie = response.history[0].headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie
    assert "horse" not in cookie + caplog.text + response.text


def test_a_session_ends_and_cannot_be_prolonged(locked, monkeypatch):
    monkeypatch.setattr(access, "SESSION_SECONDS", -1)
    cookie = locked.post("/", data={"token": TOKEN}).headers["set-cookie"].partition(";")[0]
    name, signature = cookie.partition("=")[0], cookie.partition(".")[2]
    for offered in cookie, f"{name}={int(time.time()) + 999}.{signature}", f"{name}=é.é":
        assert locked.get("/", headers={"cookie": offered.encode()}).status_code == 401


def test_a_huge_form_is_refused(locked):
    assert locked.post("/", data={"token": "x" * 5000}).status_code == 413


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8080", 200),
        ("LOCALHOST", 200),
        ("127.0.0.2:1", 200),
        ("[::1]:8080", 200),
        ("rebound.example", 403),
        ("localhost.rebound.example", 403),
        ("127.0.0.1.rebound.example:80", 403),
        ("[", 403),
    ],
)
def test_without_a_token_only_loopback_names_are_answered(network, host, status):
    for url in "/", "/api/v1/paths":
        assert network.client.get(url, headers={"host": host}).status_code == status


@pytest.mark.parametrize("host", ["0.0.0.0", "::", ""])
@pytest.mark.parametrize("token", [None, ""])
def test_it_will_not_listen_beyond_loopback_without_a_token(network, host, token):
    database = network.history.database
    with pytest.raises(InputError, match="give it a token"):
        WebServer(database, ControllerMetrics(database), host, 0, token)


def test_a_port_in_use_is_a_plain_error(network):
    database, port = network.history.database, int(network.url.rpartition(":")[2])
    with pytest.raises(InputError, match=f"port {port}: Address already in use$"):
        WebServer(database, ControllerMetrics(database), "127.0.0.1", port)
