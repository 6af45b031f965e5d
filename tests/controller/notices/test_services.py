"""Each kind of destination, against a mock of its service."""

import asyncio
import json
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace
from uuid import UUID

import pytest
from apprise.plugins.slack import NotifySlack

from controller.cli import main
from controller.history.model.incident import Incident, Part
from controller.history.model.values import Change
from controller.history.notice_queue import notice_body
from controller.notices import destination, webhook
from controller.notices.notice import Failure, Notice
from controller.notices.services import destinations_of
from pqm.errors import InputError
from pqm.protocol.drops import LossCause
from tests.support.controllers import Site
from tests.support.receivers import (
    SECRET,
    Alertmanager,
    MailServer,
    Opsgenie,
    PagerDuty,
    Receiver,
    Slack,
)
from tests.support.services import make_certificates


def notice(event="opened", number=12, link=("core", "dc")):
    incident = Incident(
        id=number,
        path="west",
        points=link,
        link=link,
        start=1.7e9,
        last_fault=1.7e9 + 10,
        end=1.7e9 + 10 if event == "closed" else None,
        ending="the link is ok again",
        kinds=(("drop", 1),),
        parts=(Part("west", link),),
        sent=1000,
        missing=96,
        causes=(LossCause(link[0], "firewall", 96),),
    )
    return Notice(notice_body(Change(event, incident)))


def destination_at(url):
    hook = url.startswith("http://")
    config = SimpleNamespace(file="c.toml", webhook=hook and url, notify={} if hook else {"x": url})
    (found,) = destinations_of(config).values()
    return found


def send(url, *arguments, **options):
    return asyncio.run(destination_at(url).send(notice(*arguments, **options)))


@pytest.fixture
def start(monkeypatch):
    def start(kind, *statuses):
        service = stack.enter_context(kind(*statuses))
        if kind is Slack:
            monkeypatch.setattr(NotifySlack, "webhook_url", f"http://{service.address}/services")
        return service

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize("kind", [PagerDuty, Opsgenie, Alertmanager])
def test_a_closing_resolves_its_own_alert_though_the_incident_moved(kind, start):
    service = start(kind)
    assert send(service.url, number=13, link=("é" * 200, "ü" * 200)) is None
    assert (send(service.url), send(service.url)) == (None, None)
    assert len(service.open) == 2
    assert send(service.url, "closed", 13) is None
    (alert,) = map(str, service.open.values())
    assert "The firewall on core dropped 96 of 1,000 packets (9.6%) on core → dc" in alert
    assert "filter on core (96 packets" in alert
    assert "On core, run: nft" in alert


def test_another_pager_of_apprises_gets_one_key_for_both_notices(start):
    service = start(Receiver)
    for event in "opened", "closed":
        assert send(f"goalert://{service.address}/{UUID(int=1)}", event) is None
    opening, closing = service.accepted
    assert opening["dedup"] == closing["dedup"] == "pqm-x-12"
    assert (opening.get("action"), closing["action"]) == (None, "close")


def test_slack_is_told_the_link_and_cause_and_names_stay_text(start):
    slack = start(Slack)
    assert send(slack.url, link=("<!channel>", "dc")) is None
    (message,) = slack.accepted[0]["attachments"]
    assert "dropped 96 of 1,000 packets (9.6%) on &lt;!channel&gt; → dc" in message["title"]
    assert "Cause: filter on &lt;!channel&gt;" in message["text"]
    assert "<!channel>" not in json.dumps(slack.accepted)


def test_an_email_tells_of_the_opening_and_the_closing(start):
    server = start(MailServer)
    assert (send(server.url), send(server.url, "closed")) == (None, None)
    opening, closing = server.accepted
    assert opening["Subject"].startswith(
        "pqm incident 12: The firewall on core dropped 96 of 1,000 packets (9.6%) on core → dc"
    )
    assert "Cause: filter on core" in opening.get_body(("plain",)).get_content()
    assert closing["Subject"].startswith("pqm incident 12 closed: The firewall on core")


@pytest.mark.parametrize("kind", [Receiver, PagerDuty, Opsgenie, Alertmanager, Slack, MailServer])
def test_a_refusal_is_told_from_a_passing_fault(kind, start):
    refusals, passing = (400, 403, 404, 410), (408, 429, 500, 503)
    if kind is MailServer:
        refusals, passing = (550, 554), (450, 452)
    service = start(kind, *refusals, *passing)
    for status in refusals + passing:
        failure = send(service.url)
        assert (failure.permanent, failure.cause[-3:]) == (status in refusals, str(status))


@pytest.mark.parametrize(
    ("listens", "url", "cause"),
    [
        (True, "http://127.0.0.1:{}/{}", "no answer in 0.2 s"),
        (False, "http://127.0.0.1:{}/{}", "ConnectError"),
        (False, "http://127.0.0.1:{}x/{}", "InvalidURL"),
        (False, "json://127.0.0.1:{}/{}", "could not be reached"),
    ],
)
def test_no_answer_is_a_passing_fault_and_the_url_stays_secret(
    listens, url, cause, start, monkeypatch, capfd
):
    monkeypatch.setattr(destination, "TIMEOUT", 0.2 if listens else 10)
    with socket.socket() as receiver:
        receiver.bind(("127.0.0.1", 0))
        if listens:
            receiver.listen()
        failure = send(url.format(receiver.getsockname()[1], SECRET))
    assert cause in failure.cause and not failure.permanent
    assert SECRET not in failure.cause + "".join(capfd.readouterr())


def test_a_receiver_that_demands_a_client_certificate_is_a_failure(tmp_path, monkeypatch):
    make_certificates(tmp_path)
    trust = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    monkeypatch.setattr(webhook, "system_trust", lambda: trust)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "certificate.pem", tmp_path / "private-key.pem")
    tls.verify_mode = ssl.CERT_REQUIRED

    def refuse(listener):
        plain, _ = listener.accept()
        with tls.wrap_socket(plain, server_side=True, do_handshake_on_connect=False) as peer:
            with pytest.raises(ssl.SSLError):
                peer.do_handshake()
            while socket.socket.recv(peer, 4096):  # closing first would reset the connection
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(refuse, listener)
        failure = asyncio.run(webhook.post(f"https://127.0.0.1:{listener.getsockname()[1]}", b"{}"))
    assert failure == Failure("the request failed (SSLError)")


@pytest.mark.parametrize(
    "url",
    [
        "pagerdooty://{}",
        "slack://{}",
        "pagerduty://{0}?{0}=1",
        "pagerduty://{0}?severity={0}",
        "pagerduty://[{}",
        "opsgenie://{0}?api={0}",
        "opsgenie:///{}",
        "alertmanager://127.0.0.1:{}",
        "alertmanager://127.0.0.1?a-{}=1",
    ],
)
def test_a_bad_url_is_named_but_not_shown(url, capfd):
    with pytest.raises(InputError, match=r"c\.toml: notify\.x: ") as caught:
        destination_at(url.format(SECRET))
    assert SECRET not in str(caught.value) + "".join(capfd.readouterr())


def test_the_test_notice_reaches_each_destination_and_leaves_no_alert(tmp_path, start, capsys):
    hook, pager, mail = start(Receiver), start(PagerDuty), start(MailServer, 550)
    settings = {"webhook": hook.url, "notify": {"oncall": pager.url, "noc": mail.url}}
    command = ["test-notice", str(Site(tmp_path, controller=settings).config), "--hold", "0"]
    assert main(command) == 1
    assert "FAIL  noc: the answer was SMTP 550" in capsys.readouterr().out
    assert [each["event"] for each in hook.accepted] == ["opened", "closed"]
    assert "This is a test" in pager.accepted[0]["payload"]["summary"]
    assert pager.open == {}
    assert main([*command, "--to", "noc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == [
        {"destination": "noc", "ok": True, "error": None}
    ]
    assert (len(mail.accepted), hook.posts) == (2, 2)
